"""Stitches the journal that is not yet rolled, as the roll will, from the last checkpoint on.

So a crossed book is found without waiting for a roll, and followers get an interim state to start from. A
journal that is rolled every few seconds anyway, as a busy one is, is left alone. So is one whose roll is
behind.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import pyarrow as pa

from recorder.arrays.types import DECIMAL
from recorder.base.settings import read_settings
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.book import array_book
from recorder.catalog.checkpoint import newest_checkpoints
from recorder.journal.segments import Segment, all_segments
from recorder.journal.tail import Tail
from recorder.operate.daemon.messages import BestPrices, BookNews
from recorder.roll.interim import InterimWriter
from recorder.roll.stitch.resume import broken_books, load_state
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.roll.stitch.trades import no_stored_trades
from recorder.venues import venue_of

LOOK_EVERY = 5  # seconds
OFTEN = 20 * SECOND  # segments that are no longer than this are rolled soon enough


class _Stitching:
    """What has been stitched since the newest checkpoints."""

    def __init__(self, folder: LocalFolder, journal: str) -> None:
        settings = read_settings(folder)
        numbers = settings.numbers if settings else "float"
        checkpoints = newest_checkpoints(folder, journal)
        self.stitcher = Stitcher(journal, numbers, load_state(folder, checkpoints, numbers), self._look_up)
        self.interim = InterimWriter(folder, journal, checkpoints, self.stitcher)
        self.began = self.stitcher.state.through
        self.has_guessed = False  # that a trade is new, where the roll will look it up

    def _look_up(self, series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
        self.has_guessed = True
        return no_stored_trades(series, first, last, history_only=history_only)


class JournalWatch:
    """Of one journal, as one daemon writes it."""

    def __init__(self, folder: LocalFolder, journal: str, role: str, is_stopping: Callable[[], bool]) -> None:
        self._folder = folder
        self._journal = journal
        self._role = role
        self._is_stopping = is_stopping
        self._tail = Tail(folder)
        self._stitching: _Stitching | None = None
        self._crossed: set[Stream] = set()  # at the last look

    def start_again(self) -> None:
        """From the newest checkpoint, at the next look."""
        self._stitching = None

    def look(self) -> BookNews | None:
        stitching = self._stitching or _Stitching(self._folder, self._journal)
        self._stitching = None  # after an error, its state is of no use
        stitcher = stitching.stitcher
        listed = list(all_segments(self._folder, self._journal, stitching.began))
        segments = self._own_segments(listed, since=stitcher.state.through)
        if not segments or _is_rolled_often(segments) or _is_behind(segments, stitcher.state.through):
            return None
        self._stitch(stitching, segments)
        self._stitching = stitching
        _save_interim(stitching, listed)
        broken = broken_books(stitcher.state)
        crossed = {stream for stream, reason in broken if reason == Reason.CROSSED_BOOK}
        still_crossed = sorted(crossed & self._crossed)
        self._crossed = crossed
        return BookNews(self._journal, stitcher.state.through, still_crossed, list(_best_prices(stitcher)))

    def _own_segments(self, listed: list[Segment], since: int) -> list[Segment]:
        """Those that hold records after `since`, and the one before them."""
        own = (segment for segment in listed if segment.source.rpartition("-")[0] == self._role)
        return sorted(
            (segment for segment in own if segment.last >= since), key=lambda segment: segment.first
        )

    def _stitch(self, stitching: _Stitching, segments: list[Segment]) -> None:
        stitcher = stitching.stitcher
        # Only this run's: the books of an earlier one ended with it.
        segments = [segment for segment in segments if segment.source == segments[-1].source]
        after = max(stitcher.state.through, segments[0].first - 1)
        for batch in batches(
            self._folder,
            segments,
            dict.fromkeys(segments, True),
            after,
            self._tail.last(segments[-1]),
            Decoding(stitcher.numbers, stitching.interim.count_journal_bytes),
            stitcher.stream_id,
            lambda segment: self._tail.read(segment, after),
        ):
            stitching.interim.take(stitcher.stitch(batch))
            if self._is_stopping():
                return


def _save_interim(stitching: _Stitching, listed: list[Segment]) -> None:
    """Only if its state is sure to be the roll's own."""
    unrolled = [segment for segment in listed if segment.last > stitching.began]
    if stitching.has_guessed or len({segment.source for segment in unrolled}) != 1:
        return
    with suppress(OSError):  # as on a full disk; followers do without
        stitching.interim.save_if_due(unrolled[0].source, max(stitching.began, unrolled[0].first - 1))


def _is_rolled_often(segments: list[Segment]) -> bool:
    """Whether the last segment of this run filled up soon, and the open one may do so too."""
    if len(segments) < 2 or segments[-2].source != segments[-1].source:
        return False
    sealed = segments[-2]
    return sealed.last - sealed.first <= OFTEN and time.time_ns() - sealed.last <= OFTEN


def _is_behind(segments: list[Segment], through: int) -> bool:
    """Whether a whole sealed segment of this run is still to be stitched. The roll needs the time more."""
    source = segments[-1].source
    return any(segment.source == source and through < segment.first for segment in segments[:-1])


def _best_prices(stitcher: Stitcher) -> Iterator[BestPrices]:
    """Of the books whose snapshots are fetched."""
    if venue_of(stitcher.exchange).snapshots is None:
        return
    for stream, book in stitcher.state.books.items():
        if book.levels:
            width = array_book.width(DECIMAL if stitcher.numbers == "decimal" else pa.float64())
            bids, asks = array_book.sides(array_book.from_bytes(book.levels, width))
            bid = -float(bids[0, array_book.KEY]) if len(bids) else 0
            ask = float(asks[0, array_book.KEY]) if len(asks) else sys.float_info.max
            yield BestPrices(stitcher.state.streams[stream], bid, ask)
