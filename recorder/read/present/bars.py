"""Final candles, and bars made from trades."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.base.errors import UsageError
from recorder.base.streams import Reason
from recorder.base.times import DAY, FOREVER
from recorder.read.present.gaps import GapSpan, find_gaps, overlaps
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.roll.stitch.groups import floats, integers, runs
from recorder.venues import venue_of
from recorder.venues.intervals import standard_interval
from recorder.venues.levels import Indices
from recorder.venues.schema import TIMESTAMP

_INSTRUMENT = ["exchange", "market", "symbol"]
_BARS = pa.schema(
    [
        *((name, pa.string()) for name in _INSTRUMENT),
        *((name, TIMESTAMP) for name in ("ts_open", "ts_close")),
        *((name, pa.float64()) for name in ("open", "high", "low", "close", "volume", "buy_volume", "vwap")),
        ("trades", pa.int64()),
        ("has_gap", pa.bool_()),
    ]
)
_MONDAY = 4 * DAY  # the epoch is a Thursday


def _sorted_runs(table: Any, keys: list[str], then: list[str]) -> tuple[Any, list[tuple[int, int]]]:
    table = table.sort_by([(name, "ascending") for name in keys + then]).combine_chunks()
    return table, runs(*(table[name].to_numpy(zero_copy_only=False) for name in keys))


def final_candles(index: ArchiveIndex, selection: Selection, interval: str | None) -> Any:
    table = load_table(index, "candles", selection, time="ts_open")
    if interval is not None:
        if (standard := standard_interval(interval.strip())) is None:
            raise UsageError(f"{interval!r} is not an interval; write it like 1m, 4h, 1d or 1M")
        table = table.filter(pc.equal(table["interval"], standard))
    table, bars = _sorted_runs(table, [*_INSTRUMENT, "interval", "ts_open"], ["ts_recv"])
    return table.take(pa.array([end - 1 for _, end in bars], pa.int64()))


def trade_bars(
    index: ArchiveIndex, selection: Selection, every: int | None, ticks: int | None, volume: float | None
) -> Any:
    given = [size for size in (every, ticks, volume) if size is not None]
    if len(given) != 1 or not given[0] > 0:
        raise UsageError("give exactly one of every='1m', ticks=100 and volume=2.5, and make it more than 0")
    columns = [*_INSTRUMENT, "ts_recv", "ts_event", "price", "size", "side"]
    table, instruments = _sorted_runs(
        load_table(index, "trades", selection, columns, "ts_event"), _INSTRUMENT, ["ts_event"]
    )
    holes = _holes(index, selection) if instruments else {}
    parts = []
    for start, end in instruments:
        trades = table.slice(start, end - start)
        ts, price, size = integers(trades, "ts_event"), floats(trades, "price"), floats(trades, "size")
        if every:
            opens = ts - (ts - _MONDAY * (every % (7 * DAY) == 0)) % every
            starts = np.array([first for first, _ in runs(opens)])
        else:
            starts = np.arange(0, len(ts), ticks) if ticks else _volume_starts(size, volume or 0)
        ends = np.append(starts[1:], len(ts))
        opened, closed = (opens[starts], opens[starts] + every) if every else (ts[starts], ts[ends - 1])
        # Trades lost between two counted bars belonged in the later one.
        span = (opened, closed - 1) if every else (np.append(opened[0], closed[:-1]), closed)
        name = tuple(trades[column][0].as_py() for column in _INSTRUMENT)
        total = np.add.reduceat(size, starts)
        with np.errstate(invalid="ignore"):
            vwap = np.add.reduceat(size * price, starts) / total
        values = [
            *([word] * len(starts) for word in name),
            *(opened, closed, price[starts]),
            *(np.maximum.reduceat(price, starts), np.minimum.reduceat(price, starts), price[ends - 1], total),
            np.add.reduceat(size * pc.equal(trades["side"], "buy").to_numpy(), starts),
            *(vwap, ends - starts, overlaps(holes.get(name, []), *span)),
        ]
        parts.append(pa.table(values, schema=_BARS))
    return pa.concat_tables(parts) if parts else _BARS.empty_table()


def _volume_starts(size: Any, volume: float) -> Indices:
    """A bar ends with the trade that fills it; no trade is split."""
    filled, starts, base = np.cumsum(size, dtype=np.longdouble), [0], np.longdouble(0)
    while (last := max(int(np.searchsorted(filled, base + volume * (1 - 1e-12))), starts[-1])) < len(
        size
    ) - 1:
        starts.append(last + 1)
        base = filled[last]
    return np.array(starts)


def _holes(index: ArchiveIndex, selection: Selection) -> dict[tuple[str, ...], list[GapSpan]]:
    """Per instrument, with the time before its recording began, and after the archive ends."""
    holes: dict[tuple[str, ...], list[GapSpan]] = {}
    found = {exchange: find_gaps(index, exchange, selection) for exchange in index.exchanges(selection)}
    for exchange, extent in index.extents(selection.during(selection.start - DAY, FOREVER), ["trades"]):
        gaps, stream = found[exchange], extent.stream
        own = holes.setdefault((exchange, *stream[:2]), [])
        own += [GapSpan(0, extent.first, Reason.NOT_RUNNING, "")] * (not own)
        own[0] = own[0]._replace(end=min(own[0].end, extent.first))
        own.append(GapSpan(gaps.through, FOREVER, Reason.NOT_RUNNING, ""))
        for other in gaps.by_stream:
            nameless = not other.symbol and other.market in ("", stream.market)
            if nameless or (other[:2] == stream[:2] and venue_of(exchange).table(other.channel) == "trades"):
                own += gaps.of(other)
    return holes
