"""Tells a stream that has gone mute from a market that is quiet, by each stream's own past."""

from collections.abc import Iterable
from dataclasses import dataclass

_BUSY_INTERVAL = 2  # seconds between frames, on average
_FADING = 0.9999  # of the longest silence, each time that one ends
_BUSY_FRAMES, _BUSY_TICKS = 20, 3  # the evidence needed


@dataclass(slots=True)
class Activity:
    """Outlives connections, so that a false alarm teaches patience."""

    frames: int = 0
    silent: float = 0  # seconds since the last frame
    heard: int = 0  # the tick before the one that saw the last frame, in journal time
    _counted: int = 0
    _ticks: int = 0
    _interval: float = 0
    _longest: float = 0

    def tick(self, elapsed: float, previous_tick: int) -> float:
        """Returns `silent`. It runs twice a second for every stream, and so calls nothing."""
        silent = self.silent = self.silent + elapsed
        if self.frames == self._counted:
            return silent
        ticks = self._ticks = self._ticks + 1
        self._interval += (silent - self._interval) / (ticks if ticks < 20 else 20)
        self._longest = silent if silent > self._longest else self._longest * _FADING
        self._counted, self.heard, self.silent = self.frames, previous_tick, 0
        return 0

    def excuse(self) -> None:
        """Accept the present silence as something that this stream does."""
        self._longest, self.silent = max(self._longest * _FADING, self.silent), 0

    @property
    def is_busy(self) -> bool:
        return self.frames >= _BUSY_FRAMES and self._ticks >= _BUSY_TICKS and self._interval <= _BUSY_INTERVAL

    def is_overdue(self, least: float) -> bool:
        return self.silent > max(least, 3 * self._longest)


def mute_streams(activities: Iterable[Activity], least: float) -> list[Activity]:
    """The busy streams, if every one of them is overdue."""
    busy = []
    for activity in activities:
        if activity.is_busy:
            if not activity.is_overdue(least):
                return []
            busy.append(activity)
    return busy
