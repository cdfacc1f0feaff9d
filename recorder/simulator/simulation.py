"""The four venues, running together."""

import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Literal, overload

import trio

from recorder.simulator.bge.protocol import Bge
from recorder.simulator.bingx.protocol import Bingx
from recorder.simulator.bitget.protocol import Bitget
from recorder.simulator.bitopro.protocol import Bitopro
from recorder.simulator.clock import Clock
from recorder.simulator.exchange import Settings
from recorder.simulator.venue import Venue


class Simulator:
    """Indexed by venue name; iterating gives the venues."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.clock = clock
        venues = (
            Bitget(settings, clock),
            Bingx(settings, clock),
            Bitopro(settings, clock),
            Bge(settings, clock),
        )
        self._venues: dict[str, Venue] = {venue.name: venue for venue in venues}

    @overload
    def __getitem__(self, name: Literal["bitget"]) -> Bitget: ...
    @overload
    def __getitem__(self, name: Literal["bingx"]) -> Bingx: ...
    @overload
    def __getitem__(self, name: Literal["bitopro"]) -> Bitopro: ...
    @overload
    def __getitem__(self, name: Literal["bge"]) -> Bge: ...
    @overload
    def __getitem__(self, name: str) -> Venue: ...
    def __getitem__(self, name: str) -> Venue:
        return self._venues[name]

    def __iter__(self) -> Iterator[Venue]:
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
) -> AsyncIterator[Simulator]:
    """Serve all four venues on free loopback ports until the block ends."""
    settings = Settings(seed, rate, extra_symbols, heartbeat_scale, keep_trades, keep_books)
    simulator = Simulator(settings, Clock(time.time_ns() if start_ns is None else start_ns))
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
