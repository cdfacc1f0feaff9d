"""A replay's events one at a time, for `for` and for `async for`."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Self, TypedDict

from recorder.read.present.events import Event
from recorder.read.select import Names


class ReplayOptions(TypedDict, total=False):
    table: Names
    market: Names
    channel: Names
    kind: Names
    speed: float | None
    follow: bool
    depth: int | None
    beyond_reach: bool
    losses: bool


class Events(chain[Event]):
    """A `chain`, since that hands out an event with no Python code. `batches` is what is left to chain."""

    batches: Iterator[Sequence[Event]]

    @classmethod
    def of(cls, batches: Iterator[Sequence[Event]]) -> "Events":
        events = cls.from_iterable(batches)
        assert isinstance(events, Events)
        events.batches = batches
        return events


class AsyncEvents:
    """An idle replay gives empty batches, so no thread is kept for long. A cancelled wait loses no event."""

    def __init__(self, start: Callable[[], Iterator[Event]]) -> None:
        self._start = start
        self._batches: Iterator[Sequence[Event]] | None = None
        self._ready: deque[Event] = deque()
        self._has_ended = False
        self._failure: Exception | None = None  # kept, since the wait that met it may have been cancelled
        self._fetching = threading.Lock()  # a thread goes on when its wait is cancelled

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._ready:
            if self._failure:
                raise self._failure
            if self._has_ended:
                raise StopAsyncIteration
            await _in_thread(self._fetch)
        return self._ready.popleft()

    def _fetch(self) -> None:
        with self._fetching:
            try:
                batch = self._next_batch()
            except Exception as error:
                self._failure = error
            else:
                self._ready += batch or ()
                self._has_ended = batch is None

    def _next_batch(self) -> Sequence[Event] | None:
        if self._batches is None:
            events = self._start()
            assert isinstance(events, Events)
            self._batches = events.batches
        return next(self._batches, None)


async def _in_thread(work: Callable[[], None]) -> None:
    trio = sys.modules.get("trio")  # a program that runs under Trio has imported it
    if trio and trio.lowlevel.in_trio_task():
        await trio.to_thread.run_sync(work)
    else:
        import asyncio

        await asyncio.to_thread(work)
