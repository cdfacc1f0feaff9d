"""Loopback servers that act as the venues, for the demo and for tests.

Neither this package nor a venue's simulated frames import its client or its decoder. They are a second
reading of the protocol, so that a mistake does not get copied into the server that is meant to catch it.
"""

import ssl
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

import trio

from recorder.venues import EXCHANGES, simulator_of
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.venue import SimulatedVenue


class Simulator:
    """Indexed by venue name; iterating gives the venues."""

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        self.clock = clock
        self._venues = {name: simulator_of(name)(settings, clock) for name in EXCHANGES}

    def __getitem__(self, name: str) -> SimulatedVenue:
        return self._venues[name]

    def __iter__(self) -> Iterator[SimulatedVenue]:
        return iter(self._venues.values())

    @property
    def breaches(self) -> list[str]:
        return [breach for venue in self for breach in venue.breaches]

    def pause(self) -> None:
        for venue in self:
            venue.pause()

    def resume(self) -> None:
        for venue in self:
            venue.resume()

    def step(self, n: int = 1) -> None:
        for venue in self:
            venue.step(n)

    async def drain(self) -> None:
        for venue in self:
            await venue.drain()


@asynccontextmanager
async def open_simulator(
    seed: int = 1,
    rate: float = 20.0,
    extra_symbols: int = 0,
    heartbeat_scale: float = 1.0,
    *,
    keep_trades: bool = True,
    keep_books: bool = False,
    start_ns: int | None = None,
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[Simulator]:
    """Serve every venue on free loopback ports until the block ends."""
    settings = SimulatorSettings(seed, rate, extra_symbols, heartbeat_scale, keep_trades, keep_books, tls)
    simulator = Simulator(settings, SimulatedClock(time.time_ns() if start_ns is None else start_ns))
    failure: Exception | None = None
    async with trio.open_nursery() as nursery:
        for venue in simulator:
            await nursery.start(venue.serve)
        try:
            yield simulator
        except Exception as error:
            # Raised outside the nursery, so that the caller's own error is not wrapped in a group.
            failure = error
        nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure
