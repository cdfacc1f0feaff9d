"""A span of time in a fixed number of steps, and round values to label an axis with."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recorder.arrays.types import Floats, Indices
from recorder.base.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND, show_time

STEPS = 240
_MOST_TIME_TICKS = 8
_TICK_LENGTHS = (
    *(count * MILLISECOND for count in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(count * SECOND for count in (1, 2, 5, 10, 30)),
    *(count * MINUTE for count in (1, 2, 5, 10, 30)),
    *(count * HOUR for count in (1, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 7, 14, 30, 60, 90, 365, 3650, 36500)),
)
# Which part of `2026-12-20 12:00:00.000` to show, for ticks at least so far apart.
_SHOWN_PARTS = (
    (DAY, slice(0, 10)),
    (6 * HOUR, slice(5, 16)),
    (MINUTE, slice(11, 16)),
    (SECOND, slice(11, 19)),
    (0, slice(14, 23)),
)


class Tick(NamedTuple):
    place: float  # on the axis's own scale
    label: str


@dataclass(frozen=True)
class TimeAxis:
    """The time [start, end)."""

    start: int
    end: int

    @property
    def step(self) -> int:
        return -((self.start - self.end) // STEPS)

    def steps_of(self, ts: Indices) -> Indices:
        return (ts - self.start) // self.step

    def step_ends(self) -> Indices:
        """The last instant of each step."""
        return np.minimum(self.start + (np.arange(STEPS) + 1) * self.step, self.end) - 1

    def evened_out(self, values: Floats) -> Floats:
        """For each step, the mean over about a second around it, so that bursts do not hide a rate."""
        window = np.ones(min(SECOND // self.step + 1, STEPS // 8))
        return np.convolve(values, window, "same") / np.convolve(np.ones(STEPS), window, "same")

    def share(self, ts: int) -> float:
        return min(max((ts - self.start) / (self.end - self.start), 0), 1)

    def ticks(self) -> list[Tick]:
        length = next(own for own in _TICK_LENGTHS if (self.end - self.start) / own <= _MOST_TIME_TICKS)
        shown = next(part for least, part in _SHOWN_PARTS if length >= least)
        room_for_a_label = (self.end - self.start) // 14
        times = range(self.start + -self.start % length, self.end - room_for_a_label, length)
        return [Tick(self.share(ts), show_time(ts)[shown]) for ts in times]


def round_ticks(low: float, high: float, most: int = 5) -> list[Tick]:
    least_step = (high - low) / most
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(count * power for count in (1, 2, 5, 10) if count * power >= least_step)
    places = max(0, -math.floor(math.log10(step) + 1e-9))
    counts = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [Tick(count * step, f"{count * step:,.{places}f}") for count in counts]
