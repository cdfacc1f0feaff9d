"""cryptofeed 2.x text captures: frames in `.ws.` files, book snapshots in `.http.` files, and lists."""

import ast
import glob
import heapq
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

from recorder.base.errors import RecorderError
from recorder.base.streams import MAX_FRAME_BYTES, Origin, Stream
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import (
    Entries,
    Entry,
    EntryKind,
    NotACapture,
    batched,
    is_whole_json,
    nanoseconds,
)
from recorder.venues import EXCHANGES, import_rules_of, venue_of
from recorder.venues.client import UNREADABLE, Envelope
from recorder.venues.import_rules import SnapshotRequest
from recorder.venues.inflate import GZIP, inflate
from recorder.venues.protocol import Venue

_TIME = rb"(?P<seconds>\d{10})(?:\.(?P<fraction>\d+))?"
_RECEIVED = re.compile(rb"\s*%s: ?(?P<body>.*)" % _TIME, re.DOTALL)
_ADDRESSED = re.compile(
    rb"\s*(?P<url>(?:wss?|https?)://\S+) (?P<arrow><->|<-|->) %s(?:: ?(?P<body>.*))?\s*" % _TIME, re.DOTALL
)
_PART = re.compile(r"(.*\.ws\.\d+\.)(\d+)((?:\.\w+)?)")
_MOST_FRAME_LINES = 100_000


class RestReply(NamedTuple):
    url: str
    ts: int
    body: bytes
    line: int


class _Snapshot(NamedTuple):
    reply: RestReply
    venue: Venue
    request: SnapshotRequest


def is_record(line: bytes) -> bool:
    return bool(
        _RECEIVED.match(line) or _ADDRESSED.match(line) or line.lstrip().startswith(b"configuration: ")
    )


def part_number(name: PurePath) -> int:
    """cryptofeed cuts a connection's capture into parts, counted from 0. Only the first has the address."""
    part = _PART.fullmatch(name.name)
    return int(part[2]) if part else 0


def part_before(name: PurePath) -> PurePath | None:
    part = _PART.fullmatch(name.name)
    return name.with_name(f"{part[1]}{int(part[2]) - 1}{part[3]}") if part and int(part[2]) else None


def with_earlier_parts(path: Path) -> list[Path]:
    """A new part starts in mid-connection, and the books' snapshots are in the parts before."""
    parts = [path]
    while (before := part_before(parts[0])) and Path(before).exists():
        parts.insert(0, Path(before))
    return parts


def files_beside(path: Path) -> list[Path]:
    """The files of REST replies that belong with a `.ws.` file: its snapshots, and its instrument lists."""
    feed, is_socket, _ = path.name.partition(".ws.")
    if not is_socket:
        return []
    patterns = (f"{glob.escape(feed)}.http.*", f"{glob.escape(feed)}.[0-9]*")
    return sorted(found for pattern in patterns for found in path.parent.glob(pattern) if found.is_file())


def rest_replies(file: CaptureFile) -> Iterator[RestReply]:
    for number, line in file.lines():
        found = _ADDRESSED.fullmatch(line)
        if found and found["arrow"] == b"->":
            body = (found["body"] or b"").partition(b" header: ")[0].strip()
            yield RestReply(found["url"].decode(errors="replace"), _time_of(found), body, number)


def count_snapshots(file: CaptureFile) -> int:
    return sum(1 for _ in _snapshots(file))


def cryptofeed(file: CaptureFile, beside: Sequence[CaptureFile] = ()) -> Iterator[Entries]:
    """`beside` are searched for the snapshots of its books."""
    reply_files = [other for other in beside if _is_reply_file_of(other.name, file.name)]
    entries = _entries(file)
    return batched(_with_snapshots(entries, reply_files) if reply_files else entries)


def _time_of(record: re.Match[bytes]) -> int:
    return nanoseconds(record["seconds"], record["fraction"])


