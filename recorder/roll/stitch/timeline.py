"""Merges the segments of all sources into one run of batches, in time order and within an hour each.

Where batches end depends on the records alone, and not on how they lie in blocks, which packing changes.
"""

import zlib
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR
from recorder.journal.blocks import split_blocks
from recorder.journal.events import Event
from recorder.journal.reader import segment_pieces
from recorder.journal.segments import Segment, exchange_of
from recorder.roll.stitch.pieces import PIECE_BYTES, Piece, decode_piece
from recorder.roll.stitch.pieces import Decoding as Decoding
from recorder.roll.stitch.shares import Indivisible
from recorder.venues.decoding import Failure


class Lost(NamedTuple):
    """The journal is unreadable from here until `Found`."""

    detail: str


class Found(NamedTuple):
    pass


class Ended(NamedTuple):
    """No segment follows: the source stopped, or was killed."""


Occurrence: TypeAlias = Event | Lost | Found | Ended | Failure
Note: TypeAlias = tuple[int, str, Occurrence]  # time, source, what
_Split: TypeAlias = Callable[[Segment, int], Iterator[bytes]]


@dataclass
class Batch:
    """Everything after the batch before, up to and including `end`."""

    end: int
    tables: dict[str, pa.Table] = field(default_factory=dict)  # in working layout, by time
    notes: list[Note] = field(default_factory=list)
    heard: dict[int, int] = field(default_factory=dict)


def conn_base(source: str) -> int:
    return zlib.crc32(source.encode()) >> 1 << 32


def batches(
    folder: Folder,
    segments: Sequence[Segment],
    continued: Mapping[Segment, bool],
    after: int,
    until: int,
    decoding: Decoding,
    stream_id: Callable[[Stream], int],
    read: Callable[[Segment], bytes] | None = None,
) -> Iterator[Batch]:
    """Batches that cover (after, until]. An open segment gives what it holds so far."""
    by_source: dict[str, list[Segment]] = {}
    history_end = 0  # history takes up its time here, and `DayHistory` reads it
    for segment in segments:
        if segment.last <= after or segment.first > until:
            continue
        if segment.is_history:
            history_end = max(history_end, min(segment.last, until))
        else:
            by_source.setdefault(segment.source, []).append(segment)

    def split(segment: Segment, size: int) -> Iterator[bytes]:
        return split_blocks(read(segment), size) if read else segment_pieces(folder, segment, size)

    waiting = deque(sorted(by_source.values()))
    active: list[tuple[Batch, Iterator[Batch]]] = []

    def take_next(source: Iterator[Batch]) -> None:
        if (batch := next(source, None)) is not None:
            active.append((batch, source))

    while (active or waiting or after < history_end) and after < until:
        hour_end = (after + 1) // HOUR * HOUR + HOUR - 1
        if not active and (after + 1) % DAY:  # hours without a source make one batch, but for a day's first
            idle_until = waiting[0][0].first // HOUR * HOUR - 1 if waiting else history_end
            hour_end = max(hour_end, idle_until)
        cut = min(until, hour_end, *(batch.end for batch, _ in active))
        if not (active or waiting):
            cut = min(cut, history_end)
        if waiting and waiting[0][0].first <= cut:
            take_next(_source_batches(waiting.popleft(), continued, after, decoding, stream_id, split))
            continue
        yield _join(cut, [_split_off(batch, cut) for batch, _ in active])
        after = cut
        spent = [source for batch, source in active if batch.end <= cut]
        active[:] = [(batch, source) for batch, source in active if batch.end > cut]
        for source in spent:
            take_next(source)


def _source_batches(
    segments: list[Segment],
    continued: Mapping[Segment, bool],
    after: int,
    decoding: Decoding,
    stream_id: Callable[[Stream], int],
    split: _Split,
) -> Iterator[Batch]:
    source = segments[0].source
    reached = max(after, segments[0].first - 1)
    parts: list[Batch] = []
    for segment, piece, is_last in _pieces(segments, after, decoding, split):
        notes: list[Note] = [(ts, source, event) for ts, event in piece.events]
        notes += [(failure.ts, source, failure) for failure in piece.decoded.failures]
        ends_segment = is_last and not segment.is_open
        spans = [*piece.spans, (segment.last, segment.last)] if ends_segment else piece.spans
        before = reached
        for start, last in spans:
            if start > reached:
                if decoding.share:
                    raise Indivisible("the journal is damaged")
                cause = f"{segment.name} is damaged" if start >= segment.first else "a segment is missing"
                notes += [(reached + 1, source, Lost(cause)), (start, source, Found())]
            reached = max(reached, last)
        if ends_segment and not continued[segment] and segment is segments[-1]:
            notes.append((reached, source, Ended()))
        if reached > before or notes:
            ids = np.array([stream_id(stream) for stream in piece.decoded.streams], np.int32)
            tables = {
                name: table.set_column(2, "stream", pa.array(ids[table["stream"].to_numpy()]))
                for name, table in piece.decoded.tables.items()
            }
            parts.append(Batch(reached, tables, sorted(notes, key=_time), piece.heard))
        for cut in (cut for cut in piece.cuts if cut < reached or not is_last):
            earlier = [parts.pop(0) for _ in range(len(parts) - 1)]
            yield _join(cut, [*earlier, _split_off(parts[0], cut)], in_order=True)
        if parts and is_last:
            yield _join(reached, [parts.pop(0) for _ in range(len(parts))], in_order=True)


def _pieces(
    segments: Iterable[Segment], after: int, decoding: Decoding, split: _Split
) -> Iterator[tuple[Segment, Piece, bool]]:
    """And whether each is the last of its segment."""
    size = PIECE_BYTES * (decoding.share.count if decoding.share else 1)  # a share keeps only its part
    for segment in segments:
        exchange = exchange_of(segment.journal)
        base = conn_base(segment.source)
        filled = 0
        for data, following in pairwise(chain(split(segment, size), [None])):
            assert data is not None
            piece = decode_piece(exchange, data, decoding, after, base, filled)
            filled = piece.filled
            if decoding.progress:
                decoding.progress(len(data))
            yield segment, piece, following is None


def _time(note: Note) -> int:
    ts, _, _ = note
    return ts


def _split_off(batch: Batch, cut: int) -> Batch:
    """Remove and return the part up to `cut`."""
    count = bisect_right(batch.notes, cut, key=_time)
    head = Batch(cut, {}, batch.notes[:count], batch.heard)
    del batch.notes[:count]
    for name, table in list(batch.tables.items()):
        count = int(table["ts_recv"].to_numpy().searchsorted(cut, "right"))
        if count == len(table):
            head.tables[name] = batch.tables.pop(name)
        elif count:
            head.tables[name] = table.slice(0, count)
            batch.tables[name] = table.slice(count)
    return head


def _join(end: int, parts: list[Batch], *, in_order: bool = False) -> Batch:
    if len(parts) == 1:
        return parts[0]
    joined = Batch(end, notes=sorted((note for part in parts for note in part.notes), key=_time))
    for name in dict.fromkeys(name for part in parts for name in part.tables):
        table = pa.concat_tables([part.tables.pop(name) for part in parts if name in part.tables])
        joined.tables[name] = (
            table if in_order else table.sort_by([("ts_recv", "ascending"), ("conn", "ascending")])
        )
    for part in parts:
        joined.heard |= part.heard
    return joined
