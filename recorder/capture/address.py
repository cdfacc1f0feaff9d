"""A venue's caps on one address: open sockets, attempts to open them, and REST requests."""

import fcntl
import hashlib
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio

from recorder.base import durable
from recorder.base.egress import Egress
from recorder.capture.rate_limits import RateLimiter
from recorder.venues.protocol import Endpoint, Rate, Venue

_UNLIMITED = 10**6
_POLL_SECONDS = 0.5


class AddressLimits:
    """Shards may share an address. Each takes its share of the rates, and they count their sockets together
    by locking a byte each in one file of their data directory, which the kernel frees if a shard dies.
    """

    def __init__(self, venue: Venue, egress: Egress, shards: int = 1, root: Path | None = None) -> None:
        self.connects = RateLimiter(_share(venue.limits.connects, shards))
        self.waiting = 0  # connections for which no socket is free
        self._venue = venue
        self._shards = shards
        self._limiters: dict[tuple[str, str], RateLimiter] = {}  # by the venue's budget, and our use of it
        self._cap = venue.limits.connections or _UNLIMITED
        self._held: set[int] = set()
        self._file: int | None = None
        if root and shards > 1 and venue.limits.connections:
            name = hashlib.sha256(repr(egress).encode()).hexdigest()[:8]
            durable.make_folder(root / "run")
            self._file = os.open(root / "run" / f"sockets-{venue.name}-{name}", os.O_RDWR | os.O_CREAT, 0o640)

    def rest(self, endpoint: Endpoint) -> RateLimiter:
        """Every request passes this one."""
        return self._limiter(endpoint, "all", 1)

    def refreshes(self, endpoint: Endpoint) -> RateLimiter:
        """Deep snapshots and later ones pass this one too, which leaves half for books that have none."""
        return self._limiter(endpoint, "refreshes", 2)

    def polls(self, endpoint: Endpoint) -> RateLimiter:
        """Polls pass this one too, and so get a quarter at most."""
        return self._limiter(endpoint, "polls", 4)

    def _limiter(self, endpoint: Endpoint, use: str, parts: int) -> RateLimiter:
        name, rate = self._venue.rest_budget(endpoint)
        if (name, use) not in self._limiters:
            self._limiters[name, use] = RateLimiter(_share(rate, self._shards * parts))
        return self._limiters[name, use]

    @property
    def is_full(self) -> bool:
        number = self._claim()
        if number is not None:
            self._release(number)
        return number is None

    @asynccontextmanager
    async def socket(self) -> AsyncIterator[None]:
        """Waits until one more socket may be opened, and counts it while the block runs."""
        self.waiting += 1
        try:
            while (number := self._claim()) is None:
                await trio.sleep(_POLL_SECONDS)
        finally:
            self.waiting -= 1
        try:
            await self.connects.take()
            yield
        finally:
            self._release(number)

    def _claim(self) -> int | None:
        for number in range(self._cap):
            if number in self._held:
                continue
            with suppress(BlockingIOError, PermissionError):
                if self._file is not None:
                    fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, number)
                self._held.add(number)
                return number
        return None

    def _release(self, number: int) -> None:
        self._held.remove(number)
        if self._file is not None:
            fcntl.lockf(self._file, fcntl.LOCK_UN, 1, number)


def _share(rate: Rate, parts: int) -> Rate:
    """Where a part would be less than one, it is one in a longer time."""
    return Rate(max(1, rate.times // parts), rate.seconds * max(1, parts / rate.times))