def _entries(file: CaptureFile) -> Iterator[Entry]:
    """Line breaks inside a frame are not escaped, so a frame ends only at the next record."""
    frame: Entry | None = None
    has_record = False
    for number, line in file.lines():
        received = _RECEIVED.fullmatch(line)
        if not (received or is_record(line)):
            if not line.strip():
                continue
            if not has_record:
                raise NotACapture(f"{file.name}, line {number}: not a line of a cryptofeed 2.x capture")
            if frame and is_whole_json(frame.payload):  # a damaged record: keep it, for the roll to report
                yield frame
                frame = frame._replace(payload=line, line=number)
            elif frame:
                if number - frame.line > _MOST_FRAME_LINES or len(frame.payload) > 5 * MAX_FRAME_BYTES:
                    raise RecorderError(f"{file.name}, line {frame.line}: this frame never ends")
                frame = frame._replace(payload=frame.payload + b"\n" + line)
            continue
        if frame:
            yield _from_literal(frame)
        frame = None
        has_record = True
        if received:
            frame = Entry(_time_of(received), EntryKind.TEXT, received["body"], number)
        elif (addressed := _ADDRESSED.fullmatch(line)) and addressed["url"].startswith(b"ws"):
            if addressed["arrow"] == b"<->":
                yield Entry(_time_of(addressed), EntryKind.CONNECTED, addressed["url"])
            else:
                yield Entry(_time_of(addressed), EntryKind.SENT, addressed["body"] or b"")
    if frame:
        yield _from_literal(frame)


def _from_literal(frame: Entry) -> Entry:
    """A binary frame is written as a Python bytes literal."""
    if not frame.payload.startswith((b"b'", b'b"')):
        return frame
    try:
        value = ast.literal_eval(frame.payload.decode().strip())
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return frame
    if not isinstance(value, bytes):
        return frame
    inflated = inflate(value) if value.startswith(GZIP) else None
    if inflated is None:
        return frame._replace(kind=EntryKind.BINARY, payload=value)
    return frame._replace(kind=EntryKind.INFLATED, payload=inflated)


def _with_snapshots(entries: Iterator[Entry], reply_files: Sequence[CaptureFile]) -> Iterator[Entry]:
    """cryptofeed fetches a snapshot after a book's first update, so a connection takes those of its books."""
    snapshots = heapq.merge(*map(_snapshots, reply_files), key=lambda snapshot: snapshot.reply.ts)
    upcoming = next(snapshots, None)
    seen: dict[bytes, bytes] = {}  # a frame of each of the connection's streams
    for entry in entries:
        while upcoming and upcoming.reply.ts < entry.ts:
            reply, venue, request = upcoming
            for stream in _books(upcoming, seen.values()):
                frame = import_rules_of(venue.name).snapshot_frame(stream, reply.body, request.limit)
                yield Entry(reply.ts, EntryKind.TEXT, frame, reply.line)
            upcoming = next(snapshots, None)
        if entry.kind is EntryKind.CONNECTED:
            seen.clear()
        elif upcoming and entry.kind.is_frame:
            seen[upcoming.venue.likeness(entry.payload)] = entry.payload
        yield entry


def _is_reply_file_of(name: PurePath, socket: PurePath) -> bool:
    feed, is_socket, _ = socket.name.partition(".ws.")
    return bool(is_socket) and name.parent == socket.parent and name.name.startswith(f"{feed}.http.")


def _snapshots(file: CaptureFile) -> Iterator[_Snapshot]:
    for reply in rest_replies(file):
        venue = venue_at(reply.url)
        if venue and (request := import_rules_of(venue.name).snapshot_request(reply.url)):
            yield _Snapshot(reply, venue, request)


def venue_at(url: str) -> Venue | None:
    venues = map(venue_of, EXCHANGES)
    return next((venue for venue in venues if any(domain in url for domain in venue.domains)), None)


def _books(snapshot: _Snapshot, frames: Iterable[bytes]) -> Iterator[Stream]:
    client = snapshot.venue.client(Origin())
    for payload in frames:
        with suppress(*UNREADABLE):
            frame = client.read(payload)
            is_own = isinstance(frame, Envelope) and frame.stream.symbol == snapshot.request.symbol
            if is_own and isinstance(frame, Envelope) and snapshot.venue.is_incremental(frame.stream.channel):
                yield frame.stream
