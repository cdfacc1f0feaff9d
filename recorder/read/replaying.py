"""A replay as a run of slices: the books as they stood at its start, the past, and then the present."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.journal.segments import exchange_of
from recorder.read.holdings import Holdings
from recorder.read.ordering import Slice, by_time, slices
from recorder.read.pacing import POLL_SECONDS, WRITE_DELAY
from recorder.read.rebuilding import Rebuilt, known_books
from recorder.read.selection import Selection
from recorder.roll.stitch import depth
from recorder.venues import decoder_of


def replay_slices(
    holdings: Holdings, tables: Sequence[str], selection: Selection, *, follow: bool = False
) -> Iterator[Slice]:
    if "books" in tables and 0 < selection.start < selection.end:
        books = {(e, "books"): opening_rows(holdings, e, selection) for e in holdings.exchanges(selection)}
        if books := {key: rows for key, rows in sorted(books.items()) if rows is not None}:
            yield Slice(selection.start, books)
    yield from _follow(holdings, tables, selection) if follow else slices(holdings, tables, selection)


def opening_books(holdings: Holdings, exchange: str, selection: Selection) -> dict[Stream, Rebuilt]:
    at = selection.start
    before = selection.only(exchange).during(at - DAY, at)
    streams = [extent.stream for _, extent in holdings.extents(before, ["books"])]
    return known_books(holdings, exchange, streams, at) if streams else {}


def opening_rows(holdings: Holdings, exchange: str, selection: Selection) -> Any:
    """A keyframe of each known book, stamped with the start; None if there is none."""
    schema, parts = decoder_of(exchange).tables["books"].arrow(holdings.numbers), []
    for stream, book in sorted(opening_books(holdings, exchange, selection).items()):
        assert book.levels is not None
        constants = stream._asdict() | {
            "ts_recv": selection.start,
            "ts_event": book.event or None,
            "exchange": exchange,
            "is_snapshot": True,
            "is_keyframe": True,
            "in_gap": False,
            "sequence": book.sequence,
        }
        count, columns = max(1, len(book.levels)), {}
        if len(book.levels):
            columns["price"], columns["size"] = depth.from_depth(book.levels)
            columns["side"] = pa.array(
                np.where(np.arange(count) < depth.bid_count(book.levels), "bid", "ask")
            )
        arrays = [
            columns.get(f.name, pa.repeat(pa.scalar(constants.get(f.name), f.type), count)) for f in schema
        ]
        parts.append(pa.table(arrays, schema=schema))
    return pa.concat_tables(parts) if parts else None


def _follow(holdings: Holdings, tables: Sequence[str], selection: Selection) -> Iterator[Slice]:
    """Each journal has its own cursor, so that one whose disk lags comes late and not never."""
    cursors: dict[str, int] = {}
    while True:
        written = time.time_ns() - WRITE_DELAY
        settled, horizon = {}, min(written, selection.end)
        for shelf in holdings.shelves(selection, tables):
            for day in shelf.days()[-1:]:
                contents = holdings.contents(shelf, day, selection.end)
                settled[shelf.journal] = contents.settled + 1
                if written - 10 * WRITE_DELAY < contents.settled < contents.through:
                    horizon = min(horizon, contents.settled + 1)  # a book frame waits for an earlier one
        ends = {journal: max(min(end, horizon), selection.start) for journal, end in settled.items()}
        spans = {
            j: (cursors.get(j, selection.start), end) for j, end in ends.items() if end > cursors.get(j, 0)
        }
        yield from _read_spans(holdings, tables, selection, spans)
        cursors |= {journal: end for journal, (_, end) in spans.items()}
        if horizon == selection.end:
            return
        time.sleep(POLL_SECONDS)


def _read_spans(
    holdings: Holdings, tables: Sequence[str], selection: Selection, spans: dict[str, tuple[int, int]]
) -> Iterator[Slice]:
    if not spans:
        return
    starts, ends = zip(*spans.values(), strict=True)
    exchanges = tuple(e for e in selection.exchanges if e in map(exchange_of, spans))
    for piece in slices(
        holdings, tables, replace(selection, exchanges=exchanges).during(min(starts), max(ends))
    ):
        due = {}
        for (exchange, name), table in piece.tables.items():
            span = spans.get(decoder_of(exchange).tables[name].journal(exchange), (0, 0))
            start, stop = np.searchsorted(by_time(table)[0], span).tolist()
            if start < stop:
                due[exchange, name] = table.slice(start, stop - start)
        if due:
            yield Slice(piece.end, due)
