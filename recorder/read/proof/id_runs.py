"""Runs of consecutive trade ids. They take rows in any order, and need memory only for the breaks."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recorder.arrays.types import Indices
from recorder.base.spans import Span
from recorder.base.times import SECOND
from recorder.venues.trade_ids import NO_ID, IdRanges

_OUT_OF_ORDER = 10 * SECOND  # a lower id that comes later than this starts a new count


class RowTimes(NamedTuple):
    made: Indices  # by the venue's clock
    # By our clock:
    had_come_by: Indices
    was_newest_at: Indices  # no later trade had come before this


class IdRun(NamedTuple):
    first_id: int
    last_id: int
    first_time: int
    last_time: int
    # By our clock, the time in which no trade can be missing.
    whole_from: int
    whole_until: int

    def spans(self, gap: Span) -> bool:
        return self.whole_from <= gap.start and gap.end <= self.whole_until

    def joined(self, other: "IdRun") -> "IdRun":
        return IdRun(
            min(self.first_id, other.first_id),
            max(self.last_id, other.last_id),
            min(self.first_time, other.first_time),
            max(self.last_time, other.last_time),
            min(self.whole_from, other.whole_from),
            max(self.whole_until, other.whole_until),
        )


class IdHole(NamedTuple):
    first_id: int
    last_id: int
    start: int  # the times of the trades before and after it
    end: int

    @property
    def size(self) -> int:
        return self.last_id - self.first_id + 1


class IdRuns:
    def __init__(self) -> None:
        self._runs: list[IdRun] = []

    def add(self, ids: IdRanges, times: RowTimes) -> None:
        first, last = ids
        order = np.arange(len(first))
        if not (first[1:] == last[:-1] + 1).all():
            order = np.lexsort((first, times.made))
        order = order[last[order] != NO_ID]
        if not len(order):
            return
        first = first[order]
        last = last[order]
        starts = np.flatnonzero(np.append(True, first[1:] != last[:-1] + 1))
        self._runs += map(
            IdRun,
            first[starts].tolist(),
            np.maximum.reduceat(last, starts).tolist(),
            np.minimum.reduceat(times.made[order], starts).tolist(),
            np.maximum.reduceat(times.made[order], starts).tolist(),
            np.minimum.reduceat(times.had_come_by[order], starts).tolist(),
            np.maximum.reduceat(times.was_newest_at[order], starts).tolist(),
        )

    def counts(self) -> list[list[IdRun]]:
        """The longest runs there are, by id. There is a list for each time that the count began anew."""
        counts: list[list[IdRun]] = []
        highest: list[IdRun] = []  # of each count
        for run in sorted(self._runs, key=lambda run: (run.first_time, run.first_id)):
            if len(counts) > 1 and _goes_on_from(run, highest[-2], highest[-1]):
                counts.pop()  # it was only an id used twice
                highest.pop()
            if not counts or _starts_anew(run, highest[-1]):
                counts.append([])
                highest.append(run)
            counts[-1].append(run)
            highest[-1] = max(highest[-1], run, key=lambda run: run.last_id)
        return [_joined(runs) for runs in counts]

    def runs(self) -> list[IdRun]:
        return [run for count in self.counts() for run in count]

    def holes(self) -> Iterator[IdHole]:
        for count in self.counts():
            for before, after in pairwise(count):
                start, end = sorted((before.last_time, after.first_time))
                yield IdHole(before.last_id + 1, after.first_id - 1, start, end)


def _starts_anew(run: IdRun, highest: IdRun) -> bool:
    return run.first_id <= highest.last_id and run.first_time > highest.last_time + _OUT_OF_ORDER


def _goes_on_from(run: IdRun, old_highest: IdRun, new_highest: IdRun) -> bool:
    return run.first_id == old_highest.last_id + 1 and run.first_id != new_highest.last_id + 1


def _joined(runs: list[IdRun]) -> list[IdRun]:
    result: list[IdRun] = []
    for run in sorted(runs):
        if result and run.first_id <= result[-1].last_id + 1:
            result[-1] = result[-1].joined(run)
        else:
            result.append(run)
    return result
