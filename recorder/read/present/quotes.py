"""The best bid and ask at each change, trades joined to them, and changes of the funding rate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Array, Floats, Indices
from recorder.base.streams import Reason, Stream
from recorder.base.times import FOREVER, MINUTE, day_start
from recorder.book import array_book
from recorder.read.present.aggregates import counted_once, has_aggregates
from recorder.read.present.book_state import fullest
from recorder.read.present.books import level_columns
from recorder.read.present.gaps import GapSpan, find_gaps, overlaps
from recorder.read.present.symbol_days import Changes, SymbolDay, book_changes, symbol_days
from recorder.read.present.tables import changed_rows, conformed, load_table, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, by_instrument, flags, with_schema
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.schema import IDENTITY, TIMESTAMP

_QUOTE = ("bid", "bid_size", "ask", "ask_size")


def quotes(index: ArchiveIndex, selection: Selection, *, mark_stop: bool = False) -> pa.Table:
    """A row of nulls marks the start of a gap, and with `mark_stop` the end of the recording too."""
    tickers = index.schema("tickers", selection)
    schema = pa.schema(map(tickers.field, ("ts_recv", "ts_event", *IDENTITY, *_QUOTE)))
    found = {exchange: find_gaps(index, exchange, selection) for exchange in index.exchanges(selection)}
    pieces: dict[tuple[str, ...], list[pa.Table]] = {}
    for day in symbol_days(index, ["books", "tickers"], selection, quiet=True):
        if source := _best_source(day):
            gaps = [
                gap
                for gap in found[day.exchange].of(source)
                if mark_stop or (gap.end, gap.reason) != (FOREVER, Reason.NOT_RUNNING)
            ]
            rows = changed_rows(_day_quotes(day, source, gaps, schema), schema, _QUOTE)
            pieces.setdefault((day.exchange, day.market, day.symbol), []).append(rows)
    return conformed((changed_rows(days, schema, _QUOTE) for days in pieces.values()), schema)


def _best_source(day: SymbolDay) -> Stream | None:
    """A channel made for the best quote, else the fullest book, else a ticker that has bid and ask."""
    books, tickers = day.streams.get("books", []), []
    for stream in books:
        if venue_of(day.exchange).book_depth(stream.channel) == 1:
            return stream
    for stream in day.streams.get("tickers", []):
        sample = replace(day, start=day_start(day.day), streams={"tickers": [stream]})
        rows = next(sample.rows("tickers", ["bid", "last"]), None)
        if rows is not None and rows["bid"].null_count < len(rows):
            if rows["last"].null_count == len(rows):
                return stream
            tickers.append(stream)
    return fullest(day.exchange, books) if books else next(iter(tickers), None)


def _day_quotes(day: SymbolDay, source: Stream, gaps: list[GapSpan], schema: pa.Schema) -> Iterator[pa.Table]:
    def table(ts: Indices, event: Indices, values: dict[str, Array]) -> pa.Table:
        names = {
            name: pa.repeat(word, len(ts))
            for name, word in zip(IDENTITY, (day.exchange, *source), strict=True)
        }
        columns: dict[str, Array] = {"ts_recv": pa.array(ts), "ts_event": pa.array(event, mask=event == 0)}
        return with_schema(pa.table(columns | names | values), schema)

    starts = np.array(sorted(min(gap.start + 1, gap.end) for gap in gaps), np.int64)
    starts = starts[(day.start <= starts) & (starts < day.end)]
    is_book = source in day.streams.get("books", [])
    for ts, event, values in _from_book(day, source) if is_book else _from_ticker(day, source):
        due, starts = np.split(starts, [np.searchsorted(starts, ts[-1], "right")])
        sound = table(ts, event, values).filter(~overlaps(gaps, ts, ts))
        yield conformed([table(due, due * 0, {}), sound], schema)
    yield table(starts, starts * 0, {})


def _from_ticker(day: SymbolDay, source: Stream) -> Iterator[tuple[Indices, Indices, dict[str, Array]]]:
    """Opens with the last quote before the start, as a book does."""

    def between(start: int, end: int) -> Iterator[tuple[Indices, Indices, dict[str, Array]]]:
        span = replace(day, start=start, end=end, streams={"tickers": [source]})
        for rows in span.rows("tickers", ["ts_event", *_QUOTE]):
            if len(rows := rows.filter(flags(rows["bid"].is_valid()) | flags(rows["ask"].is_valid()))):
                values = {name: rows[name].combine_chunks() for name in _QUOTE}
                yield integers(rows, "ts_recv"), integers(rows, "ts_event"), values

    for since in (day.start - MINUTE, day_start(day.day)):
        if earlier := list(between(since, day.start))[-1:]:
            (ts, event, values), start = earlier[0], np.array([day.start])
            lapse = Selection.of(day.exchange, [source]).during(int(ts[-1]), day.start + 1)
            if not overlaps(find_gaps(day.index, day.exchange, lapse).of(source), ts[-1:], start)[0]:
                yield start, event[-1:], {name: column[-1:] for name, column in values.items()}
            break
    yield from between(day.start, day.end)


def _from_book(day: SymbolDay, source: Stream) -> Iterator[tuple[Indices, Indices, dict[str, Array]]]:
    book: array_book.Levels = np.empty(0)
    for changes in book_changes(replace(day, streams={"books": [source]})):
        if not changes.is_snapshot[0]:
            bounds = np.concatenate(([0], changes.bounds[1:] + len(book)))
            changes = replace(changes, bounds=bounds, levels=np.concatenate((book, changes.levels)))
        tops = _best_levels(changes)
        values = *level_columns(tops, 0, 0), *level_columns(tops, 1, 0)
        yield changes.ts, changes.event, dict(zip(_QUOTE, values, strict=True))
        book = array_book.fold(
            changes.levels[changes.bounds[np.flatnonzero(changes.is_snapshot).max(initial=0)] :]
        )


def _best_levels(changes: Changes) -> Floats:
    """The best bid and ask after each frame, in the layout of `top_levels`, with no Python work per frame.

    A level stands from its frame until the next row at its price, or the next snapshot. Sorted best first,
    the best after a frame is the first row whose span covers it.
    """
    count = len(changes.ts)
    order = np.argsort(changes.levels[:, 0], kind="stable")
    rows, since = changes.levels[order], np.repeat(np.arange(count), np.diff(changes.bounds))[order]
    resets = np.append(np.flatnonzero(changes.is_snapshot), count)
    until = resets[np.searchsorted(resets, since, "right")]
    replaced = np.flatnonzero(rows[1:, 0] == rows[:-1, 0])
    until[replaced] = np.minimum(until[replaced], since[replaced + 1])
    stands, is_bid = (rows[:, 1] != 0) & (until > since), np.signbit(rows[:, 0])
    padded = np.concatenate((rows, np.zeros((1, rows.shape[1]))))
    sides = [
        _first_covering(since, until, np.flatnonzero(stands & side), count) for side in (is_bid, ~is_bid)
    ]
    return np.stack([padded[best] for best in sides], axis=1)[:, :, np.newaxis]


def _first_covering(since: Indices, until: Indices, spans: Indices, count: int) -> Indices:
    """For each position below `count`, the lowest of `spans` with since <= position < until, else len(since).

    Two blocks whose length is a power of two cover any span. Blocks are halved down to single positions.
    """
    powers = np.frexp(until[spans] - since[spans])[1] - 1
    first = np.full(count, len(since))
    for power in reversed(range(count.bit_length())):
        length, own = 1 << power, spans[powers == power]
        first[length:] = np.minimum(first[length:], first[: count - length])
        np.minimum.at(first, since[own], own)
        np.minimum.at(first, until[own] - length, own)
    return first


def trades_with_quotes(index: ArchiveIndex, selection: Selection) -> pa.Table:
    trades = load_table(index, "trades", selection)
    trades = counted_once(trades) if has_aggregates(index, selection) else trades
    ts, is_live = integers(trades, "ts_recv"), integers(trades, "is_history") == 0
    # One instant earlier, so that the opening quote comes before a trade at the start.
    span = selection.during(selection.start - 1, int(ts.max()) if len(ts) else 0)
    known = quotes(index, span, mark_stop=True)
    quoted, times = dict(by_instrument(known)), integers(known, "ts_recv")
    is_quote = flags(known["bid"].is_valid()) | flags(known["ask"].is_valid())
    partner = np.full(len(trades), -1)
    for name, rows in by_instrument(trades):
        if name in quoted:
            own = quoted[name]
            partner[rows] = np.append(np.where(is_quote[own], own, -1), -1)[
                np.searchsorted(times[own], ts[rows]) - 1
            ]
    joined = known.take(pa.array(partner, mask=(partner < 0) | ~is_live))
    for column in _QUOTE:
        trades = trades.append_column(column, joined[column])
    return trades.append_column("ts_quote", joined["ts_recv"])


def funding(index: ArchiveIndex, selection: Selection) -> pa.Table:
    tickers = index.schema("tickers", selection)
    fields = map(tickers.field, ("ts_recv", "ts_event", *INSTRUMENT, "funding_rate"))
    schema = pa.schema([*fields, pa.field("ts_next_funding", TIMESTAMP)])
    pieces = table_pieces(index, "tickers", selection, schema)
    rated = (piece.filter(piece["funding_rate"].is_valid()) for piece in pieces)
    return changed_rows(rated, schema, ["funding_rate"])
