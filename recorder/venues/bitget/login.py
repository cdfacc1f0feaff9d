"""Signs the login message with an HMAC secret or an RSA key."""

import base64
import hmac
from functools import cache
from typing import TYPE_CHECKING

import msgspec

from recorder.base.errors import UsageError
from recorder.base.times import SECOND
from recorder.venues.client import Credentials
from recorder.venues.subscribing import Login

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey


class BitgetLogin(Login):
    def message(self, credentials: Credentials, now: int) -> tuple[str, str]:
        timestamp = str(now // SECOND)
        secrets = {
            "apiKey": credentials.key,
            "passphrase": credentials.passphrase,
            "sign": sign(credentials.secret, timestamp),
        }
        return _login(secrets, timestamp), _login(dict.fromkeys(secrets, "[redacted]"), timestamp)


def _login(secrets: dict[str, str], timestamp: str) -> str:
    return msgspec.json.encode({"op": "login", "args": [{**secrets, "timestamp": timestamp}]}).decode()


def sign(secret: str, timestamp: str) -> str:
    message = f"{timestamp}GET/user/verify".encode()
    if "-----BEGIN" in secret:
        key = _rsa_key(secret)
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives.asymmetric import padding

        signature = key.sign(message, padding.PKCS1v15(), hashes.SHA256())
    else:
        signature = hmac.digest(secret.encode(), message, "sha256")
    return base64.b64encode(signature).decode()


@cache
def _rsa_key(pem: str) -> "RSAPrivateKey":
    try:
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
        from cryptography.hazmat.primitives.serialization import load_pem_private_key
    except ImportError:
        raise UsageError("an RSA key needs the `cryptography` package: install the `rsa` extra") from None
    try:
        # Environment files often hold a PEM on one line, with its line breaks spelled out.
        key = load_pem_private_key(pem.replace("\\n", "\n").encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, RSAPrivateKey):
        raise UsageError("BITGET_API_SECRET looks like PEM, but is not an unencrypted RSA private key")
    return key
