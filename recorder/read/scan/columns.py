"""Streams, frames, words and changes in the columns of scanned rows."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import has_column, integers
from recorder.arrays.groups import groups
from recorder.arrays.types import Array, Column, Flags, Indices
from recorder.base.streams import Stream

INSTRUMENT = ("exchange", "market", "symbol")


class InstrumentName(NamedTuple):
    exchange: str
    market: str
    symbol: str

    def __str__(self) -> str:
        return " ".join(self)


def whole(column: Column) -> Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    array: Array = column.chunks[0] if column.num_chunks == 1 else column.combine_chunks()
    return array


def flags(column: Column) -> Flags:
    return np.asarray(whole(column).to_numpy(zero_copy_only=False), np.bool_)


def codes(column: Column) -> tuple[Indices, list[str | None]]:
    """Text as numbers, and the text of each; null is the last."""
    array = whole(column)
    coded = array if isinstance(array, pa.DictionaryArray) else array.dictionary_encode()
    words = [*coded.dictionary.to_pylist(), None]
    return (coded.indices.fill_null(len(words) - 1) if coded.null_count else coded.indices).to_numpy(), words


def is_word(column: Column, word: str) -> Flags:
    numbers, words = codes(column)
    found: Flags = numbers == (words.index(word) if word in words else -1)
    return found


def differs(table: pa.Table, names: Iterable[str]) -> Flags:
    """For each row, whether it differs from the one before in any of those columns. Null equals null."""
    changed: Flags = np.arange(len(table)) == 0
    if len(table) < 2:
        return changed
    for name in names:
        column = whole(table[name])
        this = column[1:]
        before = column[:-1]
        changed[1:] |= flags(
            pc.coalesce(pc.not_equal(this, before), pc.xor(this.is_null(), before.is_null()))
        )
    return changed


def _name_numbers(table: pa.Table, columns: Sequence[str]) -> Indices:
    """A number for each row, equal where all those text columns are."""
    return _combined([codes(table[name]) for name in columns])


def _combined(coded: Sequence[tuple[Indices, list[str | None]]]) -> Indices:
    keys = np.zeros(len(coded[0][0]), np.int64)
    for numbers, words in coded:
        keys = keys * len(words) + numbers
    return keys


def _words_at(table: pa.Table, columns: Sequence[str], row: int) -> list[str]:
    return [table[name][row].as_py() or "" for name in columns]


def by_instrument(table: pa.Table) -> Iterator[tuple[InstrumentName, Indices]]:
    """Each exchange, market and symbol in the table, and its rows in order."""
    for _, rows in groups(_name_numbers(table, INSTRUMENT)):
        yield InstrumentName(*_words_at(table, INSTRUMENT, int(rows[0]))), rows


def stream_rows(table: pa.Table) -> Iterator[tuple[Stream, Indices]]:
    """Each stream in the table, and its rows in order."""
    coded = [codes(table[name]) for name in Stream._fields]
    for _, rows in groups(_combined(coded)):
        yield Stream(*(words[numbers[rows[0]]] or "" for numbers, words in coded)), rows


def by_stream(table: pa.Table) -> Iterator[tuple[Stream, pa.Table]]:
    keys = _name_numbers(table, Stream._fields)
    if (keys == keys[0]).all():
        yield Stream(*_words_at(table, Stream._fields, 0)), table
        return
    for stream, rows in stream_rows(table):
        yield stream, table.take(rows)


def frame_bounds(table: pa.Table) -> Indices:
    """Where each frame's rows start, and where the last one's end."""
    ts = integers(table, "ts_recv")
    changes = ts[1:] != ts[:-1]
    for name in (*Stream._fields, "is_keyframe"):  # keyframes, and other hosts' frames, can share a time
        if has_column(table, name):
            key = codes(table[name])[0] if name in Stream._fields else table[name].to_numpy()
            changes |= key[1:] != key[:-1]
    return np.flatnonzero(np.concatenate(([True], changes, [True])))
