"""A plain book that keeps each level's text as the venue wrote it."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import TypeAlias

from recorder.book.plain_book import Side

WireSide: TypeAlias = Iterable[Sequence[str | float]] | Mapping[str, str | float] | None
TextLevel: TypeAlias = tuple[str, str]
_Level: TypeAlias = tuple[float, float, str, str]  # the price and size, and then their texts

CHECKSUM_LEVELS = 25


def pairs(side: WireSide) -> list[TextLevel]:
    levels = side.items() if isinstance(side, Mapping) else side or ()
    return [(str(level[0]), str(level[1])) for level in levels]


def _parsed(side: WireSide) -> list[_Level]:
    return [(float(price), float(size), price, size) for price, size in pairs(side)]


def _texts(side: Side[_Level], count: int | None) -> list[TextLevel]:
    return [(price, size) for _, _, price, size in side.levels[:count]]


class RawBook:
    def __init__(self, bids: WireSide = None, asks: WireSide = None) -> None:
        self._bids: Side[_Level] = Side([], is_bid=True)
        self._asks: Side[_Level] = Side([], is_bid=False)
        self.update(bids, asks)

    def update(self, bids: WireSide, asks: WireSide) -> None:
        self._bids.apply(_parsed(bids))
        self._asks.apply(_parsed(asks))

    def best(self, count: int | None = None) -> tuple[list[TextLevel], list[TextLevel]]:
        return _texts(self._bids, count), _texts(self._asks, count)

    def checksum(self) -> int:
        """Signed CRC-32 of the best levels, bids and asks in turn. It covers their text as sent."""
        levels = chain.from_iterable(zip_longest(*self.best(CHECKSUM_LEVELS), fillvalue=()))
        crc = zlib.crc32(":".join(chain.from_iterable(levels)).encode())
        return crc - 2**32 if crc >= 2**31 else crc
