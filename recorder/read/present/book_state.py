"""The state of books, rebuilt from rows of the `books` table."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, MINUTE, SECOND
from recorder.book import array_book
from recorder.book.array_book import Levels
from recorder.book.edges import Reach
from recorder.read.present.book_frames import BookFrames, opening_frame, stream_frames
from recorder.read.present.book_reach import ReachFinder
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, overlaps
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.snapshots import last_snapshot
from recorder.read.select import Selection
from recorder.venues import venue_of

# How far back to search, in turn, for the last frame of a channel that sends whole books.
_LOOK_BACK = (5 * SECOND, 5 * MINUTE, DAY)
# A book with this many rows an hour may have a keyframe later than the hour's, and it pays to look for one.
_WORTH_SEARCHING = 2**18


@dataclass
class BookState:
    levels: Levels | None = None  # None while it is unknown
    edges: Levels | None = None  # of a fetched book: see `book.edges`
    snapshot_at: int = 0
    # Of the last frame:
    ts: int = 0
    event: int = 0
    sequence: int | None = None

    @property
    def reach(self) -> Reach:
        return Reach() if self.edges is None else Reach.of(self.edges)

    def apply(self, frames: BookFrames, start: int, stop: int) -> None:
        if start == stop:
            return
        snapshots = np.flatnonzero(frames.is_snapshot[start:stop])
        if len(snapshots):
            start += int(snapshots[-1])
            self.levels = frames.levels[:0]
            self.edges = frames.edges.get(start)
            self.snapshot_at = int(frames.ts[start])
        if frames.in_gap[start:stop].any():
            self.levels = None
        elif self.levels is not None:
            updates = frames.levels[frames.bounds[start] : frames.bounds[stop]]
            self.levels = array_book.updated(self.levels, updates)
        self.ts = int(frames.ts[stop - 1])
        self.event = int(frames.event[stop - 1])

    def broken_by(self, gaps: Collection[GapSpan], at: int) -> GapSpan | None:
        """The last gap between its snapshot and `at`."""
        for gap in reversed(list(gaps)):
            if overlaps([gap], np.array([self.snapshot_at]), np.array([at]))[0]:
                return gap
        return None


def rebuild(
    index: ArchiveIndex, exchange: str, streams: Collection[Stream], at: int, *, inclusive: bool
) -> tuple[dict[Stream, BookState], Gaps]:
    """The books after the frames up to `at`, and the gaps that may have spoilt them."""
    books = {stream: BookState() for stream in streams}
    reaches = ReachFinder(index, exchange)

    def read(wanted: Collection[Stream], start: int, end: int) -> None:
        if not wanted:
            return
        for stream, frames in stream_frames(
            index, exchange, wanted, start, end, ["ts_event", "sequence"], reaches
        ):
            books[stream].apply(frames, 0, len(frames))
            books[stream].sequence = frames.heads["sequence"][-1].as_py()

    hour = at - at % HOUR
    end = at + 1 if inclusive else at
    incremental = {stream for stream in streams if venue_of(exchange).is_incremental(stream.channel)}
    unread = incremental
    if hour <= (interim_at := index.interim_at(exchange)) < end:  # most books have a keyframe there
        read(incremental, interim_at, end)
        unread = {stream for stream in incremental if not books[stream].snapshot_at}
    busy = _busy_streams(index, exchange, unread, hour, end)
    read(unread - busy, hour, end)
    for stream in busy:
        read([stream], last_snapshot(index, exchange, stream, hour, end) or hour, end)
    for span in _LOOK_BACK:
        read(
            [stream for stream in streams if stream not in incremental and not books[stream].ts],
            at - span,
            end,
        )
        end = at - span
    since = min(book.snapshot_at or at for book in books.values())
    return books, find_gaps(index, exchange, Selection.of(exchange, streams).during(since, at + 1))


def _busy_streams(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> set[Stream]:
    if not streams or start == end:
        return set()
    extents = index.extents(Selection.of(exchange, streams).during(start, end), ["books"])
    return {
        extent.stream
        for _, extent in extents
        if extent.rows * HOUR >= _WORTH_SEARCHING * max(extent.last - extent.first, HOUR)
    }


def known_books(
    index: ArchiveIndex, exchange: str, streams: Collection[Stream], at: int
) -> dict[Stream, BookState]:
    """The books that are outside a gap as the instant `at` begins."""
    books, gaps = rebuild(index, exchange, streams, at, inclusive=False)
    return {
        stream: book
        for stream, book in books.items()
        if book.levels is not None and at <= gaps.through and not book.broken_by(gaps.of(stream), at)
    }


def frames_from_opening(
    index: ArchiveIndex, exchange: str, stream: Stream, start: int, end: int, more_columns: Sequence[str]
) -> Iterator[BookFrames]:
    """A frame with the book as it stood at `start`, known or not, and then the frames up to `end`.

    A snapshot of that very instant takes the place of the opening frame.
    """
    reaches = ReachFinder(index, exchange)
    later = (
        frames for _, frames in stream_frames(index, exchange, [stream], start, end, more_columns, reaches)
    )
    first = next(later, None)
    if not (first and first.ts[0] == start and first.is_snapshot[0]):
        yield _opening(index, exchange, stream, start)
    if first:
        yield first
        del first
        yield from later


def _opening(index: ArchiveIndex, exchange: str, stream: Stream, at: int) -> BookFrames:
    book = known_books(index, exchange, [stream], at).get(stream)
    if book is None or book.levels is None:
        return opening_frame(at, 0, np.empty((0, array_book.width(index.number_type))), None, is_known=False)
    event = book.event if book.event < at + MINUTE else 0  # later than that, it is an outlier
    opening = opening_frame(at, event, book.levels, book.edges, is_known=True)
    # An earlier release's roll wrote no gap for a crossing that was over soon.
    is_incremental = venue_of(exchange).is_incremental(stream.channel)
    opening.opens_crossed = is_incremental and array_book.is_crossed(book.levels)
    return opening


def fullest(exchange: str, streams: list[Stream]) -> Stream:
    venue = venue_of(exchange)
    return max(sorted(streams), key=lambda stream: venue.book_depth(stream.channel))
