"""Parsers of other tools' raw captures."""

import ast
import re
from collections.abc import Callable, Iterator
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import msgspec

from recorder.base.errors import RecorderError, UsageError
from recorder.base.times import SECOND, parse_time
from recorder.operate.importer.lines import read_lines


class What(Enum):
    CONNECTED = auto()  # the payload is the URL
    SENT = auto()
    TEXT = auto()
    BINARY = auto()
    DISCONNECTED = auto()


class Entry(NamedTuple):
    ts: int
    what: What
    payload: bytes = b""


_TIME = rb"(\d{10})(?:\.(\d+))?"
_RECEIVED = re.compile(rb"\s*%s: ?(.*)" % _TIME, re.DOTALL)
_ADDRESSED = re.compile(rb"\s*((?:wss?|https?)://\S+) (<->|<-|->) %s(?:: ?(.*))?\s*" % _TIME, re.DOTALL)


def _nanoseconds(whole: bytes, fraction: bytes | None) -> int:
    return int(whole) * SECOND + int((fraction or b"")[:9].ljust(9, b"0"))


def cryptofeed(path: Path) -> Iterator[Entry]:
    """cryptofeed 2.x text. Line breaks inside a frame are not escaped, so a frame ends at the next record."""
    frame: Entry | None = None
    in_record = False
    for number, line in read_lines(path):
        received = _RECEIVED.fullmatch(line)
        addressed = None if received else _ADDRESSED.fullmatch(line)
        if not (received or addressed or line.startswith(b"configuration: ")):
            if line.strip() and not in_record:
                hint = "; cryptofeed 3's pcap captures are not read" if ".pcap" in path.name else ""
                raise RecorderError(f"{path}, line {number}: not a line of a cryptofeed 2.x capture{hint}")
            if frame and line.strip() and not _is_whole(frame.payload):
                frame = frame._replace(payload=frame.payload + b"\n" + line)
            elif frame and line.strip():  # a damaged record: keep it, for the roll to report
                yield _unspelled(frame)
                frame = frame._replace(payload=line)
            continue
        if frame:
            yield _unspelled(frame)
        frame, in_record = None, True
        if received:
            frame = Entry(_nanoseconds(received[1], received[2]), What.TEXT, received[3])
        elif addressed and addressed[1].startswith(b"ws"):
            ts = _nanoseconds(addressed[3], addressed[4])
            if addressed[2] == b"<->":
                yield Entry(ts, What.CONNECTED, addressed[1])
            else:
                yield Entry(ts, What.SENT, addressed[5] or b"")
    if frame:
        yield _unspelled(frame)


def _is_whole(payload: bytes) -> bool:
    try:
        return payload.rstrip().endswith((b"}", b"]")) and bool(
            msgspec.json.decode(payload, type=msgspec.Raw)
        )
    except (msgspec.MsgspecError, RecursionError):
        return False


def _unspelled(frame: Entry) -> Entry:
    """A binary frame is written as a Python bytes literal."""
    if frame.payload.startswith((b"b'", b'b"')):
        try:
            value = ast.literal_eval(frame.payload.decode().strip())
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            return frame
        if isinstance(value, bytes):
            return Entry(frame.ts, What.BINARY, value)
    return frame


class _Wrapped(msgspec.Struct):
    localTimestamp: str
    message: msgspec.Raw


def tardis(path: Path) -> Iterator[Entry]:
    """Tardis data slices, or the lines of tardis-machine's `/replay`. An empty line is a disconnect."""
    ts, minute, minute_ts = 0, "", 0
    for number, line in read_lines(path):
        if not line.strip():
            yield Entry(ts, What.DISCONNECTED)
            continue
        try:
            if line.startswith(b"{"):
                wrapped = msgspec.json.decode(line, type=_Wrapped)
                stamp, payload = wrapped.localTimestamp, bytes(wrapped.message)
            else:
                stamp, payload = line[:28].decode(), line[29:]
            match = re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d):(\d\d)(?:\.(\d+))?Z", stamp)
            if match is None:
                raise ValueError("it does not start with a time like 2026-08-10T14:24:01.9312070Z")
            if match[1] != minute:
                minute, minute_ts = match[1], parse_time(match[1])
        except (ValueError, UsageError, RecursionError) as error:
            hint = "; Tardis CSV holds no raw frames" if line.startswith(b"exchange,") else ""
            raise RecorderError(f"{path}, line {number}: not a Tardis raw line: {error}{hint}") from None
        ts = minute_ts + _nanoseconds(match[2].encode(), (match[3] or "").encode())
        yield Entry(ts, What.TEXT, payload)


FORMATS: dict[str, Callable[[Path], Iterator[Entry]]] = {"cryptofeed": cryptofeed, "tardis": tardis}
