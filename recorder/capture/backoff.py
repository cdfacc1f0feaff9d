"""Spaces out retries."""

import random


class Backoff:
    """Exponential, with jitter so that connections which fell together do not return together."""

    HEALTHY = 10  # seconds of service after which a connection starts afresh
    USEFUL = 1  # and after which its loss at least does not lengthen the wait

    def __init__(self, first: float = 0.25, longest: float = 30) -> None:
        self._first = first
        self._longest = longest
        self._step = first

    def next(self, served: float = 0) -> float:
        """The wait after a failure that followed `served` seconds of service."""
        if served >= self.HEALTHY:
            self.reset()
        delay = self._step * random.uniform(0.5, 1)
        if served < self.USEFUL:
            self._step = min(self._step * 2, self._longest)
        return delay

    def reset(self) -> None:
        self._step = self._first
