"""The best levels of books on a grid of instants, or at each change."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.types import Array, Indices
from recorder.base.errors import UsageError
from recorder.base.times import FOREVER
from recorder.book import array_book
from recorder.book.best_levels import ASK, BID
from recorder.read.present.book_state import frames_from_opening
from recorder.read.present.book_steps import BookFollower, ChangeFilter, Steps, require_depth
from recorder.read.present.books import only_book, recorded_books
from recorder.read.present.gaps import Gaps, overlaps
from recorder.read.present.sources import Sources, SourceSpan, book_sources
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP

_MOST_CELLS = 2 * 10**8


def sample_books(
    index: ArchiveIndex,
    selection: Selection,
    every: int | None,
    depth: int,
    *,
    several: bool,
    beyond_reach: bool,
) -> pa.Table:
    """With `several`, the table names each row's instrument. Without, the selection must mean just one."""
    if every is not None and every <= 0:
        raise UsageError("the interval must be more than 0")
    require_depth(depth)
    recorded = recorded_books(index, selection)
    names = sorted(recorded) if several else [only_book(recorded)]
    sources = {own.name: own for own in book_sources(index, selection) if own.name in names}
    sampler = _Sampler(index, depth, beyond_reach)
    times = None if every is None else _grid(selection, list(sources.values()), every, depth * len(names))
    tables = []
    for name in names:
        if times is None:
            steps = sampler.at_changes(sources.get(name))
        else:
            steps = sampler.on_grid(sources.get(name), times)
        tables.append(_table(steps, name if several else None))
    return pa.concat_tables(tables).sort_by("ts") if len(tables) > 1 else tables[0]


def _grid(selection: Selection, sources: list[Sources], every: int, levels: int) -> Indices:
    first = min((own.first for own in sources), default=selection.end)
    start = selection.start or _steps_in(first, every) * every
    end = selection.end if selection.end < FOREVER else max((own.last + 1 for own in sources), default=start)
    count = max(0, _steps_in(end - start, every))
    _require_room(count, levels, "a longer interval, ")
    return start + np.arange(count, dtype=np.int64) * every


def _steps_in(length: int, step: int) -> int:
    """Rounded up."""
    return (length + step - 1) // step


def _require_room(samples: int, levels: int, advice: str) -> None:
    if samples * levels * 4 > _MOST_CELLS:
        raise UsageError(
            f"that is {samples:,} samples of {levels:,} levels a side, and the limit is "
            f"{_MOST_CELLS:,} values; take {advice}a smaller depth or a shorter span"
        )


class _Sampler:
    def __init__(self, index: ArchiveIndex, depth: int, beyond_reach: bool) -> None:
        self._index = index
        self._depth = depth
        self._beyond_reach = beyond_reach
        self._changes_so_far = 0  # of all books

    def _unknown(self, times: Indices) -> Steps:
        return Steps.unknown(times, self._depth, array_book.width(self._index.number_type))

    def on_grid(self, sources: Sources | None, times: Indices) -> Steps:
        if not sources or not sources.spans:
            return self._unknown(times)
        parts = [self._unknown(times[times < sources.spans[0].start])]
        for span in sources.spans:
            own_times = times[(span.start <= times) & (times < span.end)]
            if len(own_times):
                parts += self._span_on_grid(sources, span, own_times)
        return Steps.joined(parts)

    def _span_on_grid(self, sources: Sources, span: SourceSpan, times: Indices) -> Iterator[Steps]:
        follower = BookFollower(self._depth)
        gaps = sources.gaps.of(span.stream)
        latest = self._unknown(times[:1] - 1)
        done = 0

        def samples(steps: Steps, due: Indices) -> Steps:
            sampled = steps.take(np.searchsorted(steps.ts, due, "right") - 1)
            sampled.ts = due
            sampled.forget(overlaps(gaps, sampled.snapshot_at, due) | (due > sources.gaps.through))
            if not self._beyond_reach:
                sampled.hide_beyond_reach(needs_both_sides=True)
            return sampled

        start = int(times[0])
        end = int(times[-1]) + 1
        for frames in frames_from_opening(self._index, sources.name.exchange, span.stream, start, end, ()):
            # A frame is a step if a sample falls between it and the next frame.
            is_step = np.diff(np.searchsorted(times, frames.ts), append=-1) != 0
            for steps in follower.follow(frames, np.flatnonzero(is_step)):
                due = int(np.searchsorted(times, steps.ts[-1]))
                yield samples(Steps.joined([latest, steps]), times[done:due])
                latest = steps.take(np.array([-1]))
                done = due
        yield samples(latest, times[done:])

    def at_changes(self, sources: Sources | None) -> Steps:
        parts = [self._unknown(np.empty(0, np.int64))]
        if not sources:
            return parts[0]
        changes = ChangeFilter()
        for span in sources.spans:
            for steps in span_steps(self._index, sources, span, self._depth, ()):
                if not self._beyond_reach:
                    steps.hide_beyond_reach(needs_both_sides=True)
                parts.append(steps.take(np.flatnonzero(changes.changes(steps))))
                self._changes_so_far += len(parts[-1])
                _require_room(self._changes_so_far, self._depth, "an interval, ")
        joined = Steps.joined(parts)
        is_replaced = np.diff(joined.ts, append=-1) == 0  # the opening, by a frame of the same instant
        return joined.take(np.flatnonzero(~is_replaced)) if is_replaced.any() else joined


def gap_starts(gaps: Gaps, span: SourceSpan, *, mark_stop: bool) -> Indices:
    """The first instant of each gap in the span. The end of the recording counts only with `mark_stop`."""
    starts = []
    for gap in gaps.of(span.stream):
        start = min(gap.start + 1, gap.end)
        if span.start <= start < span.end and (mark_stop or not gaps.ends_recording(span.stream, gap)):
            starts.append(start)
    return np.array(sorted(starts), np.int64)


def span_steps(
    index: ArchiveIndex,
    sources: Sources,
    span: SourceSpan,
    depth: int,
    more_columns: tuple[str, ...],
    *,
    mark_stop: bool = False,
) -> Iterator[Steps]:
    """A step for the opening and for each frame, and an unknown one at the start of each gap."""
    follower = BookFollower(depth)
    gaps = sources.gaps.of(span.stream)
    starts = gap_starts(sources.gaps, span, mark_stop=mark_stop)
    width = array_book.width(index.number_type)
    for frames in frames_from_opening(
        index, sources.name.exchange, span.stream, span.start, span.end, more_columns
    ):
        for steps in follower.follow(frames):
            if gaps:
                steps.forget(overlaps(gaps, steps.snapshot_at, steps.ts))
            due, starts = np.split(starts, [np.searchsorted(starts, steps.ts[-1], "right")])
            if len(due):
                steps = Steps.joined([Steps.unknown(due, depth, width), steps])
                steps = steps.take(np.argsort(steps.ts, kind="stable"))
            yield steps
    yield Steps.unknown(starts, depth, width)


def _table(steps: Steps, name: InstrumentName | None) -> pa.Table:
    columns: dict[str, Array] = {"ts": pa.array(steps.ts, TIMESTAMP)}
    if name:
        columns |= {column: pa.repeat(word, len(steps)) for column, word in name._asdict().items()}
    columns["is_known"] = pa.array(steps.is_known)
    for rank in range(steps.best.shape[2]):
        for side, word in ((BID, "bid"), (ASK, "ask")):
            columns[f"{word}_price_{rank}"], columns[f"{word}_size_{rank}"] = steps.level_columns(side, rank)
    return pa.table(columns)
