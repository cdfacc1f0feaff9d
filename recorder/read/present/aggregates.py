"""Counts each fill once where a symbol has both single fills and aggregates that sum them up.

An aggregate stands only where none of its fills is there, so it can still fill a hole in the other series.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags, Indices
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_instrument, codes
from recorder.read.select import Selection
from recorder.venues import venue_of

# What tells an aggregate's fills: the first and the last id, or how many end at its own id.
ID_COLUMNS = ("channel", "trade_id", "first_trade_id", "last_trade_id", "fill_count")


def has_aggregates(index: ArchiveIndex, selection: Selection) -> bool:
    extents = index.extents(selection, ["trades"])
    return any(venue_of(exchange).aggregates_trades(each.stream.channel) for exchange, each in extents)


def fill_ids(exchange: str, trades: pa.Table) -> Indices:
    """Of one symbol's single fills, in order."""
    return np.sort(_ids(trades)[~_is_aggregate(exchange, trades)])


def sums_up(exchange: str, trades: pa.Table, fills: Indices) -> Flags:
    """For each trade of one symbol, whether it is an aggregate of any of those fills."""
    last, first = integers(trades, "last_trade_id"), integers(trades, "first_trade_id")
    last = np.where(last > 0, last, _ids(trades))
    first = np.where(first > 0, first, last - np.maximum(integers(trades, "fill_count") - 1, 0))
    is_there = np.searchsorted(fills, first) < np.searchsorted(fills, last, "right")
    return _is_aggregate(exchange, trades) & is_there


def counted_once(trades: pa.Table) -> pa.Table:
    repeats = np.zeros(len(trades), np.bool_)
    for (exchange, *_), rows in by_instrument(trades):
        if _is_aggregate(exchange, trades.select(["channel"]).take(rows)).any():
            own = trades.take(rows)
            repeats[rows] = sums_up(exchange, own, fill_ids(exchange, own))
    return trades.filter(~repeats) if repeats.any() else trades


def _is_aggregate(exchange: str, trades: pa.Table) -> Flags:
    numbers, words = codes(trades["channel"])
    found: Flags = np.array([venue_of(exchange).aggregates_trades(word or "") for word in words])[numbers]
    return found


def _ids(trades: pa.Table) -> Indices:
    """0 for an id that is no number."""
    texts = trades["trade_id"].cast(pa.string())
    numeric = pc.if_else(pc.match_substring_regex(texts, r"^\d{1,18}$"), texts, pa.scalar("0"))
    return integers(pa.table([numeric], ["id"]), "id")
