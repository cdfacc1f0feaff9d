"""Why an attempt to reach a venue failed: at which step, the likely cause, and how long to stay away."""

import time
from email.utils import parsedate_to_datetime
from enum import StrEnum

from recorder import __version__

USER_AGENT = f"tick-recorder/{__version__}"

_LONGEST_WAIT = 3 * 86_400  # seconds; the longest ban that any venue documents
_WAITS = {429: 5.0, 418: 120.0}  # where the reply names none
_BANNED = "the venue may not serve this region, or may have banned this address; try another host or a proxy"
_TOO_MANY = "this address has made too many requests; are other programs using the venue from it?"
_CAUSES = {403: _BANNED, 451: _BANNED, 418: _TOO_MANY, 429: _TOO_MANY, 407: "check the proxy's password"}


class Step(StrEnum):
    """Of opening a WebSocket, in order."""

    NAME = "name lookup"
    CONNECTION = "connection"
    PROXY = "proxy"
    TLS = "TLS"
    HANDSHAKE = "handshake"


ADVICE = {
    Step.NAME: "check the address and this host's DNS",
    Step.CONNECTION: "check the address, and that no firewall blocks it",
    Step.PROXY: "check the proxy's address and password, and that it may reach the venue",
    Step.TLS: "check this host's clock and CA certificates; if TLS is inspected here, set SSL_CERT_FILE",
    Step.HANDSHAKE: "check that the address is the venue's WebSocket",
}


class ConnectFailed(Exception):
    """No WebSocket came of the attempt. `status` is the HTTP status, if it got that far."""

    def __init__(self, step: Step, detail: str, status: int | None = None, wait: float = 0) -> None:
        super().__init__(detail)
        self.step = step
        self.status = status
        self.wait = wait


def describe_status(status: int, body: bytes) -> str:
    said = " ".join(body[:200].decode(errors="replace").split())
    text = f"HTTP {status} {said!r}" if said else f"HTTP {status}"
    cause = "the venue is down or under maintenance" if status >= 500 else _CAUSES.get(status)
    return f"{text} ({cause})" if cause else text


def seconds_to_wait(status: int, retry_after: str | None) -> float:
    """What a reply asks for in its `Retry-After`, which is seconds or a date."""
    try:
        text = (retry_after or "").strip()
        seconds = int(text) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return _WAITS.get(status, 0)
    return min(max(0, seconds), _LONGEST_WAIT)
