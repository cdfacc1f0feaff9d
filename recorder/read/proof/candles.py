"""Compares the venue's final candles with the totals of our trades."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import run_starts
from recorder.arrays.types import Flags, Floats, Indices
from recorder.base.times import MINUTE, SECOND
from recorder.venues.trade_ids import IdRanges

COLUMNS = (
    *("ts_recv", "interval", "ts_open", "open", "high", "low", "volume", "quote_volume", "contracts"),
    *("is_closed", "trade_count", "first_trade_id", "last_trade_id"),
)
_SETTLED = SECOND  # an update that is received this long after its bar closed is final
_SAME = 1e-9  # the relative error of a sum of floats


class Totals(NamedTuple):
    """Each field has an entry for each stretch of time, in order."""

    start: Indices
    trades: Indices
    volume: Floats
    high: Floats
    low: Floats
    first_id: Indices
    last_id: Indices

    def summed(self, keys: Indices) -> "Totals":
        """Entries with the same key become one, which starts at that key."""
        order = np.argsort(keys, kind="stable")
        starts = run_starts(keys[order])
        return Totals(
            keys[order][starts],
            np.add.reduceat(self.trades[order], starts),
            np.add.reduceat(self.volume[order], starts),
            np.maximum.reduceat(self.high[order], starts),
            np.minimum.reduceat(self.low[order], starts),
            np.minimum.reduceat(self.first_id[order], starts),
            np.maximum.reduceat(self.last_id[order], starts),
        )


class Comparison(NamedTuple):
    """One candle beside our trades."""

    start: int
    end: int
    agrees: bool
    difference: str
    first_id: int  # of its trades, or 0 where the candle does not say
    last_id: int
    has_same_ends: bool  # our first and last trades of that time have those ids
    missing: int  # trades, where it counts them
    is_final: bool  # otherwise it is the last update that came, and a gap may have hidden later ones


def last_updates(candles: pa.Table) -> pa.Table:
    """Of one stream's candles, each bar's last, in order."""
    opens = integers(candles, "ts_open")
    order = np.lexsort((integers(candles, "ts_recv"), integers(candles, "is_closed"), opens))
    is_last = np.append(opens[order][1:] != opens[order][:-1], True)
    return candles.take(order[is_last])


class CandleCheck:
    """Takes one stream's trades in any order."""

    def __init__(self, candles: pa.Table, length: int) -> None:
        self._candles = candles
        self._length = length
        self._step = min(length, MINUTE)
        self._totals: list[Totals] = []

    def add(self, times: Indices, price: Floats, size: Floats, fills: IdRanges) -> None:
        counts = fills.last - fills.first + 1
        self._totals.append(
            Totals(times, counts, size, price, price, *fills).summed(times - times % self._step)
        )

    def compare(self, start: int, end: int) -> Iterator[Comparison]:
        """The bars that lie in [start, end), and are over."""
        opens = integers(self._candles, "ts_open")
        closes = opens + self._length
        is_final = integers(self._candles, "is_closed") != 0
        is_final |= integers(self._candles, "ts_recv") >= closes + _SETTLED
        is_over = is_final | (opens < opens[-1])
        rows = np.flatnonzero(is_over & (opens >= start) & (closes <= end))
        if not len(rows):
            return
        candles = self._candles.take(rows)
        ours = self._totals_of(opens[rows])
        counts = integers(candles, "trade_count")
        first_ids = np.maximum(integers(candles, "first_trade_id"), 0)
        last_ids = np.maximum(integers(candles, "last_trade_id"), 0)
        high = floats(candles, "high")
        low = floats(candles, "low")
        volumes = _volumes(candles)
        has_volume = np.asarray(np.isclose(volumes, ours.volume, rtol=_SAME, atol=0).any(axis=0))
        has_count = (counts == 0) | (counts == ours.trades)
        has_range = (ours.trades == 0) | self._has_range(candles, ours, high, low)
        agrees = has_volume & has_count & has_range
        for at, row in enumerate(rows.tolist()):
            difference = ""
            if not has_count[at]:
                difference = f"{counts[at]:,} trades beside our {ours.trades[at]:,}"
            elif not has_volume[at]:
                difference = f"a volume of {volumes[0, at]:.12g} beside our {ours.volume[at]:.12g}"
            elif not has_range[at]:
                difference = f"prices of {low[at]:.12g} to {high[at]:.12g} beside our "
                difference += f"{ours.low[at]:.12g} to {ours.high[at]:.12g}"
            yield Comparison(
                start=int(opens[row]),
                end=int(closes[row]),
                agrees=bool(agrees[at]),
                difference=difference,
                first_id=int(first_ids[at]),
                last_id=int(last_ids[at]),
                has_same_ends=bool(first_ids[at] == ours.first_id[at] and last_ids[at] == ours.last_id[at]),
                missing=max(0, int(counts[at] - ours.trades[at])),
                is_final=bool(is_final[row]),
            )

    def _has_range(self, candles: pa.Table, ours: Totals, high: Floats, low: Floats) -> Flags:
        """Some venues open a bar at the close before, which can then be its high or its low."""
        opening = floats(candles, "open")
        has_high = np.isclose(high, ours.high, rtol=_SAME, atol=0) | ((high == opening) & (high > ours.high))
        has_low = np.isclose(low, ours.low, rtol=_SAME, atol=0) | ((low == opening) & (low < ours.low))
        has_both: Flags = has_high & has_low
        return has_both

    def _totals_of(self, opens: Indices) -> Totals:
        """With zeros for a bar in which we have no trade."""
        count = len(opens)
        zeros = np.zeros(count, np.int64)
        lowest = np.full(count, np.iinfo(np.int64).max)
        empty = Totals(opens, zeros, np.zeros(count), np.zeros(count), np.full(count, np.inf), lowest, zeros)
        totals = Totals._make(map(np.concatenate, zip(empty, *self._totals, strict=True)))
        bar = np.searchsorted(opens, totals.start, "right") - 1
        is_inside = (bar >= 0) & (totals.start < opens[bar] + self._length)
        return Totals._make(values[is_inside] for values in totals).summed(opens[bar[is_inside]])


def _volumes(candles: pa.Table) -> Floats:
    """A row for each unit in which trades may be sized. NaN where the candle lacks that one."""
    names = [name for name in ("contracts", "volume", "quote_volume") if name in candles.column_names]
    known = [name for name in names if candles[name].null_count < len(candles)] or ["volume"]
    return np.array([candles[name].cast(pa.float64()).to_numpy() for name in known])
