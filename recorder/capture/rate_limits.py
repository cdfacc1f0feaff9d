"""Keeps to a venue's rates, and spaces out retries."""

import math
import random
from collections import deque

import trio

from recorder.venues.protocol import Rate


class RateLimiter:
    """At most `rate.times` in any `rate.seconds`; waiters are served in turn."""

    def __init__(self, rate: Rate) -> None:
        self._rate = rate
        self._used: deque[float] = deque(maxlen=rate.times)
        self._turn = trio.StrictFIFOLock()
        self._paused_until = -math.inf

    def delay(self, cost: int = 1) -> float:
        excess = len(self._used) + min(cost, self._rate.times) - self._rate.times
        free_at = self._used[excess - 1] + self._rate.seconds if excess > 0 else -math.inf
        return max(0, max(free_at, self._paused_until) - trio.current_time())

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, trio.current_time() + seconds)

    async def take(self, cost: int = 1) -> None:
        async with self._turn:
            while (delay := self.delay(cost)) > 1e-6:
                await trio.sleep(delay)
            self._used.extend([trio.current_time()] * cost)

    def count_from_now(self) -> None:
        """The venue counts by arrival, and what is still in the window may only just have arrived."""
        now = trio.current_time()
        for at, used in enumerate(list(self._used)):
            if used > now - self._rate.seconds:
                self._used[at] = now


class Backoff:
    """Exponential, with jitter so that connections which fell together do not return together."""

    HEALTHY = 10  # seconds of service after which a connection starts afresh
    USEFUL = 1  # and after which its loss at least does not lengthen the wait

    def __init__(self, first: float = 0.25, longest: float = 30) -> None:
        self._first, self._longest = first, longest
        self._step = first

    def next(self, served: float = 0) -> float:
        """The wait after a failure that followed `served` seconds of service."""
        if served >= self.HEALTHY:
            self._step = self._first
        delay = self._step * random.uniform(0.5, 1)
        if served < self.USEFUL:
            self._step = min(self._step * 2, self._longest)
        return delay
