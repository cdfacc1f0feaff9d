"""Server-side WebSocket frames. They are not masked, so one encoding serves every subscriber."""

import struct
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from recorder.simulator.market import Trade

TEXT, BINARY, CLOSE, PING, PONG = 0x1, 0x2, 0x8, 0x9, 0xA

Json = dict[str, Any]


class Push(NamedTuple):
    """An encoded data frame, and the trades in it."""

    frame: bytes
    trades: Sequence[Trade] = ()


def frame(opcode: int, payload: bytes = b"") -> bytes:
    size = len(payload)
    if size < 126:
        return bytes((0x80 | opcode, size)) + payload
    if size < 65_536:
        return struct.pack("!BBH", 0x80 | opcode, 126, size) + payload
    return struct.pack("!BBQ", 0x80 | opcode, 127, size) + payload


def text_frame(message: Json | bytes) -> bytes:
    return frame(TEXT, _encode(message))


def gzip_frame(message: Json | bytes) -> bytes:
    return frame(BINARY, zlib.compress(_encode(message), 1, wbits=31))


def number(text: str) -> msgspec.Raw:
    """A JSON number with exactly these digits."""
    return msgspec.Raw(text)


def parse_object(text: str) -> Json | None:
    try:
        message = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return None
    return message if isinstance(message, dict) else None


def _encode(message: Json | bytes) -> bytes:
    return message if isinstance(message, bytes) else msgspec.json.encode(message)
