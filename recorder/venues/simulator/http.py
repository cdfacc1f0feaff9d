"""As much HTTP as a venue needs: one GET a socket, answered or upgraded to WebSocket."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote

import h11
import msgspec

from recorder.venues.simulator.market import SimulatedTrade
from recorder.venues.simulator.socket import ServerSocket

_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


@dataclass(frozen=True, slots=True)
class HttpRequest:
    target: str  # as sent
    path: str
    query: dict[str, str]
    websocket_key: bytes | None
    trailing: bytes
    headers: dict[bytes, bytes]

    def integer(self, name: str, default: int | None = None) -> int:
        """A query parameter. ValueError if it is malformed, or missing with no default."""
        if name not in self.query and default is not None:
            return default
        return int(self.query.get(name, ""))


@dataclass(frozen=True, slots=True)
class Response:
    body: object = None
    status: int = 200
    trades: Sequence[SimulatedTrade] = ()
    headers: Mapping[str, str] = field(default_factory=dict)

    def encode(self) -> bytes:
        body = b"" if self.body is None else self.body
        body = body if isinstance(body, bytes) else msgspec.json.encode(body)
        more = "".join(f"{name}: {value}\r\n" for name, value in self.headers.items())
        head = (
            f"HTTP/1.1 {self.status} {HTTPStatus(self.status).phrase}\r\n{more}"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + body


async def read_request(socket: ServerSocket) -> HttpRequest | None:
    """None if the client leaves, or sends anything but a GET."""
    parser = h11.Connection(h11.SERVER)
    try:
        while (event := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(await socket.receive())
    except h11.RemoteProtocolError:
        return None
    if not isinstance(event, h11.Request) or event.method != b"GET":
        return None
    target = event.target.decode()
    path, _, query = target.partition("?")
    headers = dict(event.headers)
    key = headers.get(b"sec-websocket-key")
    return HttpRequest(target, unquote(path), dict(parse_qsl(query)), key, parser.trailing_data[0], headers)


def accept_upgrade(key: bytes) -> bytes:
    digest = hashlib.sha1(key + _WEBSOCKET_GUID, usedforsecurity=False).digest()
    return (
        b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Accept: %s\r\n\r\n" % base64.b64encode(digest)
    )
