"""Rebuilds books from rows of the `books` table."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, MINUTE, SECOND
from recorder.read.gaps import Outage, Outages, find_outages, overlaps
from recorder.read.holdings import Holdings
from recorder.read.ordering import slices
from recorder.read.selection import Selection
from recorder.roll.stitch import depth
from recorder.roll.stitch.groups import groups, integers
from recorder.venues import venue_of
from recorder.venues.levels import Indices

BOOK_COLUMNS = (
    "ts_event",
    *Stream._fields,
    "is_snapshot",
    "is_keyframe",
    "in_gap",
    "sequence",
    "side",
    "price",
    "size",
)
# How far back to search, in turn, for the last frame of a channel that sends whole books.
_LOOK_BACK = (5 * SECOND, 5 * MINUTE, DAY)


def codes(column: Any) -> tuple[Indices, list[Any]]:
    """Text as numbers, and the text of each; null is the last."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    array = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    words = [*array.dictionary.to_pylist(), None]
    return (array.indices.fill_null(len(words) - 1) if array.null_count else array.indices).to_numpy(), words


def is_word(column: Any, word: str) -> Any:
    numbers, words = codes(column)
    return numbers == (words.index(word) if word in words else -1)


def by_stream(table: Any) -> Iterator[tuple[Stream, Any]]:
    (markets, market), (symbols, symbol), (channels, channel) = (
        codes(table[name]) for name in Stream._fields
    )
    keys = (markets.astype(np.int64) * len(symbol) + symbols) * len(channel) + channels
    for _, rows in groups(keys) if (keys != keys[0]).any() else [(0, np.arange(len(keys)))]:
        names = market[markets[rows[0]]], symbol[symbols[rows[0]]], channel[channels[rows[0]]]
        yield Stream(*(name or "" for name in names)), table if len(rows) == len(keys) else table.take(rows)


def frame_bounds(table: Any) -> Indices:
    """Where each frame's rows start, and where the last one's end."""
    ts = integers(table, "ts_recv")
    changes = ts[1:] != ts[:-1]
    for name in (*Stream._fields, "is_keyframe"):  # keyframes, and other hosts' frames, can share a time
        if name in table.column_names:
            key = codes(table[name])[0] if name in Stream._fields else table[name].to_numpy()
            changes |= key[1:] != key[:-1]
    return np.flatnonzero(np.concatenate(([True], changes, [True])))


class Frames:
    """One stream's book frames, in order."""

    def __init__(self, table: Any) -> None:
        self.bounds = frame_bounds(table)
        self.heads = table.drop_columns(["side", "price", "size"]).take(self.bounds[:-1])
        self.ts, self.event = integers(self.heads, "ts_recv"), integers(self.heads, "ts_event")
        self.is_snapshot, self.in_gap = (
            integers(self.heads, name) != 0 for name in ("is_snapshot", "in_gap")
        )
        positions = np.arange(len(self.ts))
        # For each frame, the newest snapshot and the newest unsound update up to it; -1 for none.
        self.snapshot = np.maximum.accumulate(np.where(self.is_snapshot, positions, -1))
        self.unsound = np.maximum.accumulate(np.where(self.in_gap, positions, -1))
        price, size = (table[name].combine_chunks().fill_null(0) for name in ("price", "size"))
        self.levels = depth.to_depth(price, size, is_word(table["side"], "bid"))


@dataclass
class Rebuilt:
    levels: depth.Depth | None = None  # None while it is unknown
    snapshot_at: int = 0
    ts: int = 0
    event: int = 0
    sequence: int | None = None

    def apply(self, frames: Frames, start: int, stop: int) -> None:
        if start == stop:
            return
        last = stop - 1
        if frames.snapshot[last] >= start:
            start = frames.snapshot[last]
            self.levels, self.snapshot_at = frames.levels[:0], int(frames.ts[start])
        if frames.unsound[last] >= start:
            self.levels = None
        elif self.levels is not None:
            updates = frames.levels[frames.bounds[start] : frames.bounds[stop]]
            self.levels = depth.fold(np.concatenate((self.levels, updates)))
        self.ts, self.event = int(frames.ts[last]), int(frames.event[last])

    def broken_by(self, outages: Collection[Outage], at: int) -> Outage | None:
        span = np.array([self.snapshot_at]), np.array([at])
        return next((outage for outage in reversed(list(outages)) if overlaps([outage], *span)[0]), None)


def stream_frames(
    holdings: Holdings, exchange: str, streams: Collection[Stream], start: int, end: int
) -> Iterator[tuple[Stream, Frames]]:
    for piece in slices(
        holdings, ["books"], Selection.of(exchange, streams).during(start, end), BOOK_COLUMNS
    ):
        for stream, table in by_stream(piece.tables[exchange, "books"]):
            if stream in streams:
                yield stream, Frames(table)


def rebuild(
    holdings: Holdings, exchange: str, streams: Collection[Stream], at: int, *, inclusive: bool
) -> tuple[dict[Stream, Rebuilt], Outages]:
    """The books after the frames up to `at`, and the outages that may have spoilt them."""
    books = {stream: Rebuilt() for stream in streams}

    def read(wanted: set[Stream], start: int, end: int) -> None:
        for stream, frames in stream_frames(holdings, exchange, wanted, start, end) if wanted else ():
            books[stream].apply(frames, 0, len(frames.ts))
            books[stream].sequence = frames.heads["sequence"][-1].as_py()

    increments = {stream for stream in streams if venue_of(exchange).is_incremental(stream.channel)}
    end = at + inclusive
    read(increments, at - at % HOUR, end)
    for span in _LOOK_BACK:
        read({s for s, book in books.items() if s not in increments and not book.ts}, at - span, end)
        end = at - span
    since = min(book.snapshot_at or at for book in books.values())
    return books, find_outages(holdings, exchange, Selection.of(exchange, streams).during(since, at + 1))


def known_books(
    holdings: Holdings, exchange: str, streams: Collection[Stream], at: int
) -> dict[Stream, Rebuilt]:
    """The books that are sound as the instant `at` begins."""
    books, outages = rebuild(holdings, exchange, streams, at, inclusive=False)
    return {
        stream: book
        for stream, book in books.items()
        if book.levels is not None and at <= outages.through and not book.broken_by(outages.of(stream), at)
    }
