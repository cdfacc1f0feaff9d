"""A condition variable for Trio that needs no lock, so that callbacks can signal it."""

import math
from collections.abc import Callable

import trio


class Wakeup:
    def __init__(self) -> None:
        self._event = trio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event = trio.Event()

    async def wait(self) -> None:
        await self._event.wait()

    async def until(self, condition: Callable[[], object], patience: float = math.inf) -> None:
        with trio.move_on_after(patience):
            while not condition():
                await self.wait()
