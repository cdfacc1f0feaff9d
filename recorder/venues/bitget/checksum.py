"""Bitget's CRC-32 of a book. It covers the levels' text as sent, so it cannot be had from numbers."""

import heapq
import zlib
from itertools import chain, zip_longest

from recorder.venues.raw_book import RawBook

_LEVELS = 25


def checksum(book: RawBook) -> int:
    bids = map(book.bids.__getitem__, heapq.nlargest(_LEVELS, book.bids))
    asks = map(book.asks.__getitem__, heapq.nsmallest(_LEVELS, book.asks))
    levels = chain.from_iterable(zip_longest(bids, asks, fillvalue=()))
    crc = zlib.crc32(":".join(chain.from_iterable(levels)).encode())
    return crc - 2**32 * (crc >= 2**31)
