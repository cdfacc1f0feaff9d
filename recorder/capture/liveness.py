"""Tells a stream that has gone mute from a market that is quiet, by each stream's own past."""

from collections.abc import Iterable
from dataclasses import dataclass

_BUSY_INTERVAL = 2  # seconds between frames, on average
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

    def tick(self, elapsed: float, previous_tick: int) -> None:
        self.silent += elapsed
        if self.frames != self._counted:
            self._ticks += 1
            self._interval += (self.silent - self._interval) / min(self._ticks, 20)
            self.excuse()
            self._counted, self.heard = self.frames, previous_tick

    def excuse(self) -> None:
        """Accept the present silence as something that this stream does."""
        self._longest, self.silent = max(self._longest * 0.9999, self.silent), 0

    @property
    def is_busy(self) -> bool:
        return self.frames >= _BUSY_FRAMES and self._ticks >= _BUSY_TICKS and self._interval <= _BUSY_INTERVAL

    def is_overdue(self, least: float) -> bool:
        return self.silent > max(least, 3 * self._longest)


def mute_streams(activities: Iterable[Activity], least: float) -> list[Activity]:
    """The busy streams, if every one of them is overdue."""
    busy = [activity for activity in activities if activity.is_busy]
    return busy if all(activity.is_overdue(least) for activity in busy) else []
