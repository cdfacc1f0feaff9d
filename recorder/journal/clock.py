"""Receive times that rise strictly, whatever the wall clock does."""

from collections.abc import Callable
from time import monotonic_ns, time_ns

from recorder.base.times import SECOND


class Clock:
    """The wall clock, except that after a step back it runs at half speed until the wall catches up.

    Standing still instead would squeeze everything received meanwhile into a few microseconds.
    """

    def __init__(
        self, floor: int = 0, wall: Callable[[], int] = time_ns, steady: Callable[[], int] = monotonic_ns
    ) -> None:
        self._wall = wall
        self._steady = steady
        self._at = steady()
        self._last = floor
        # A floor in the future means that the clock went back while the recorder was down.
        self._offset = max(wall(), floor) - self._at

    def now(self) -> int:
        wall = self._wall()
        at = self._steady()
        self._last = wall if wall > self._last else self._last + (at - self._at) // 2
        self._at = at
        return self._last

    def step(self) -> int:
        """How far the wall clock jumped since the last call, if by a second or more."""
        before = self._steady()
        wall = self._wall()
        after = self._steady()
        if after - before > SECOND // 10:  # descheduled between the readings
            return 0
        offset = wall - after
        step = offset - self._offset
        self._offset = offset
        return step if abs(step) >= SECOND else 0
