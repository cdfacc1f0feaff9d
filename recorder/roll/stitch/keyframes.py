"""The rows that the roll adds to a book's own frames: keyframes, and the reach of each fetched snapshot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import nulls
from recorder.arrays.groups import lengths
from recorder.arrays.levels import nested
from recorder.arrays.types import Array
from recorder.book import array_book
from recorder.book.edges import reach_prices
from recorder.roll.stitch.book_batch import level_width
from recorder.roll.stitch.book_record import BookRecord, keyframe_allowance


class WholeBook(NamedTuple):
    """A book at one instant: a keyframe, or a snapshot as it landed."""

    stream: int
    ts: int
    event: int
    sequence: int | None
    levels: bytes
    edges: bytes | None


def hourly_keyframes(books: dict[int, BookRecord], hour: int, schema: pa.Schema) -> list[WholeBook]:
    """Of every book that is known. `schema` is that of the books table, in working layout."""
    level_bytes = 8 * level_width(schema)
    keyframes = []
    for stream, book in books.items():
        if (levels := book.sound_levels()) is not None:
            keyframes.append(WholeBook(stream, hour, book.event, book.sequence, levels, book.edges))
            book.keyframe_in = keyframe_allowance(len(levels) // level_bytes)
    return keyframes


def keyframe_rows(keyframes: Sequence[WholeBook], schema: pa.Schema) -> pa.Table:
    """Rows of the books table, in working layout."""
    width = level_width(schema)
    books = [array_book.from_bytes(keyframe.levels, width) for keyframe in keyframes]
    price, size = array_book.from_levels(np.concatenate(books))
    fields = {field.name: nulls(len(price), field.type) for field in schema.field("levels").type.value_type}
    columns: dict[str, Array] = {
        "is_snapshot": pa.repeat(True, len(books)),
        "is_keyframe": pa.repeat(True, len(books)),
        "in_gap": pa.repeat(False, len(books)),
        "bid_count": pa.array(map(array_book.bid_count, books), pa.int64()),
        "levels": nested(lengths(books), fields | {"price": price, "size": size}),
    }
    return _rows(keyframes, columns, schema)


def reach_rows(books: Sequence[WholeBook], schema: pa.Schema) -> pa.Table:
    """Rows of the book_reach table, in working layout."""
    width = array_book.width(schema.field("bid_reach").type)
    edges = [array_book.from_bytes(book.edges or b"", width) for book in books]
    bid_reach, ask_reach = reach_prices(edges)
    return _rows(books, {"bid_reach": bid_reach, "ask_reach": ask_reach}, schema)


def _rows(books: Sequence[WholeBook], columns: dict[str, Array], schema: pa.Schema) -> pa.Table:
    headers: dict[str, list[int | None]] = {
        "ts_recv": [book.ts for book in books],
        "conn": [0] * len(books),
        "stream": [book.stream for book in books],
        "ts_event": [book.event or None for book in books],
        "sequence": [book.sequence for book in books],
    }
    blank = {field.name: nulls(len(books), field.type) for field in schema}
    return pa.Table.from_pydict(blank | headers | columns, schema)
