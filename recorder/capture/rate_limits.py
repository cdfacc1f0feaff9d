"""Keeps to a venue's rates."""

from collections import deque

import trio

from recorder.venues.protocol import Rate


class RateLimiter:
    """At most `rate.times` in any `rate.seconds`; waiters are served in turn."""

    def __init__(self, rate: Rate) -> None:
        self.rate = rate
        self._used: deque[float] = deque(maxlen=rate.times)  # when each of the latest units was taken
        self._turn = trio.StrictFIFOLock()
        self._paused_until: float | None = None

    def delay(self, cost: int = 1) -> float:
        """Seconds until `cost` can be taken, if nobody else waits."""
        now = trio.current_time()
        free_at = now if self._paused_until is None else self._paused_until
        excess = len(self._used) + min(cost, self.rate.times) - self.rate.times
        if excess > 0:
            free_at = max(free_at, self._used[excess - 1] + self.rate.seconds)
        return max(0, free_at - now)

    def has_room(self, cost: int) -> bool:
        """Whether `cost` can be taken at once, with nobody waiting."""
        return cost <= self.rate.times and not self._turn.locked() and self.delay(cost) == 0

    def pause(self, seconds: float) -> None:
        until = trio.current_time() + seconds
        if self._paused_until is None or until > self._paused_until:
            self._paused_until = until

    async def take(self, cost: int = 1) -> None:
        async with self._turn:
            while (delay := self.delay(cost)) > 1e-6:
                await trio.sleep(delay)
            self._used.extend([trio.current_time()] * cost)

    def count_from_now(self) -> None:
        """The venue counts by arrival, and what is still in the window may only just have arrived."""
        now = trio.current_time()
        for at, used in enumerate(list(self._used)):
            if used > now - self.rate.seconds:
                self._used[at] = now
