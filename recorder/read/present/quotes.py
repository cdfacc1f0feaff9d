"""The best bid and ask at each change, and trades joined to them."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, table_of, with_schema
from recorder.arrays.quotes import QUOTE_COLUMNS, without_empty_quotes
from recorder.arrays.types import Column, Flags, Indices
from recorder.base.caller_warnings import warn_caller
from recorder.base.streams import Stream
from recorder.base.times import DAY, MINUTE
from recorder.book.best_levels import ASK, BID
from recorder.catalog.row_groups import Where
from recorder.read.order.time_merge import slices
from recorder.read.present.aggregates import counted_once, has_aggregates, with_nearby_fills
from recorder.read.present.book_samples import gap_starts, span_steps
from recorder.read.present.book_steps import ChangeFilter
from recorder.read.present.gaps import find_gaps, overlaps
from recorder.read.present.sources import Sources, SourceSpan, quote_sources
from recorder.read.present.tables import conformed, load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_instrument, differs, flags
from recorder.read.scan.unmatched import left_out_aggregates
from recorder.read.select import Selection
from recorder.venues.schema import IDENTITY

_LOOK_BACK = (MINUTE, DAY)  # for the last quote before a span, in turn


class _QuoteRows(NamedTuple):
    ts: Indices
    event: Indices
    values: dict[str, Column]  # none for a row of nulls


def quotes(
    index: ArchiveIndex, selection: Selection, *, beyond_reach: bool = False, mark_stop: bool = False
) -> pa.Table:
    """A row of nulls marks the start of a gap, and with `mark_stop` the end of the recording too."""
    schema = _schema(index, selection)
    tables = [
        rows
        for sources in quote_sources(index, selection)
        for rows in _instrument_quotes(index, sources, schema, beyond_reach, mark_stop)
    ]
    return conformed(tables, schema)


def quote_pieces(index: ArchiveIndex, selection: Selection) -> Iterator[pa.Table]:
    """The rows of `quotes` in bounded memory, one instrument after the other. The first piece has none."""
    schema = _schema(index, selection)
    yield schema.empty_table()
    for sources in quote_sources(index, selection):
        yield from _instrument_quotes(index, sources, schema, beyond_reach=False, mark_stop=False)


def _schema(index: ArchiveIndex, selection: Selection) -> pa.Schema:
    tickers = index.schema("tickers", selection)
    return pa.schema(map(tickers.field, ("ts_recv", "ts_event", *IDENTITY, *QUOTE_COLUMNS)))


def _instrument_quotes(
    index: ArchiveIndex, sources: Sources, schema: pa.Schema, beyond_reach: bool, mark_stop: bool
) -> Iterator[pa.Table]:
    last = with_schema(pa.table({"ts_recv": [0]}), schema)  # an instrument starts out with no quote
    for span in sources.spans:
        if span.table == "books":
            pieces = _from_book(index, sources, span, beyond_reach, mark_stop)
        else:
            pieces = _from_ticker(index, sources, span, mark_stop)
        for piece in pieces:
            if len(piece.ts):
                rows = pa.concat_tables([last, _table(piece, sources.name.exchange, span.stream, schema)])
                yield rows[1:].filter(differs(rows, QUOTE_COLUMNS)[1:])
                last = rows[-1:]


def _table(rows: _QuoteRows, exchange: str, stream: Stream, schema: pa.Schema) -> pa.Table:
    columns: dict[str, Column] = {
        "ts_recv": pa.array(rows.ts),
        "ts_event": pa.array(rows.event, mask=rows.event == 0),
    }
    for name, word in zip(IDENTITY, (exchange, *stream), strict=True):
        columns[name] = pa.repeat(word, len(rows.ts))
    return with_schema(table_of(columns | rows.values), schema)


def has_quote(rows: pa.Table) -> Flags:
    return flags(rows["bid"].is_valid()) | flags(rows["ask"].is_valid())


def _from_book(
    index: ArchiveIndex, sources: Sources, span: SourceSpan, beyond_reach: bool, mark_stop: bool
) -> Iterator[_QuoteRows]:
    for steps in span_steps(index, sources, span, 1, ("ts_event",), mark_stop=mark_stop):
        if not beyond_reach:
            steps.hide_beyond_reach(needs_both_sides=False)
        if len(steps):
            is_changed = ChangeFilter().changes(steps)
            is_changed[0] = True  # the caller compares it with the row before
            steps = steps.take(np.flatnonzero(is_changed))
        values = *steps.level_columns(BID, 0), *steps.level_columns(ASK, 0)
        event = np.where(steps.is_known, steps.event, 0)
        yield _QuoteRows(steps.ts, event, dict(zip(QUOTE_COLUMNS, values, strict=True)))


def _from_ticker(
    index: ArchiveIndex, sources: Sources, span: SourceSpan, mark_stop: bool
) -> Iterator[_QuoteRows]:
    """Opens with the last quote before the start, as a book does."""
    exchange = sources.name.exchange
    gaps = sources.gaps.of(span.stream)
    starts = gap_starts(sources.gaps, span, mark_stop=mark_stop)
    pieces = _ticker_rows(index, exchange, span.stream, span.start, span.end)
    first = list(islice(pieces, 1))
    if not (first and integers(first[0][:1], "ts_recv")[0] == span.start):
        yield _opening_quote(index, exchange, span.stream, span.start)
    for rows in chain(first, pieces):
        ts = integers(rows, "ts_recv")
        due, starts = np.split(starts, [np.searchsorted(starts, ts[-1], "right")])
        if gaps:
            rows = rows.filter(~overlaps(gaps, ts, ts))
        if len(due):
            rows = conformed([pa.table({"ts_recv": pa.array(due)}), rows], rows.schema)
        yield _quote_rows(rows, integers(rows, "ts_recv"))
    yield _QuoteRows(starts, np.zeros_like(starts), {})


def _quote_rows(rows: pa.Table, ts: Indices) -> _QuoteRows:
    return _QuoteRows(ts, integers(rows, "ts_event"), {name: rows[name] for name in QUOTE_COLUMNS})


def _ticker_rows(
    index: ArchiveIndex, exchange: str, stream: Stream, start: int, end: int
) -> Iterator[pa.Table]:
    selection = Selection.of(exchange, [stream]).during(start, end)
    for piece in slices(index, ["tickers"], selection, ["ts_event", *QUOTE_COLUMNS]):
        yield without_empty_quotes(piece.tables[exchange, "tickers"])  # an earlier release stored the zeros


def _opening_quote(index: ArchiveIndex, exchange: str, stream: Stream, at: int) -> _QuoteRows:
    start = np.array([at])
    for span in _LOOK_BACK:
        last = None
        for rows in _ticker_rows(index, exchange, stream, at - span, at):
            last = rows[-1:]
        if last is not None:
            ts = integers(last, "ts_recv")
            since = Selection.of(exchange, [stream]).during(int(ts[0]), at + 1)
            gaps = find_gaps(index, exchange, since)
            if at <= gaps.through and not overlaps(gaps.of(stream), ts, start)[0]:
                return _quote_rows(last, start)
            break
    return _QuoteRows(start, np.zeros_like(start), {})


def trades_with_quotes(index: ArchiveIndex, selection: Selection, *, beyond_reach: bool = False) -> pa.Table:
    """Each channel of the selection narrows either the trades or the quotes, whichever it is a channel of."""
    of_trades = selection.channels_of(["trades"])
    warn_caller(left_out_aggregates(index, ["trades"], of_trades))
    if has_aggregates(index, of_trades):
        around = counted_once(load_table(index, "trades", with_nearby_fills(of_trades)))
        trades = Where(start=selection.start, end=selection.end).apply(around)
    else:
        trades = load_table(index, "trades", of_trades)
    ts = integers(trades, "ts_recv")
    # One instant earlier, so that the opening quote comes before a trade at the start.
    span = selection.channels_of(["books", "tickers"]).during(selection.start - 1, int(ts.max(initial=0)))
    known = quotes(index, span, beyond_reach=beyond_reach, mark_stop=True)
    quote_rows = dict(by_instrument(known))
    quote_times = integers(known, "ts_recv")
    partner = np.full(len(trades), -1)  # each trade's row of `known`
    for name, rows in by_instrument(trades):
        if name in quote_rows:
            own = quote_rows[name]
            before = np.searchsorted(quote_times[own], ts[rows]) - 1
            partner[rows] = np.where(before >= 0, own[before], -1)
    is_quoted = np.append(has_quote(known), False)[partner] & (integers(trades, "is_history") == 0)
    joined = known.take(pa.array(partner, mask=~is_quoted))
    for column in QUOTE_COLUMNS:
        trades = trades.append_column(column, joined[column])
    return trades.append_column("ts_quote", joined["ts_recv"])
