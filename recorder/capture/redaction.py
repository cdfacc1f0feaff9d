"""Keeps a private feed's secrets out of what is journalled and logged: an error may quote the login."""

import re

import msgspec

from recorder.venues.client import Credentials

_SIGNATURE = re.compile(rb"[A-Za-z0-9+/\\]{40,}={1,2}")


class Redactor:
    def __init__(self, credentials: Credentials) -> None:
        spellings = set()
        for secret in (credentials.key, credentials.secret, credentials.passphrase):
            for _ in range(3):  # as it is, inside JSON, and inside JSON that is quoted in JSON
                spellings.add(secret.encode())
                secret = msgspec.json.encode(secret).decode()[1:-1]
        # Whole words only, and never a key: a short secret must not mangle the reply around it.
        self._spellings = [
            re.compile(rb'(?<![A-Za-z0-9])%s(?![A-Za-z0-9]|":)' % re.escape(spelling))
            for spelling in sorted(spellings, key=len, reverse=True)
        ]

    def scrub(self, payload: bytes) -> bytes:
        if b'"action"' in payload and b'"event"' not in payload:
            return payload  # account data, in which a short passphrase could match by chance
        for secret in self._spellings:
            payload = secret.sub(b"[redacted]", payload)
        return _SIGNATURE.sub(b"[redacted]", payload)
