"""From the stitcher's working layout to the published one."""

from collections.abc import Iterator, Sequence

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import column, integers, nulls, taken_values, to_arrow
from recorder.arrays.groups import ranges, slices
from recorder.arrays.levels import levels_of, row_counts
from recorder.arrays.types import Array, Indices
from recorder.base.streams import Stream
from recorder.venues.schema import IDENTITY, TIMESTAMP, Table

_SIDES = pa.array(["bid", "ask"])


def symbol_ranks(streams: Sequence[Stream]) -> Indices:
    """For each stream, the place of its market and symbol in the published order."""
    ranks = {key: rank for rank, key in enumerate(sorted({stream[:2] for stream in streams}))}
    return np.array([ranks[stream[:2]] for stream in streams], np.int64)


def published_order(working: pa.Table, ranks: Indices) -> Indices:
    ids = integers(working, "stream")
    ts = integers(working, "ts_recv")
    return np.lexsort((ids, ts, ranks[ids]))


def published(working: pa.Table, table: Table, exchange: str, streams: Sequence[Stream]) -> pa.Table:
    """Rows by market, symbol and time, a row per level. Repetitive text is dictionary-encoded."""
    order = published_order(working, _used_ranks(working, streams))
    return _Layout(working, table, exchange, streams).rows(order)


def published_by_time(working: pa.Table, table: Table, exchange: str, streams: Sequence[Stream]) -> pa.Table:
    """The rows of `published`, as a stable sort by time would leave them."""
    ts = integers(working, "ts_recv")
    order = np.arange(len(ts))
    if (ts[1:] <= ts[:-1]).any():
        order = published_order(working, _used_ranks(working, streams))
        order = order[np.argsort(ts[order], kind="stable")]
    return _Layout(working, table, exchange, streams).rows(order)


def _used_ranks(working: pa.Table, streams: Sequence[Stream]) -> Indices:
    """As `symbol_ranks`, but only among the streams that have rows."""
    used = np.unique(integers(working, "stream"))
    ranks = np.zeros(len(streams), np.int64)
    ranks[used] = symbol_ranks([streams[at] for at in used.tolist()])
    return ranks


def published_parts(
    working: pa.Table, table: Table, exchange: str, streams: Sequence[Stream], order: Indices, most: int
) -> Iterator[pa.Table]:
    """The working rows `order`, published in parts of `most` rows, or of one frame that has more."""
    layout = _Layout(working, table, exchange, streams)
    order = order[layout.counts[order] > 0]
    return (layout.rows(order[part]) for part in slices(layout.counts[order], most))


def frame_columns(
    working: pa.Table, table: Table, exchange: str, streams: Sequence[Stream]
) -> dict[str, Array]:
    """The published columns that do not differ by level, with a value for each working row."""
    return _Layout(working, table, exchange, streams).frame_columns(np.arange(working.num_rows))


class _Layout:
    def __init__(self, working: pa.Table, table: Table, exchange: str, streams: Sequence[Stream]) -> None:
        self._table = table
        self._exchange = exchange
        self._streams = streams
        self._ids = integers(working, "stream")
        self.counts = row_counts(working)
        own = (field.name for field in table.columns if field.name not in IDENTITY and not field.per_level)
        self._columns = {name: column(working, name) for name in own}
        self._columns["ts_recv"] = self._columns["ts_recv"].view(TIMESTAMP)
        if table.has_levels:
            self._bounds, self._levels = levels_of(working)
            self._bids = integers(working, "bid_count")

    def frame_columns(self, order: Indices) -> dict[str, Array]:
        is_used = np.bincount(self._ids[order]) > 0
        used = np.flatnonzero(is_used)
        ids = (np.cumsum(is_used) - 1)[self._ids[order]]  # places in `used`
        names = [self._streams[at] for at in used.tolist()]
        columns = dict(self._columns)
        if not _is_all_in_order(order, len(self._ids)):
            indices = to_arrow(order)
            columns = {name: taken_values(values, indices) for name, values in columns.items()}
        columns["exchange"] = _coded(np.zeros(len(order), np.int32), pa.array([self._exchange], pa.string()))
        for at, name in enumerate(Stream._fields):
            columns[name] = _coded_words([stream[at] for stream in names], ids)
        return columns

    def rows(self, order: Indices) -> pa.Table:
        columns = self.frame_columns(order)
        if self._table.has_levels:
            counts = self.counts[order]
            columns = {name: _repeated(values, counts) for name, values in columns.items()}
            columns |= self._level_columns(order, counts)
        return pa.table({field.name: columns[field.name] for field in self._table.columns})

    def _level_columns(self, frames: Indices, counts: Indices) -> dict[str, Array]:
        starts = self._bounds[frames]
        bids = self._bids[frames]
        is_empty = self._bounds[frames + 1] - starts < counts  # a snapshot without levels has a row too
        blank = np.repeat(is_empty, counts) if is_empty.any() else None
        indices = to_arrow(ranges(starts, counts), blank)
        side = np.repeat(
            np.tile(np.array([0, 1], np.int32), len(frames)), np.ravel([bids, counts - bids], "F")
        )
        columns = {name: taken_values(values, indices) for name, values in self._levels.items()}
        return columns | {"side": _coded(to_arrow(side, blank), _SIDES)}


def _is_all_in_order(order: Indices, count: int) -> bool:
    return len(order) == count and bool((order[1:] > order[:-1]).all())


def _coded_words(words: list[str], chosen: Indices) -> Array:
    """The word at each of the places `chosen`, dictionary-encoded. An empty word is null."""
    codes: dict[str, int] = {}
    code_of_place = [codes.setdefault(word, len(codes)) if word else -1 for word in words]
    indices = np.array(code_of_place, np.int32)[chosen]
    is_null = None if all(words) else indices < 0
    return _coded(to_arrow(indices, is_null), pa.array(list(codes), pa.string()))


def _coded(indices: "Array | npt.NDArray[np.int32]", words: Array) -> Array:
    return pa.DictionaryArray.from_arrays(indices, words, safe=False)


def _repeated(values: Array, counts: Indices) -> Array:
    """A frame's value on each of its rows. Copying runs is several times quicker than `take`."""
    if values.type == pa.string():
        values = values.dictionary_encode()
    if isinstance(values, pa.DictionaryArray):
        return _coded(_repeated(values.indices, counts), values.dictionary)
    if values.null_count == len(values):
        return nulls(int(counts.sum()), values.type)
    if values.null_count or pa.types.is_decimal(values.type):
        return values.take(np.repeat(np.arange(len(values)), counts))
    rows = np.repeat(values.to_numpy(zero_copy_only=False), counts)
    data = np.packbits(rows, bitorder="little") if rows.dtype == bool else rows.view(np.uint8)
    return pa.Array.from_buffers(values.type, len(rows), [None, pa.py_buffer(data.data)])
