"""The numbers behind an instrument's charts, in a fixed number of time steps whatever the span."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import exact_floats, integers
from recorder.arrays.types import Flags, Floats, Indices
from recorder.base.times import HOUR, SECOND
from recorder.book import array_book
from recorder.book.array_book import KEY, SIZE, Levels
from recorder.catalog.checkpoint import Extent
from recorder.read.order.time_merge import slices
from recorder.read.present.book_state import BookState, known_books
from recorder.read.present.books import books_at
from recorder.read.present.gaps import Gaps, GapSpan, overlaps
from recorder.read.report.axis import STEPS, TimeAxis
from recorder.read.report.thinning import Effort
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.snapshots import last_snapshot
from recorder.read.select import Selection

_FIRST_ROWS = 5 * SECOND
_PRICE_ROWS = 90
_NEAR_LEVELS = 20  # the depth picture reaches at least about this deep into the book
_SAMPLE_ROWS = 20_000  # about the most that one sample of a thinned stream reads


def _unknown() -> Floats:
    return np.full(STEPS, np.nan)


@dataclass
class TradeSteps:
    """NaN where there was no trade, or none was read."""

    low: Floats = field(default_factory=_unknown)
    high: Floats = field(default_factory=_unknown)
    last: Floats = field(default_factory=_unknown)
    rate: Floats = field(default_factory=_unknown)  # trades a second


@dataclass
class DepthPicture:
    low: float
    high: float
    sizes: Floats  # by price row and step; negative for bids


class StreamReader:
    """Reads one stream into steps. `extent` is what it has within the axis's span."""

    def __init__(
        self, index: ArchiveIndex, gaps: Gaps, extent: Extent, axis: TimeAxis, effort: Effort
    ) -> None:
        self._index = index
        self._gaps = gaps
        self.extent = extent
        self._axis = axis
        self._effort = effort
        self.has_left_reach = False  # known once `books` has run

    @cached_property
    def is_thinned(self) -> bool:
        return not self._effort.allows(self._index, self._gaps.exchange, self.extent)

    @cached_property
    def own_gaps(self) -> list[GapSpan]:
        return self._gaps.of(self.extent.stream)

    def filled_columns(self, columns: Sequence[str]) -> set[str]:
        """Those that the stream's first rows have values in."""
        for end in (self.extent.first + _FIRST_ROWS, self.extent.last + 1):
            for rows in self._rows(self.extent.first, end, columns):
                return {name for name in rows.column_names if rows[name].null_count < len(rows)}
        return set()

    def _rows(self, start: int, end: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        selection = Selection.of(self._gaps.exchange, [self.extent.stream]).during(start, end)
        for piece in slices(self._index, [self.extent.table], selection, columns):
            yield from piece.tables.values()

    def _windows(self) -> Iterator[tuple[int, int]]:
        """The spans to read: the whole, or the start of each of some steps."""
        axis = self._axis
        extent = self.extent
        if not self.is_thinned:
            yield axis.start, axis.end
            return
        length = min(axis.step, (extent.last + 1 - extent.first) * _SAMPLE_ROWS // extent.rows + 1)
        for step in self._effort.sampled_steps(axis, extent):
            start = max(axis.start + step * axis.step, extent.first)
            yield start, min(start + length, axis.start + (step + 1) * axis.step, axis.end)

    def trades(self) -> TradeSteps:
        """Those that came live, and those from the venue's files, which lie at their own time."""
        axis = self._axis
        found = TradeSteps()
        counts = np.zeros(STEPS)
        time_read = np.zeros(STEPS)
        bounds = axis.start + np.arange(STEPS + 1) * axis.step
        for start, end in self._windows():
            time_read += np.diff(bounds.clip(start, end))
            for rows in self._rows(start, end, ["ts_event", "price", "is_history"]):
                ts = integers(rows, "ts_recv")
                is_live = integers(rows, "is_history") == 0
                is_in_place = is_live | (np.abs(ts - integers(rows, "ts_event")) < axis.step)
                steps = axis.steps_of(ts[is_in_place])
                price = exact_floats(rows, "price")[is_in_place]
                np.fmin.at(found.low, steps, price)
                np.fmax.at(found.high, steps, price)
                found.last[steps] = price
                counts += np.bincount(steps, minlength=STEPS)
        is_unwatched = bounds[1:] <= self._gaps.first_known(self.extent.stream)
        is_unwatched |= bounds[:-1] > self._gaps.through
        is_unwatched |= overlaps(self.own_gaps, bounds[:-1], bounds[1:])
        # No trade in a gap is not a rate of 0.
        is_counted = (counts > 0) | ((time_read > 0) & ~is_unwatched)
        np.divide(
            axis.evened_out(counts) * SECOND, axis.evened_out(time_read), out=found.rate, where=is_counted
        )
        return found

    def last_values(self, columns: Sequence[str]) -> list[Floats]:
        """For each column, its last value up to the end of each step."""
        found = [_unknown() for _ in columns]
        for start, end in self._windows():
            for rows in self._rows(start, end, columns):
                steps = self._axis.steps_of(integers(rows, "ts_recv"))
                for values, name in zip(found, columns, strict=True):
                    own = exact_floats(rows, name)
                    values[steps[~np.isnan(own)]] = own[~np.isnan(own)]
        return [self.carried_on(values) for values in found]

    def carried_on(self, values: Floats) -> Floats:
        """Each value holds for the empty steps after it, until a gap."""
        given = self._steps_standing_for(~np.isnan(values))
        return np.where(given >= 0, values[given], np.nan)

    def _steps_standing_for(self, has_value: Flags) -> Indices:
        """For each step, the last one that has a value; -1 if there is none, or a gap lies between."""
        ends = self._axis.step_ends()
        given = np.maximum.accumulate(np.where(has_value, np.arange(STEPS), -1))
        # A sample stands for its neighbours across a gap too.
        since = ends if self.is_thinned else ends[given]
        is_over = ends - self._axis.step > self._gaps.through
        is_lost = is_over | overlaps(self.own_gaps, since, ends)
        return np.where(is_lost & ~has_value, -1, given)

    def books(self) -> list[Levels | None]:
        """At the end of each step, the levels that are known; None if a side has none."""
        if self.is_thinned:
            sampled = dict(self._sampled_books())
            has_book = np.array([sampled.get(step) is not None for step in range(STEPS)])
            return [sampled.get(step) for step in self._steps_standing_for(has_book).tolist()]
        ends = self._axis.step_ends()
        found = []
        snapshots = []
        for book in books_at(self._index, self._gaps.exchange, self.extent.stream, ends):
            found.append(self._vouched_levels(book))
            snapshots.append(book.snapshot_at)
        is_lost = (ends > self._gaps.through) | overlaps(self.own_gaps, np.array(snapshots), ends)
        return [None if lost else levels for levels, lost in zip(found, is_lost, strict=True)]

    def _sampled_books(self) -> Iterator[tuple[int, Levels | None]]:
        """A book is quickest to rebuild just after a snapshot or keyframe."""
        exchange = self._gaps.exchange
        stream = self.extent.stream
        ends = self._axis.step_ends().tolist()
        for step in self._effort.sampled_steps(self._axis, self.extent):
            end = min(ends[step], self.extent.last)
            snapshot = last_snapshot(
                self._index, exchange, stream, max(end - HOUR, self._axis.start), end + 1
            )
            at = (snapshot or end) + 1
            if book := known_books(self._index, exchange, [stream], at).get(stream):
                yield min(STEPS - 1, (at - self._axis.start) // self._axis.step), self._vouched_levels(book)

    def _vouched_levels(self, book: BookState) -> Levels | None:
        if book.levels is None:
            return None
        levels = book.levels[:, : SIZE + 1]
        if not _is_two_sided(levels) or array_book.is_crossed(levels):
            return None
        if book.edges is not None and len(book.edges):
            levels = book.reach.part_of(levels)
        if not _is_two_sided(levels):
            self.has_left_reach = True
            return None
        return levels


def _is_two_sided(levels: Levels) -> bool:
    return 0 < array_book.bid_count(levels) < len(levels)


def touches(books: list[Levels | None]) -> tuple[Floats, Floats]:
    """The best bid and ask at each step."""
    bid = _unknown()
    ask = _unknown()
    for step, levels in enumerate(books):
        if levels is not None:
            bids, asks = array_book.sides(levels)
            bid[step] = -bids[0, KEY]
            ask[step] = asks[0, KEY]
    return bid, ask


def depth_picture(books: list[Levels | None]) -> DepthPicture | None:
    mids = np.mean(touches(books), axis=0)
    known = {step: array_book.sides(levels) for step, levels in enumerate(books) if levels is not None}
    if not known:
        return None
    distances = [
        min(mids[step] + bids[:_NEAR_LEVELS][-1, KEY], asks[:_NEAR_LEVELS][-1, KEY] - mids[step])
        for step, (bids, asks) in known.items()
    ]
    lowest = float(np.nanmin(mids))
    highest = float(np.nanmax(mids))
    margin = max(float(np.median(distances)), (highest - lowest) / 10, highest * 1e-6)
    picture = DepthPicture(lowest - margin, highest + margin, np.zeros((_PRICE_ROWS, STEPS)))
    for step, (bids, asks) in known.items():
        shown = np.concatenate(
            (
                bids[: np.searchsorted(bids[:, KEY], -picture.low)],
                asks[: np.searchsorted(asks[:, KEY], picture.high)],
            )
        )
        rows = (np.abs(shown[:, KEY]) - picture.low) / (picture.high - picture.low) * _PRICE_ROWS
        signed_sizes = np.copysign(shown[:, SIZE], shown[:, KEY])
        picture.sizes[:, step] = np.bincount(
            rows.astype(np.int64).clip(0, _PRICE_ROWS - 1), signed_sizes, _PRICE_ROWS
        )
    return picture
