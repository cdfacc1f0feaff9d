"""Reads trades and candles once, in flat memory, and keeps what can prove a stream whole."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import run_starts
from recorder.arrays.types import Indices
from recorder.base.spans import Span, overlaps_any
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, MINUTE, SECOND
from recorder.read.proof import candles
from recorder.read.proof.candles import CandleCheck, Comparison
from recorder.read.proof.id_runs import IdRuns, RowTimes
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_stream
from recorder.read.scan.venue_time import chunks_by_venue_time
from recorder.read.select import Selection, StreamFilter
from recorder.venues import decoder_of
from recorder.venues.intervals import interval_length
from recorder.venues.schema import OFF_BOOK_TRADES
from recorder.venues.trade_ids import NO_ID, IdRanges, fill_ids, own_ids

CLOCK_ERROR = 2 * SECOND  # allowed for between the venue's clock and ours
_COLUMNS = (*Stream._fields, "ts_recv", "ts_event", "price", "size", "is_history")
_ID_COLUMNS = ("trade_id", "fill_count", "first_trade_id", "last_trade_id")
_MINUTES_AT_ONCE = 2**20  # over all streams; their totals and candles are in memory together
_MARGIN = 10 * MINUTE  # around a time of interest, for the trades before and after it


class Fill(NamedTuple):
    id: int
    time: int


@dataclass
class Evidence:
    """Of one stream of trades."""

    first_time: int | None = None
    last_time: int | None = None
    ids: IdRuns = field(default_factory=IdRuns)  # where the venue counts them, with the off-book ones
    fills: IdRuns = field(default_factory=IdRuns)  # of a stream of aggregates
    last_fill: Fill | None = None  # the latest
    last_judged_fill: Fill | None = None  # the latest that was made before `judged_until`
    fetched: list[Span] = field(default_factory=list)  # when trades were made that came afterwards
    off_book: list[Span] = field(default_factory=list)  # when off-book trades had a size
    candle_stream: Stream | None = None
    candles: list[Comparison] = field(default_factory=list)  # runs of those that agree are joined


def gather_evidence(
    index: ArchiveIndex,
    exchange: str,
    streams: Collection[Stream],
    span: Span,
    only_near: Sequence[Span] | None = None,
    judged_until: int = FOREVER,
) -> dict[Stream, Evidence]:
    """With `only_near`, rows far from those spans may go unread, so a hole in the ids then proves no loss."""
    return index.retrying(lambda: _Gatherer(index, exchange, streams, only_near, judged_until).run(span))


class _Gatherer:
    def __init__(
        self,
        index: ArchiveIndex,
        exchange: str,
        streams: Collection[Stream],
        only_near: Sequence[Span] | None,
        judged_until: int,
    ) -> None:
        self._index = index
        self._exchange = exchange
        self._decoder = decoder_of(exchange)
        self._only_near = only_near
        self._judged_until = judged_until
        self._found = {stream: Evidence() for stream in streams}
        self._trades = Selection.of(exchange, streams)

    def run(self, span: Span) -> dict[Stream, Evidence]:
        length = max(1, _MINUTES_AT_ONCE * MINUTE // (DAY * len(self._found))) * DAY
        start = span.start
        while start < span.end:
            end = min(span.end, start - start % DAY + length)
            self._read_window(Span(start, end))
            start = end
        return self._found

    def _read_window(self, window: Span) -> None:
        checks = self._candle_checks(window)
        trades = self._trades.during(*window)
        columns = (*_COLUMNS, *_ID_COLUMNS) if self._decoder.counted_channels else _COLUMNS
        for stream, rows in self._rows("trades", trades, columns):
            self._take_trades(stream, rows, checks.get(stream))
        if OFF_BOOK_TRADES.name in self._decoder.tables:
            for stream, rows in self._rows(OFF_BOOK_TRADES.name, trades, columns):
                evidence = self._found[stream]
                evidence.ids.add(own_ids(rows), _row_times(rows))
                times = integers(rows, "ts_event")[floats(rows, "size") > 0]
                evidence.off_book += [Span(time, time) for time in times.tolist()]
        for stream, check in checks.items():
            for comparison in check.compare(*window):
                _append(self._found[stream].candles, comparison)

    def _rows(
        self, table: str, selection: Selection, columns: Sequence[str], time: str = "ts_event"
    ) -> Iterator[tuple[Stream, pa.Table]]:
        for chunk in chunks_by_venue_time(self._index, table, selection, columns, time):
            is_wanted = (
                self._only_near is None
                or table == "candles"
                or overlaps_any(Span(chunk.first - _MARGIN, chunk.last + _MARGIN), self._only_near)
            )
            if is_wanted and len(rows := chunk.read()):
                yield from (found for found in by_stream(rows) if selection.matches(self._exchange, found[0]))

    def _candle_checks(self, window: Span) -> dict[Stream, CandleCheck]:
        """For each stream, against the shortest candles that its symbol has."""
        instruments = {stream[:2] for stream in self._found}
        names = StreamFilter(frozenset(market for market, _ in instruments))
        if len(instruments) == 1:
            names = replace(names, instrument=min(instruments))
        selection = Selection((self._exchange,), names).during(*window)
        parts: dict[Stream, list[pa.Table]] = defaultdict(list)
        for stream, rows in self._rows("candles", selection, (*Stream._fields, *candles.COLUMNS), "ts_open"):
            if stream[:2] in instruments:
                parts[stream].append(candles.last_updates(rows.drop_columns(list(Stream._fields))))
        shortest: dict[tuple[str, str], tuple[int, Stream]] = {}
        for stream, tables in parts.items():
            interval = tables[0]["interval"][0].as_py()
            if not interval.endswith("M"):  # months differ in length
                candidate = interval_length(interval), stream
                shortest[stream[:2]] = min(candidate, shortest.get(stream[:2], candidate))
        checks = {}
        for stream, evidence in self._found.items():
            if stream[:2] in shortest:
                length, evidence.candle_stream = shortest[stream[:2]]
                final = candles.last_updates(pa.concat_tables(parts[evidence.candle_stream]))
                checks[stream] = CandleCheck(final, length)
        return checks

    def _take_trades(self, stream: Stream, rows: pa.Table, check: CandleCheck | None) -> None:
        evidence = self._found[stream]
        times = _row_times(rows)
        first_time = int(times.made.min())
        last_time = int(times.made.max())
        evidence.first_time = min(first_time, evidence.first_time or first_time)
        evidence.last_time = max(last_time, evidence.last_time or last_time)
        fills = IdRanges(np.full(len(rows), NO_ID), np.full(len(rows), NO_ID))
        if stream.channel in self._decoder.counted_channels:
            fills = own_ids(rows)
            evidence.ids.add(fills, times)
            if self._decoder.venue.aggregates_trades(stream.channel):
                fills = fill_ids(rows)
                evidence.fills.add(fills, times)
            evidence.last_fill = _later_fill(evidence.last_fill, fills.last, times.made)
            is_judged = times.made < self._judged_until
            evidence.last_judged_fill = _later_fill(
                evidence.last_judged_fill, fills.last[is_judged], times.made[is_judged]
            )
        fetched = np.sort(times.made[integers(rows, "is_history") != 0])
        if len(fetched):
            starts = run_starts(fetched // MINUTE)
            evidence.fetched += map(
                Span, fetched[starts].tolist(), np.maximum.reduceat(fetched, starts).tolist()
            )
        if check:
            check.add(times.made, floats(rows, "price"), floats(rows, "size"), fills)


def _later_fill(known: Fill | None, ids: Indices, times: Indices) -> Fill | None:
    if not len(times) or (known and known.time > times.max()):
        return known
    return Fill(int(ids[times == times.max()].max()), int(times.max()))


def _row_times(rows: pa.Table) -> RowTimes:
    made = integers(rows, "ts_event")
    received = integers(rows, "ts_recv")
    is_fetched = integers(rows, "is_history") != 0
    return RowTimes(
        made,
        np.where(is_fetched, made + CLOCK_ERROR, received),
        np.where(is_fetched, made - CLOCK_ERROR, received),
    )


def _append(comparisons: list[Comparison], new: Comparison) -> None:
    last = comparisons[-1] if comparisons else None
    if last and last.end == new.start and last.agrees and new.agrees and last.is_final and new.is_final:
        comparisons[-1] = last._replace(end=new.end)
    else:
        comparisons.append(new)
