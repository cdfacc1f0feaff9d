"""The state of books, rebuilt from rows of the `books` table."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, MINUTE, SECOND
from recorder.book import array_book
from recorder.read.order.time_merge import slices
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, overlaps
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_stream, frame_bounds, is_word
from recorder.read.select import Selection
from recorder.venues import venue_of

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


class BookFrames:
    """One stream's book frames, in order."""

    def __init__(self, table: pa.Table) -> None:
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
        self.levels = array_book.to_levels(price, size, is_word(table["side"], "bid"))


@dataclass
class BookState:
    levels: array_book.Levels | None = None  # None while it is unknown
    snapshot_at: int = 0
    ts: int = 0
    event: int = 0
    sequence: int | None = None

    def apply(self, frames: BookFrames, start: int, stop: int) -> None:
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
            self.levels = array_book.fold(np.concatenate((self.levels, updates)))
        self.ts, self.event = int(frames.ts[last]), int(frames.event[last])

    def broken_by(self, gaps: Collection[GapSpan], at: int) -> GapSpan | None:
        span = np.array([self.snapshot_at]), np.array([at])
        return next((gap for gap in reversed(list(gaps)) if overlaps([gap], *span)[0]), None)


def stream_frames(
    index: ArchiveIndex, exchange: str, streams: Collection[Stream], start: int, end: int
) -> Iterator[tuple[Stream, BookFrames]]:
    for piece in slices(index, ["books"], Selection.of(exchange, streams).during(start, end), BOOK_COLUMNS):
        for stream, table in by_stream(piece.tables[exchange, "books"]):
            if stream in streams:
                yield stream, BookFrames(table)


def rebuild(
    index: ArchiveIndex, exchange: str, streams: Collection[Stream], at: int, *, inclusive: bool
) -> tuple[dict[Stream, BookState], Gaps]:
    """The books after the frames up to `at`, and the gaps that may have spoilt them."""
    books = {stream: BookState() for stream in streams}

    def read(wanted: set[Stream], start: int, end: int) -> None:
        for stream, frames in stream_frames(index, exchange, wanted, start, end) if wanted else ():
            books[stream].apply(frames, 0, len(frames.ts))
            books[stream].sequence = frames.heads["sequence"][-1].as_py()

    increments = {stream for stream in streams if venue_of(exchange).is_incremental(stream.channel)}
    end = at + inclusive
    read(increments, at - at % HOUR, end)
    for span in _LOOK_BACK:
        read({s for s, book in books.items() if s not in increments and not book.ts}, at - span, end)
        end = at - span
    since = min(book.snapshot_at or at for book in books.values())
    return books, find_gaps(index, exchange, Selection.of(exchange, streams).during(since, at + 1))


def known_books(
    index: ArchiveIndex, exchange: str, streams: Collection[Stream], at: int
) -> dict[Stream, BookState]:
    """The books that are sound as the instant `at` begins."""
    books, gaps = rebuild(index, exchange, streams, at, inclusive=False)
    return {
        stream: book
        for stream, book in books.items()
        if book.levels is not None and at <= gaps.through and not book.broken_by(gaps.of(stream), at)
    }


def fullest(exchange: str, streams: list[Stream]) -> Stream:
    venue = venue_of(exchange)
    return max(sorted(streams), key=lambda stream: venue.book_depth(stream.channel))
