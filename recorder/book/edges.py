"""The reach of an array book, kept as its *edges*: the last vouched level of each side that was cut off."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recorder.arrays.types import Array, Flags, Floats
from recorder.book.array_book import KEY, Levels, are_bids, fold, from_levels, sides
from recorder.book.reach import is_cut_off


class Reach(NamedTuple):
    """The highest key that is vouched for on each side."""

    bid: float = np.inf
    ask: float = np.inf

    @classmethod
    def of(cls, edges: Levels) -> "Reach":
        bid_edge, ask_edge = sides(edges)
        return cls(float(bid_edge[:, KEY].min(initial=np.inf)), float(ask_edge[:, KEY].min(initial=np.inf)))

    def covers(self, keys: Floats) -> Flags:
        return keys <= np.where(np.signbit(keys), self.bid, self.ask)

    def part_of(self, book: Levels) -> Levels:
        """The levels that it covers."""
        bids, asks = sides(book)
        bid_count = np.searchsorted(bids[:, KEY], self.bid, "right")
        ask_count = np.searchsorted(asks[:, KEY], self.ask, "right")
        return np.concatenate((bids[:bid_count], asks[:ask_count]))


def edges_of(snapshot: Levels, limit: int | None) -> Levels:
    """Of a fetched snapshot, sorted best first."""
    bids, asks = sides(snapshot)
    longest = max(len(bids), len(asks))
    cut_off = [side[-1:] for side in (bids, asks) if is_cut_off(len(side), longest, limit)]
    return np.concatenate([snapshot[:0], *cut_off])


def wider_edges(first: Levels, second: Levels) -> Levels:
    """On each side, the edge that lies further out. There is none if either book has the whole side."""
    edges = [first[:0]]
    for one, other in zip(sides(first), sides(second), strict=True):
        if len(one) and len(other):
            edges.append(one if one[0, KEY] >= other[0, KEY] else other)
    return np.concatenate(edges)


def with_current_snapshot(book: Levels, snapshot: Levels, snapshot_reach: Reach) -> Levels:
    """The snapshot is of the same instant as the book, and is believed as far as it reaches."""
    return fold(np.concatenate((book[~snapshot_reach.covers(book[:, KEY])], snapshot)))


def with_older_snapshot(book: Levels, reach: Reach, snapshot: Levels, deleted_keys: Floats) -> Levels:
    """The snapshot adds only the levels beyond the book's reach that no update has touched since."""
    is_news = ~reach.covers(snapshot[:, KEY]) & ~np.isin(snapshot[:, KEY], deleted_keys)
    return fold(np.concatenate((snapshot[is_news], book)))


def has_left_reach(book: Levels, reach: Reach) -> bool:
    """Whether a side that was cut off has no vouched level left, so that its best price is unknown."""
    vouched_bids = are_bids(reach.part_of(book))
    lacks_bid = reach.bid < np.inf and not vouched_bids.any()
    lacks_ask = reach.ask < np.inf and bool(vouched_bids.all())
    return lacks_bid or lacks_ask


def reach_prices(edges: Sequence[Levels]) -> tuple[Array, Array]:
    """For each of several books, the prices of its bid edge and its ask edge. Null for a whole side."""
    rows = np.zeros((2, len(edges), edges[0].shape[1]))
    is_whole = np.ones((2, len(edges)), bool)
    for book, own in enumerate(edges):
        for side, edge in enumerate(sides(own)):
            if len(edge):
                rows[side, book] = edge[0]
                is_whole[side, book] = False
    return from_levels(rows[0], is_whole[0])[0], from_levels(rows[1], is_whole[1])[0]
