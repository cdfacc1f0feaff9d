"""Time, tick, volume and dollar bars, made from trades."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cache, partial
from itertools import pairwise
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import exact_floats, integers, to_arrow
from recorder.arrays.types import Flags, Floats, Indices
from recorder.base.caller_warnings import warn_caller
from recorder.base.errors import RecorderError, UsageError
from recorder.base.times import DAY, FOREVER, MINUTE, DurationLike, day_start, parse_interval, whole_months
from recorder.read.present.aggregates import ID_COLUMNS, counted_once
from recorder.read.present.contracts import contracts_of, warn_of_unknown
from recorder.read.present.gaps import GapSpan, find_gaps, overlaps
from recorder.read.present.outliers import outlier_warning, without_outliers
from recorder.read.present.tables import conformed, load_table, schema_of
from recorder.read.scan.archive_index import ArchiveIndex, days_of, selected_extents
from recorder.read.scan.columns import INSTRUMENT, InstrumentName, by_instrument, is_word
from recorder.read.scan.venue_time import selected_streams
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.schema import TIMESTAMP

_BARS = schema_of(
    (pa.string(), INSTRUMENT),
    (TIMESTAMP, ["ts_open", "ts_close"]),
    (pa.float64(), ["open", "high", "low", "close", "volume", "buy_volume", "vwap"]),
    (pa.int64(), ["trades"]),
    (pa.bool_(), ["has_gap"]),
    (pa.float64(), ["base_volume", "quote_volume"]),
)
_MONDAY = 4 * DAY  # the epoch is a Thursday
_NEARLY = 1 - 1e-12  # sums of floats fall short of a round volume
_TRADES_AT_ONCE = 2**22  # for time bars, if whole days and bars allow it


@dataclass(frozen=True)
class BarSize:
    """Exactly one is given."""

    every: DurationLike | None = None
    ticks: int | None = None
    volume: float | None = None  # in the venue's unit
    notional: float | None = None  # in the quote coin

    def __post_init__(self) -> None:
        length = None if self.every is None else parse_interval(self.every)
        given = [size for size in (length, self.ticks, self.volume, self.notional) if size is not None]
        if not isinstance(self.ticks, Integral | None):
            raise UsageError(f"`ticks` is a whole number of trades, and not {self.ticks!r}")
        if len(given) != 1 or not (isinstance(given[0], Real | Decimal) and given[0] > 0):
            raise UsageError(
                "give exactly one of every='1m', ticks=100, volume=2.5 and notional=1e6, and make it "
                "a number above 0"
            )


class _Trades(NamedTuple):
    """Of one instrument, in order of the venue's time."""

    ts: Indices
    price: Floats
    size: Floats
    is_buy: Flags
    base: Floats  # NaN where the contract's size is unknown
    quote: Floats


class _Division(NamedTuple):
    """Trades divided into bars."""

    starts: Indices  # each bar's first trade
    opened: Indices
    closed: Indices
    has_gap: Flags


def trade_bars(index: ArchiveIndex, selection: Selection, size: BarSize) -> pa.Table:
    gaps_of = cache(partial(find_gaps, index, selection=selection))
    bars: list[tuple[InstrumentName, pa.Table]] = []
    unknown_contracts: list[InstrumentName] = []
    outliers = 0
    for window in _windows(index, selection, size):
        table, count = _trades_by_venue_time(index, window)
        outliers += count
        contracts = contracts_of(index, table)
        unknown_contracts += contracts.unknown
        if size.notional and contracts.unknown:
            raise RecorderError(
                f"`notional` needs the size of the contract, and for {contracts.unknown[0]} neither a "
                "recorded instrument list nor the venue's rules give it"
            )
        price = exact_floats(table, "price")
        amount = exact_floats(table, "size")
        columns = integers(table, "ts_event"), price, amount, is_word(table["side"], "buy")
        every_trade = _Trades(*columns, *contracts.values(price, amount))
        for name, rows in by_instrument(table):
            trades = _Trades._make(column[rows] for column in every_trade)
            holes = gaps_of(name.exchange).of_trades(name.market, name.symbol)
            if size.every is None:
                division = _by_count(trades, size, holes)
            else:
                division = _by_time(trades, size.every, holes, selection)
            bars.append((name, _bars(name, trades, division)))
    if outliers:
        warn_caller(outlier_warning(outliers))
    warn_of_unknown(unknown_contracts, "base_volume and quote_volume")
    bars.sort(key=lambda named: named[0])
    return pa.concat_tables([_BARS.empty_table(), *(table for _, table in bars)])


def _windows(index: ArchiveIndex, selection: Selection, size: BarSize) -> list[Selection]:
    """Parts of the span that divide no bar, so that years of trades need not be in memory at once."""
    if size.every is None:
        return [selection]
    trades_by_day: dict[str, int] = {}
    for journal in index.journals(selection, ["trades"]):
        for day in days_of(journal, selection):
            extents = selected_extents(index.contents(journal, day, selection.end), ["trades"], selection)
            trades_by_day[day] = trades_by_day.get(day, 0) + sum(extent.rows for extent in extents)
    cuts = {selection.start, selection.end}
    held = 0
    for day, count in sorted(trades_by_day.items()):
        if held and held + count > _TRADES_AT_ONCE:
            (opens,), _ = _intervals(np.array([day_start(day)]), size.every)
            cuts.add(max(int(opens), selection.start))
            held = 0
        held += count
    return [selection.during(start, end) for start, end in pairwise(sorted(cuts))] or [selection]


