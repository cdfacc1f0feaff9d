"""Parsers of other tools' raw captures."""

import ast
import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.times import SECOND, parse_time
from recorder.operate.importer.files import CaptureFile
from recorder.venues.inflate import GZIP, inflate


class EntryKind(Enum):
    CONNECTED = auto()  # the payload is the URL
    SENT = auto()
    TEXT = auto()
    BINARY = auto()
    INFLATED = auto()  # came gzipped
    DISCONNECTED = auto()


class Entry(NamedTuple):
    ts: int
    kind: EntryKind
    payload: bytes = b""
    line: int = 0

    @property
    def is_frame(self) -> bool:
        return self.kind in (EntryKind.TEXT, EntryKind.BINARY, EntryKind.INFLATED)


class NotACapture(RecorderError):
    """A file's very first line is of another format."""


_TIME = rb"(\d{10})(?:\.(\d+))?"
_STAMP = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d):(\d\d)(?:\.(\d+))?Z")
_RECEIVED = re.compile(rb"\s*%s: ?(.*)" % _TIME, re.DOTALL)
_ADDRESSED = re.compile(rb"\s*((?:wss?|https?)://\S+) (<->|<-|->) %s(?:: ?(.*))?\s*" % _TIME, re.DOTALL)


def _nanoseconds(whole: bytes, fraction: bytes | None) -> int:
    return int(whole) * SECOND + int((fraction or b"")[:9].ljust(9, b"0"))


def cryptofeed(file: CaptureFile) -> Iterator[Entry]:
    """cryptofeed 2.x text. Line breaks inside a frame are not escaped, so a frame ends at the next record."""
    frame: Entry | None = None
    in_record = False
    for number, line in file.lines():
        received = _RECEIVED.fullmatch(line)
        addressed = None if received else _ADDRESSED.fullmatch(line)
        if not (received or addressed or line.lstrip().startswith(b"configuration: ")):
            if line.strip() and not in_record:
                hint = "; try --format tardis" * bool(_STAMP.search(line[:60].decode(errors="replace")))
                raise NotACapture(f"{file.name}, line {number}: not a line of a cryptofeed 2.x capture{hint}")
            if frame and line.strip() and not is_whole_json(frame.payload):
                frame = frame._replace(payload=frame.payload + b"\n" + line)
            elif frame and line.strip():  # a damaged record: keep it, for the roll to report
                yield _from_literal(frame)
                frame = frame._replace(payload=line)
            continue
        if frame:
            yield _from_literal(frame)
        frame, in_record = None, True
        if received:
            frame = Entry(_nanoseconds(received[1], received[2]), EntryKind.TEXT, received[3], number)
        elif addressed and addressed[1].startswith(b"ws"):
            ts = _nanoseconds(addressed[3], addressed[4])
            if addressed[2] == b"<->":
                yield Entry(ts, EntryKind.CONNECTED, addressed[1])
            else:
                yield Entry(ts, EntryKind.SENT, addressed[5] or b"")
    if frame:
        yield _from_literal(frame)


def cryptofeed_replies(file: CaptureFile) -> Iterator[tuple[str, Entry]]:
    """The REST replies in such a file, each with its address."""
    for number, line in file.lines():
        if (found := _ADDRESSED.fullmatch(line)) and found[2] == b"->":
            body = (found[5] or b"").partition(b" header: ")[0].strip()
            ts = _nanoseconds(found[3], found[4])
            yield found[1].decode(errors="replace"), Entry(ts, EntryKind.TEXT, body, number)


def is_whole_json(payload: bytes) -> bool:
    try:
        return payload.rstrip().endswith((b"}", b"]")) and bool(
            msgspec.json.decode(payload, type=msgspec.Raw)
        )
    except (msgspec.MsgspecError, RecursionError):
        return False


def _from_literal(frame: Entry) -> Entry:
    """A binary frame is written as a Python bytes literal."""
    if frame.payload.startswith((b"b'", b'b"')):
        try:
            value = ast.literal_eval(frame.payload.decode().strip())
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            return frame
        if isinstance(value, bytes):
            inflated = inflate(value) if value.startswith(GZIP) else None
            if inflated is None:
                return frame._replace(kind=EntryKind.BINARY, payload=value)
            return frame._replace(kind=EntryKind.INFLATED, payload=inflated)
    return frame


class _Wrapped(msgspec.Struct):
    localTimestamp: str
    message: msgspec.Raw


def tardis(file: CaptureFile) -> Iterator[Entry]:
    """Tardis data slices, or the lines of tardis-machine's `/replay`.

    An empty line between frames is a disconnect. At either end of the file it is only a stray.
    """
    ts, minute, minute_ts, after_blank = 0, "", 0, False
    for number, line in file.lines():
        if not (line := line.strip()):
            after_blank = True
            continue
        try:
            if line.startswith(b"{"):
                wrapped = msgspec.json.decode(line, type=_Wrapped)
                stamp, payload = wrapped.localTimestamp, bytes(wrapped.message)
            else:
                head, _, payload = line.partition(b" ")
                stamp = head.decode(errors="replace")
            if (match := _STAMP.fullmatch(stamp)) is None:
                raise ValueError("it does not start with a time like 2026-08-10T14:24:01.9312070Z")
            if match[1] != minute:
                minute, minute_ts = match[1], parse_time(match[1])
        except (ValueError, RecursionError) as error:
            hint = "; try --format cryptofeed" * bool(_RECEIVED.match(line) or _ADDRESSED.match(line))
            problem = f"{file.name}, line {number}: not a Tardis raw line: {error}{hint}"
            raise (RecorderError if ts else NotACapture)(problem) from None
        if after_blank and ts:
            yield Entry(ts, EntryKind.DISCONNECTED)
        ts, after_blank = minute_ts + _nanoseconds(match[2].encode(), (match[3] or "").encode()), False
        yield Entry(ts, EntryKind.TEXT, payload, number)
