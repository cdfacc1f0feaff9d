"""Counts each fill once where a symbol has both single fills and aggregates that sum them up.

An aggregate stands only where none of its fills is there, so it can still fill a hole in the other series.
"""

import numpy as np
import pyarrow as pa

from recorder.arrays.types import Flags, Indices
from recorder.base.times import SECOND
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_instrument, codes
from recorder.read.select import Selection
from recorder.venues import trade_ids, venue_of
from recorder.venues.trade_ids import numeric_ids

# What tells an aggregate's fills: the first and the last id, or how many end at its own id.
ID_COLUMNS = ("channel", "trade_id", "first_trade_id", "last_trade_id", "fill_count")
_FURTHEST_APART = 10 * SECOND  # that an aggregate and its fills arrive


def with_nearby_fills(selection: Selection) -> Selection:
    """A wider span, since an aggregate just inside the selection's may sum up fills just outside it."""
    return selection.during(selection.start - _FURTHEST_APART, selection.end + _FURTHEST_APART)


def has_aggregates(index: ArchiveIndex, selection: Selection) -> bool:
    extents = index.extents(selection, ["trades"])
    return any(venue_of(exchange).aggregates_trades(extent.stream.channel) for exchange, extent in extents)


def fill_ids(exchange: str, trades: pa.Table) -> Indices:
    """Of one symbol's single fills, in order."""
    return np.sort(numeric_ids(trades)[~_is_aggregate(exchange, trades)])


def sums_up(exchange: str, trades: pa.Table, fills: Indices) -> Flags:
    """For each trade of one symbol, whether it is an aggregate of any of those fills."""
    first, last = trade_ids.fill_ids(trades)
    is_there = np.searchsorted(fills, first) < np.searchsorted(fills, last, "right")
    return _is_aggregate(exchange, trades) & is_there


def counted_once(trades: pa.Table) -> pa.Table:
    repeats = repeats_fills(trades)
    return trades.filter(~repeats) if repeats.any() else trades


def repeats_fills(trades: pa.Table) -> Flags:
    """For each trade, whether it is an aggregate of any fill that is there too."""
    repeats = np.zeros(len(trades), np.bool_)
    for name, rows in by_instrument(trades):
        if _is_aggregate(name.exchange, trades.select(["channel"]).take(rows)).any():
            own = trades.take(rows)
            repeats[rows] = sums_up(name.exchange, own, fill_ids(name.exchange, own))
    return repeats


def _is_aggregate(exchange: str, trades: pa.Table) -> Flags:
    numbers, words = codes(trades["channel"])
    found: Flags = np.array([venue_of(exchange).aggregates_trades(word or "") for word in words])[numbers]
    return found
