"""A book that keeps each level's text as the venue wrote it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

Side: TypeAlias = Iterable[Sequence[Any]] | Mapping[str, Any] | None


def pairs(side: Side) -> list[tuple[str, str]]:
    return [
        (str(level[0]), str(level[1]))
        for level in (side.items() if isinstance(side, Mapping) else side or ())
    ]


class RawBook:
    def __init__(self, bids: Side = None, asks: Side = None) -> None:
        self.bids: dict[float, tuple[str, str]] = {}
        self.asks: dict[float, tuple[str, str]] = {}
        self.update(bids, asks)

    def update(self, bids: Side, asks: Side) -> None:
        for levels, changes in ((self.bids, bids), (self.asks, asks)):
            for level in pairs(changes):
                if float(level[1]):
                    levels[float(level[0])] = level
                else:
                    levels.pop(float(level[0]), None)

    def best(self, count: int | None = None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        bids, asks = sorted(self.bids, reverse=True)[:count], sorted(self.asks)[:count]
        return [self.bids[price] for price in bids], [self.asks[price] for price in asks]
