"""How far a connection is behind its venue, from the times that the venue puts in its frames.

A frame's *offset* is our steady clock less the venue's time. Most of that is the difference of the two
clocks, so only its excess over the lowest offset of the last hour is a delay. No step of this host's wall
clock can look like one.
"""

from collections import deque
from statistics import median

LATE_SECONDS = 10
_SAMPLES = 5  # all must be late, since a single frame may carry an old time
_REMEMBERED_MINUTES = 60


class UsualOffset:
    """The lowest offset that a feed's connections have had lately."""

    def __init__(self) -> None:
        self._by_minute: dict[int, float] = {}

    def update(self, offset: float, now: float) -> float:
        minute = int(now // 60)
        if minute not in self._by_minute:
            oldest = minute - _REMEMBERED_MINUTES
            self._by_minute = {past: lowest for past, lowest in self._by_minute.items() if past >= oldest}
        self._by_minute[minute] = min(offset, self._by_minute.get(minute, offset))
        return min(self._by_minute.values())


class Delay:
    """Of one connection. All times are in seconds."""

    def __init__(self, usual: UsualOffset) -> None:
        self.seconds = 0.0
        self.first_sent: float | None = None  # the venue's time in the first sample
        self.last_sent: float | None = None
        self._usual = usual
        self._offsets: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def is_late(self) -> bool:
        return self.seconds > LATE_SECONDS

    def note(self, sent: float, now: float) -> None:
        if sent == self.last_sent:
            return  # a time that stands still is that of the last change, and not of sending
        if self.first_sent is None:
            self.first_sent = sent
        self.last_sent = sent
        self._offsets.append(now - sent)
        if len(self._offsets) == _SAMPLES:
            usual = self._usual.update(median(self._offsets), now)  # one stray time must not lower it
            self.seconds = max(0, min(self._offsets) - usual)

    def seconds_short_of(self, successor: "Delay") -> float:
        """How much of the venue's time lies between this connection's last frame and another's first."""
        if self.last_sent is None or successor.first_sent is None:
            return self.seconds
        return max(0, successor.first_sent - self.last_sent)
