"""Streams, frames and words in the columns of scanned rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.streams import Stream
from recorder.roll.stitch.groups import groups, integers
from recorder.venues.levels import Indices


def codes(column: Any) -> tuple[Indices, list[Any]]:
    """Text as numbers, and the text of each; null is the last."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    array = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    words = [*array.dictionary.to_pylist(), None]
    return (array.indices.fill_null(len(words) - 1) if array.null_count else array.indices).to_numpy(), words


def is_word(column: Any, word: str) -> Any:
    numbers, words = codes(column)
    return numbers == (words.index(word) if word in words else -1)


def by_stream(table: Any) -> Iterator[tuple[Stream, Any]]:
    (markets, market), (symbols, symbol), (channels, channel) = (
        codes(table[name]) for name in Stream._fields
    )
    keys = (markets.astype(np.int64) * len(symbol) + symbols) * len(channel) + channels
    for _, rows in groups(keys) if (keys != keys[0]).any() else [(0, np.arange(len(keys)))]:
        names = market[markets[rows[0]]], symbol[symbols[rows[0]]], channel[channels[rows[0]]]
        yield Stream(*(name or "" for name in names)), table if len(rows) == len(keys) else table.take(rows)


def frame_bounds(table: Any) -> Indices:
    """Where each frame's rows start, and where the last one's end."""
    ts = integers(table, "ts_recv")
    changes = ts[1:] != ts[:-1]
    for name in (*Stream._fields, "is_keyframe"):  # keyframes, and other hosts' frames, can share a time
        if name in table.column_names:
            key = codes(table[name])[0] if name in Stream._fields else table[name].to_numpy()
            changes |= key[1:] != key[:-1]
    return np.flatnonzero(np.concatenate(([True], changes, [True])))
