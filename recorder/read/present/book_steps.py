"""A book's best levels after chosen frames, which are its *steps*."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from recorder.arrays.groups import runs
from recorder.arrays.types import Array, Flags, Floats, Indices
from recorder.base.errors import UsageError
from recorder.book import array_book
from recorder.book.array_book import KEY, SIZE, Levels
from recorder.book.best_levels import ASK, BID, are_crossed, best_after_updates, best_of_snapshots
from recorder.book.edges import Reach
from recorder.read.present.book_frames import BookFrames
from recorder.read.present.book_state import BookState

MOST_DEPTH = 100_000
_MOST_STEPS = 4096  # at once
_MOST_BEST_LEVELS = 2**18  # a side, at once


def require_depth(depth: int) -> None:
    if not 1 <= depth <= MOST_DEPTH:
        raise UsageError(f"the depth must be from 1 to {MOST_DEPTH:,} levels, and is {depth:,}")


@dataclass
class Steps:
    """Each field has a row per step."""

    frame: Indices
    ts: Indices
    event: Indices
    is_known: Flags  # as far as the frames show; a gap may still say otherwise
    snapshot_at: Indices
    reach: Floats  # as in `Reach`
    best: Levels  # as in `book.best_levels`; all 0 where it is not known

    def __len__(self) -> int:
        return len(self.ts)

    @classmethod
    def unknown(cls, ts: Indices, count: int, width: int) -> Self:
        steps = len(ts)
        return cls(
            frame=np.zeros(steps, np.int64),
            ts=ts,
            event=np.zeros(steps, np.int64),
            is_known=np.zeros(steps, bool),
            snapshot_at=np.zeros(steps, np.int64),
            reach=np.full((steps, 2), np.inf),
            best=np.zeros((steps, 2, count, width)),
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, steps: Indices) -> Self:
        return type(self)(*(getattr(self, field.name).take(steps, axis=0) for field in fields(self)))

    def forget(self, is_unknown: Flags) -> None:
        self.is_known &= ~is_unknown
        self.best[is_unknown] = 0

    def is_unvouched(self) -> Flags:
        """By step, side and rank: whether the venue may have a better level there than the one shown."""
        reach = self.reach[:, :, np.newaxis]
        is_missing = self.best[..., SIZE] == 0
        is_unvouched: Flags = (reach < np.inf) & (is_missing | (self.best[..., KEY] > reach))
        return is_unvouched

    def hide_beyond_reach(self, *, needs_both_sides: bool) -> None:
        if (self.reach < np.inf).any():
            is_unvouched = self.is_unvouched()
            self.best[is_unvouched] = 0
            if needs_both_sides:
                self.forget(is_unvouched[:, BID, 0] | is_unvouched[:, ASK, 0])

    def level_columns(self, side: int, rank: int) -> tuple[Array, Array]:
        """Prices and sizes; null where the book has no such level."""
        rows = self.best[:, side, rank]
        return array_book.from_levels(rows, rows[:, SIZE] == 0)


class ChangeFilter:
    """Tells which steps differ from the one before, across successive calls."""

    def __init__(self) -> None:
        self._is_known = False
        self._best: Levels | None = None

    def changes(self, steps: Steps) -> Flags:
        """A book starts out unknown."""
        if not len(steps):
            return np.zeros(0, bool)
        values = steps.best.reshape(len(steps), -1).view(np.int64)
        is_changed = np.empty(len(steps), bool)
        is_changed[1:] = (values[1:] != values[:-1]).any(axis=1) | (steps.is_known[1:] != steps.is_known[:-1])
        is_changed[0] = steps.is_known[0] != self._is_known or (
            self._best is not None and steps.best[0].tobytes() != self._best.tobytes()
        )
        self._is_known = bool(steps.is_known[-1])
        self._best = steps.best[-1].copy()
        return is_changed


class BookFollower:
    """Takes one book through successive frames, and shows its best `count` levels at each step."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._book = BookState()

    def follow(self, frames: BookFrames, step_frames: Indices | None = None) -> Iterator[Steps]:
        """`step_frames` ascend, and end with the last frame. By default every frame is a step."""
        if step_frames is None:
            step_frames = np.arange(len(frames))
        at_once = max(1, min(_MOST_STEPS, _MOST_BEST_LEVELS // self._count))
        start = 0
        for first in range(0, len(step_frames), at_once):
            own = step_frames[first : first + at_once]
            yield self._steps(frames, start, own)
            start = int(own[-1]) + 1

    def _steps(self, frames: BookFrames, start: int, step_frames: Indices) -> Steps:
        steps = Steps.unknown(frames.ts[step_frames], self._count, frames.levels.shape[1])
        steps.frame = step_frames
        steps.event = frames.event[step_frames]
        span = slice(start, step_frames[-1] + 1)
        for run_start, run_stop in runs(frames.is_snapshot[span], frames.in_gap[span]):
            first = start + run_start
            stop = start + run_stop
            own = slice(*np.searchsorted(step_frames, [first, stop]).tolist())
            if frames.in_gap[first] or frames.opens_crossed or own.start == own.stop:
                self._book.apply(frames, first, stop)
            elif frames.is_snapshot[first]:
                self._show_snapshots(frames, steps, own)
                self._book.apply(frames, first, stop)
            elif self._book.levels is not None:
                self._show_updates(frames, first, steps, own)
                self._book.apply(frames, int(step_frames[own.stop - 1]) + 1, stop)
        return steps

    def _show_snapshots(self, frames: BookFrames, steps: Steps, own: slice) -> None:
        bounds, levels = frames.levels_of(steps.frame[own])
        steps.best[own] = best_of_snapshots(levels, bounds, self._count)
        steps.is_known[own] = True
        steps.snapshot_at[own] = steps.ts[own]
        if frames.edges:
            steps.reach[own] = [Reach.of(frames.edges[frame]) for frame in steps.frame[own].tolist()]

    def _show_updates(self, frames: BookFrames, first: int, steps: Steps, own: slice) -> None:
        book = self._book
        assert book.levels is not None
        bounds = frames.bounds[np.concatenate(([first], steps.frame[own] + 1))]
        best, book.levels = best_after_updates(book.levels, frames.levels, bounds, self._count)
        is_crossed = are_crossed(best)  # an earlier release's roll missed those that were over soon
        best[is_crossed] = 0
        steps.best[own] = best
        steps.is_known[own] = ~is_crossed
        steps.snapshot_at[own] = book.snapshot_at
        steps.reach[own] = book.reach
