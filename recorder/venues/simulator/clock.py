"""The simulator's time and rate limits. Both run on Trio's clock, so a mock clock drives them."""

from collections import deque

import trio


class SimulatedClock:
    """The wall time at the start, plus the Trio time that has passed since."""

    def __init__(self, start_ns: int) -> None:
        self._start_ns = start_ns
        self._origin = trio.current_time()

    def ns(self) -> int:
        return self._start_ns + round((trio.current_time() - self._origin) * 1e9)

    def ms(self) -> int:
        return self.ns() // 1_000_000


class RateLimit:
    """At most `count` events in any `seconds`: a sliding window, the strictest reading of a limit."""

    def __init__(self, count: int, seconds: float) -> None:
        self._times: deque[float] = deque(maxlen=count)
        # Float rounding must not fail a client that paces itself exactly on the limit.
        self._seconds = seconds - 1e-6

    def admit(self) -> bool:
        now = trio.current_time()
        if len(self._times) == self._times.maxlen and now - self._times[0] < self._seconds:
            return False
        self._times.append(now)
        return True
