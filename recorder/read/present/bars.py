"""Final candles, and bars made from trades."""

from functools import cache

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Flags, Floats, Indices
from recorder.base.errors import UsageError
from recorder.base.times import DAY, FOREVER, MINUTE, DurationLike, parse_interval, whole_months
from recorder.read.present.aggregates import ID_COLUMNS, counted_once, has_aggregates
from recorder.read.present.gaps import find_gaps, overlaps
from recorder.read.present.outliers import without_outliers
from recorder.read.present.tables import conformed, load_table, schema_of
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, by_instrument, differs, is_word
from recorder.read.select import Selection
from recorder.venues.intervals import standard_interval
from recorder.venues.schema import TIMESTAMP

_BARS = schema_of(
    (pa.string(), INSTRUMENT),
    (TIMESTAMP, ["ts_open", "ts_close"]),
    (pa.float64(), ["open", "high", "low", "close", "volume", "buy_volume", "vwap"]),
    (pa.int64(), ["trades"]),
    (pa.bool_(), ["has_gap"]),
)
_MONDAY = 4 * DAY  # the epoch is a Thursday
_NEARLY = 1 - 1e-12  # sums of floats fall short of a round volume


def final_candles(index: ArchiveIndex, selection: Selection, interval: str | None) -> pa.Table:
    table = load_table(index, "candles", selection, time="ts_open")
    if interval is not None:
        if (standard := standard_interval(interval.strip())) is None:
            raise UsageError(f"{interval!r} is not an interval; write it like 1m, 4h, 1d or 1M")
        table = table.filter(is_word(table["interval"], standard))
    bar = [*INSTRUMENT, "interval", "ts_open"]
    table = table.sort_by([(name, "ascending") for name in (*bar, "ts_recv")])
    return table.filter(np.roll(differs(table, bar), -1))


def trade_bars(
    index: ArchiveIndex,
    selection: Selection,
    every: DurationLike | None,
    ticks: int | None,
    volume: float | None,
) -> tuple[pa.Table, int]:
    """The bars, and the number of trades whose venue time was an outlier."""
    length = None if every is None else parse_interval(every)
    given = [size for size in (length, ticks, volume) if size is not None]
    if len(given) != 1 or not given[0] > 0:
        raise UsageError("give exactly one of every='1m', ticks=100 and volume=2.5, and make it more than 0")
    table, outliers = _trades_by_venue_time(index, selection)
    gaps = cache(lambda exchange: find_gaps(index, exchange, selection))
    parts = [_BARS.empty_table()]
    for name, rows in sorted(by_instrument(table), key=lambda each: each[0]):
        trades = table.take(rows)
        exchange, market, symbol = name
        holes = gaps(exchange).of_trades(market, symbol)
        ts, price, size = integers(trades, "ts_event"), floats(trades, "price"), floats(trades, "size")
        if every is not None and length:
            opens, closes = _intervals(ts, length, whole_months(every))
            starts = np.flatnonzero(np.diff(opens, prepend=-1))
        else:
            starts = np.arange(0, len(ts), ticks) if ticks else _volume_starts(size, volume or 0)
        ends, total = np.append(starts[1:], len(ts)), np.add.reduceat(size, starts)
        if length:
            opened, closed = opens[starts], closes[starts]
            cut = (opened < selection.start) | (closed > selection.end)
            has_gap = cut | overlaps(holes, opened, closed - 1)
        else:
            opened, closed = ts[starts], ts[ends - 1]
            # Trades lost between two counted bars belonged in the later one.
            has_gap = overlaps(holes, np.append(opened[0], closed[:-1]), closed)
            has_gap[-1] |= (ends[-1] - starts[-1] if ticks else total[-1]) < given[0] * _NEARLY
        with np.errstate(invalid="ignore"):
            vwap = np.add.reduceat(size * price, starts) / total
        values: list[Floats | Indices | Flags] = [
            *(np.full(len(starts), word) for word in name),
            *(opened, closed, price[starts]),
            *(np.maximum.reduceat(price, starts), np.minimum.reduceat(price, starts), price[ends - 1], total),
            np.add.reduceat(size * is_word(trades["side"], "buy"), starts),
            *(vwap, ends - starts, has_gap),
        ]
        parts.append(pa.table([pa.array(each) for each in values], _BARS.names).cast(_BARS))
    return pa.concat_tables(parts), outliers


def _trades_by_venue_time(index: ArchiveIndex, selection: Selection) -> tuple[pa.Table, int]:
    def within(table: pa.Table) -> Flags:
        times = integers(table, "ts_event")
        return (selection.start <= times) & (times < selection.end)

    columns = [*INSTRUMENT, "ts_recv", "ts_event", "price", "size", "side", "is_history"]
    if is_mixed := has_aggregates(index, selection.during(selection.start - MINUTE, FOREVER)):
        columns += [name for name in ID_COLUMNS if name in index.schema("trades", selection).names]
    table = load_table(index, "trades", selection, columns, "ts_event")
    if selection.start > 0 or selection.end < FOREVER:  # an outlier that came in the span is dated outside it
        received = load_table(index, "trades", selection, columns)
        table = conformed([table, received.filter(~within(received))], table.schema)
    table, outliers = without_outliers(counted_once(table) if is_mixed else table, MINUTE)
    return table.filter(within(table)).sort_by("ts_event"), outliers


def _intervals(ts: Indices, length: int, months: int) -> tuple[Indices, Indices]:
    """For each time, where its bar opens and closes."""
    if not months:
        opens = ts - (ts - _MONDAY * (length % (7 * DAY) == 0)) % length
        return opens, opens + length
    first = ts.astype("datetime64[ns]").astype("datetime64[M]").astype(np.int64) // months * months
    opens, closes = (
        np.stack((first, first + months)).astype("datetime64[M]").astype("datetime64[ns]").astype(np.int64)
    )
    return opens, closes


def _volume_starts(size: Floats, volume: float) -> Indices:
    """A bar ends with the trade that fills it; no trade is split."""
    filled, starts, base = np.cumsum(size, dtype=np.longdouble), [0], np.longdouble(0)
    while (last := max(int(np.searchsorted(filled, base + volume * _NEARLY)), starts[-1])) < len(size) - 1:
        starts.append(last + 1)
        base = filled[last]
    return np.array(starts)
