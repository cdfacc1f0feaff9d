"""Puts the book snapshots of cryptofeed's `.http.` files among the frames of its `.ws.` files."""

import glob
import heapq
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

from recorder.base.streams import Origin, Stream
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import Entry, EntryKind, cryptofeed, cryptofeed_replies
from recorder.venues import EXCHANGES, import_rules_of, venue_of
from recorder.venues.client import UNREADABLE, Envelope
from recorder.venues.import_rules import SnapshotRequest
from recorder.venues.protocol import Venue


class _Snapshot(NamedTuple):
    reply: Entry
    venue: Venue
    request: SnapshotRequest


def reply_files_beside(path: Path) -> list[Path]:
    feed, is_socket, _ = path.name.partition(".ws.")
    return sorted(path.parent.glob(f"{glob.escape(feed)}.http.*")) if is_socket else []


def count_snapshots(file: CaptureFile) -> int:
    return sum(1 for _ in _snapshots(file))


def with_snapshots(file: CaptureFile, files: Sequence[CaptureFile]) -> Iterator[Entry]:
    """cryptofeed fetches a snapshot after a book's first update, so a connection takes those of its books."""
    own = (each for each in files if _is_reply_file_of(each.name, file.name))
    snapshots = heapq.merge(*map(_snapshots, own), key=lambda each: each.reply.ts)
    upcoming, seen = next(snapshots, None), dict[Hashable, bytes]()
    for entry in cryptofeed(file):
        while upcoming and upcoming.reply.ts < entry.ts:
            for stream in _books(upcoming, seen.values()):
                rules = import_rules_of(upcoming.venue.name)
                frame = rules.snapshot_frame(stream, upcoming.reply.payload, upcoming.request.limit)
                yield upcoming.reply._replace(payload=frame)
            upcoming = next(snapshots, None)
        if entry.kind is EntryKind.CONNECTED:
            seen.clear()
        elif upcoming and entry.is_frame:
            seen[upcoming.venue.likeness(entry.payload)] = entry.payload
        yield entry


def _is_reply_file_of(name: PurePath, socket: PurePath) -> bool:
    feed, is_socket, _ = socket.name.partition(".ws.")
    return bool(is_socket) and name.parent == socket.parent and name.name.startswith(f"{feed}.http.")


def _snapshots(file: CaptureFile) -> Iterator[_Snapshot]:
    venues = [venue for venue in map(venue_of, EXCHANGES) if venue.joins_books]
    for url, reply in cryptofeed_replies(file):
        for venue in venues:
            if any(domain in url for domain in venue.domains) and (
                request := import_rules_of(venue.name).snapshot_request(url)
            ):
                yield _Snapshot(reply, venue, request)


def _books(snapshot: _Snapshot, frames: Iterable[bytes]) -> Iterator[Stream]:
    client = snapshot.venue.client(Origin())
    for payload in frames:
        with suppress(*UNREADABLE):
            frame = client.read(payload)
            stream = frame.stream if isinstance(frame, Envelope) else None
            if (
                stream
                and stream.symbol == snapshot.request.symbol
                and snapshot.venue.is_incremental(stream.channel)
            ):
                yield stream
