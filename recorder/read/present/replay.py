"""A replay as a run of slices: the books as they stood at its start, the past, and then the present."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.book import array_book
from recorder.read.order.follow import followed_slices
from recorder.read.order.time_merge import Slice, slices
from recorder.read.present.book_state import BookState, known_books
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.parts import Columns
from recorder.read.select import Selection
from recorder.venues import decoder_of


def replay_slices(
    index: ArchiveIndex,
    tables: Sequence[str],
    selection: Selection,
    columns: Columns = None,
    *,
    follow: bool = False,
) -> Iterator[Slice]:
    if "books" in tables and 0 < selection.start < selection.end:
        opening = {e: opening_rows(index, e, selection) for e in sorted(index.exchanges(selection))}
        if books := {(e, "books"): rows for e, rows in opening.items() if rows is not None}:
            yield Slice(selection.start, books)
    yield from (
        followed_slices(index, tables, selection) if follow else slices(index, tables, selection, columns)
    )


def opening_books(index: ArchiveIndex, exchange: str, selection: Selection) -> dict[Stream, BookState]:
    at = selection.start
    before = selection.only(exchange).during(at - DAY, at)
    streams = [extent.stream for _, extent in index.extents(before, ["books"])]
    return known_books(index, exchange, streams, at) if streams else {}


def opening_rows(index: ArchiveIndex, exchange: str, selection: Selection) -> pa.Table | None:
    """A keyframe of each known book, stamped with the start; None if there is none."""
    schema, parts = decoder_of(exchange).tables["books"].arrow(index.numbers), []
    for stream, book in sorted(opening_books(index, exchange, selection).items()):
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
            columns["price"], columns["size"] = array_book.from_levels(book.levels)
            columns["side"] = pa.array(
                np.where(np.arange(count) < array_book.bid_count(book.levels), "bid", "ask")
            )
        arrays = [
            columns.get(f.name, pa.repeat(pa.scalar(constants.get(f.name), f.type), count)) for f in schema
        ]
        parts.append(pa.table(arrays, schema=schema))
    return pa.concat_tables(parts) if parts else None