def _trades_by_venue_time(index: ArchiveIndex, selection: Selection) -> tuple[pa.Table, int]:
    """Each fill once. Also returns how many had a venue time that was an outlier."""

    def are_in_span(table: pa.Table) -> Flags:
        times = integers(table, "ts_event")
        return (selection.start <= times) & (times < selection.end)

    columns = [*INSTRUMENT, "ts_recv", "ts_event", "price", "size", "side", "is_history"]
    streams = selected_streams(index, "trades", selection)
    has_aggregates = any(venue_of(exchange).aggregates_trades(stream.channel) for exchange, stream in streams)
    if has_aggregates:
        columns += [name for name in ID_COLUMNS if name in index.schema("trades", selection).names]
    table = load_table(index, "trades", selection, columns, "ts_event", coded=True)
    if selection.start > 0 or selection.end < FOREVER:  # an outlier that came in the span is dated outside it
        received = load_table(index, "trades", selection, columns, coded=True)
        if len(dated_outside := received.filter(~are_in_span(received))):
            table = conformed([table, dated_outside], table.schema)
    if has_aggregates:
        table = counted_once(table)
    corrected, _ = without_outliers(table, MINUTE)
    is_kept = are_in_span(corrected)
    is_outlier = integers(corrected, "ts_event") != integers(table, "ts_event")
    return corrected.filter(is_kept).sort_by("ts_event"), int((is_outlier & is_kept).sum())


def _by_time(trades: _Trades, every: DurationLike, holes: list[GapSpan], selection: Selection) -> _Division:
    opens, closes = _intervals(trades.ts, every)
    starts = np.flatnonzero(np.diff(opens, prepend=-1))
    opened = opens[starts]
    closed = closes[starts]
    is_cut = (opened < selection.start) | (closed > selection.end)
    return _Division(starts, opened, closed, is_cut | overlaps(holes, opened, closed - 1))


def _intervals(ts: Indices, every: DurationLike) -> tuple[Indices, Indices]:
    """For each time, where its bar opens and closes."""
    if months := whole_months(every):
        first = ts.astype("datetime64[ns]").astype("datetime64[M]").astype(np.int64) // months * months
        bounds = np.stack((first, first + months)).astype("datetime64[M]").astype("datetime64[ns]")
        opens, closes = bounds.astype(np.int64)
        return opens, closes
    length = parse_interval(every)
    origin = _MONDAY if length % (7 * DAY) == 0 else 0
    opens = ts - (ts - origin) % length
    return opens, opens + length


def _by_count(trades: _Trades, size: BarSize, holes: list[GapSpan]) -> _Division:
    """A bar ends with the trade that fills it; no trade is split."""
    if size.ticks:
        starts = np.arange(0, len(trades.ts), size.ticks)
        is_last_full = len(trades.ts) % size.ticks == 0
    else:
        amounts = trades.quote if size.notional else trades.size
        enough = (size.notional or size.volume or 0) * _NEARLY
        starts = _filling_starts(amounts, enough)
        is_last_full = bool(amounts[starts[-1] :].sum() >= enough)
    opened = trades.ts[starts]
    closed = trades.ts[np.append(starts[1:], len(trades.ts)) - 1]
    # Trades lost between two counted bars belonged in the later one.
    has_gap = overlaps(holes, np.append(opened[0], closed[:-1]), closed)
    has_gap[-1] |= not is_last_full
    return _Division(starts, opened, closed, has_gap)


def _filling_starts(amounts: Floats, enough: float) -> Indices:
    filled = np.cumsum(amounts, dtype=np.longdouble)
    starts = [0]
    before_bar = np.longdouble(0)
    while True:
        last = max(int(np.searchsorted(filled, before_bar + enough)), starts[-1])
        if last >= len(amounts) - 1:
            return np.array(starts)
        starts.append(last + 1)
        before_bar = filled[last]


def _bars(name: InstrumentName, trades: _Trades, division: _Division) -> pa.Table:
    starts = division.starts
    ends = np.append(starts[1:], len(trades.ts))

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    # The average price is the turnover over the coins. A contract's size, known or not, cancels out of that.
    terms = venue_of(name.exchange).terms(name.market, name.symbol)
    with np.errstate(divide="ignore", invalid="ignore"):
        coins = trades.size / trades.price if terms.is_inverse and not terms.counts_coins else trades.size
        vwap = total(coins * trades.price) / total(coins)
    base_volume = total(trades.base)
    quote_volume = total(trades.quote)
    columns = {column: pa.repeat(word, len(starts)) for column, word in name._asdict().items()} | {
        "ts_open": to_arrow(division.opened),
        "ts_close": to_arrow(division.closed),
        "open": to_arrow(trades.price[starts]),
        "high": to_arrow(np.maximum.reduceat(trades.price, starts)),
        "low": to_arrow(np.minimum.reduceat(trades.price, starts)),
        "close": to_arrow(trades.price[ends - 1]),
        "volume": to_arrow(total(trades.size)),
        "buy_volume": to_arrow(total(np.where(trades.is_buy, trades.size, 0))),
        "vwap": to_arrow(vwap),
        "trades": to_arrow(ends - starts),
        "has_gap": to_arrow(division.has_gap),
        "base_volume": to_arrow(base_volume, np.isnan(base_volume)),
        "quote_volume": to_arrow(quote_volume, np.isnan(quote_volume)),
    }
    return pa.table(columns).cast(_BARS)
