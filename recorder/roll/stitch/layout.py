"""From the stitcher's working layout to the published one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.streams import Stream
from recorder.roll.stitch.groups import integers, ranges, taken
from recorder.venues.levels import Indices
from recorder.venues.schema import TIMESTAMP, Table


def published(working: Any, table: Table, exchange: str, streams: Sequence[Stream]) -> Any:
    """Rows by market, symbol and time, a row per level. Repetitive text is dictionary-encoded."""
    ids, ts = integers(working, "stream"), integers(working, "ts_recv")
    used, ids = np.unique(ids, return_inverse=True)
    names = [streams[at] for at in used.tolist()]
    ranks = {key: rank for rank, key in enumerate(sorted({stream[:2] for stream in names}))}
    order = np.lexsort((ids, ts, np.array([ranks[stream[:2]] for stream in names])[ids]))

    counts, levels = _levels(working, order) if table.has_levels else (None, {})
    stream_of_row = pa.array(ids[order])
    columns = {
        "ts_recv": pa.array(ts[order], TIMESTAMP),
        "exchange": pa.DictionaryArray.from_arrays(np.zeros(len(order), np.int32), [exchange], safe=False),
    }
    for name, values in zip(Stream._fields, zip(*names, strict=True), strict=True):
        encoded = pa.array([value or None for value in values], pa.string()).dictionary_encode()
        columns[name] = encoded.take(stream_of_row)
    rest = [c.name for c in table.columns if c.name not in columns and c.name not in levels]
    rows = taken(working.select(rest), order)
    columns |= {name: rows[name].combine_chunks() for name in rest}
    if counts is not None:
        columns = {name: _repeated(values, counts) for name, values in columns.items()} | levels
    return pa.table({column.name: columns[column.name] for column in table.columns})


def _repeated(values: Any, counts: Indices) -> Any:
    """A frame's value on each of its rows. Copying runs is several times quicker than `take`."""
    if values.type == pa.string():
        values = values.dictionary_encode()
    if values.null_count == len(values):
        return pa.nulls(int(counts.sum()), values.type)
    if pa.types.is_dictionary(values.type):
        return pa.DictionaryArray.from_arrays(
            _repeated(values.indices, counts), values.dictionary, safe=False
        )
    if values.null_count or pa.types.is_decimal(values.type):
        return values.take(np.repeat(np.arange(len(values)), counts))
    rows = np.repeat(values.to_numpy(zero_copy_only=False), counts)
    data = np.packbits(rows, bitorder="little") if rows.dtype == bool else rows.view(np.uint8)
    return pa.Array.from_buffers(values.type, len(rows), [None, pa.py_buffer(data)])


def _levels(working: Any, frames: Any) -> tuple[Any, dict[str, Any]]:
    """How many rows each frame makes, and the columns that differ by level."""
    lists = working["levels"].combine_chunks()
    bounds = lists.offsets.to_numpy().astype(np.int64)
    counts, bids = np.diff(bounds)[frames], integers(working, "bid_count")[frames]
    is_empty = (counts == 0) & (integers(working, "is_snapshot")[frames] != 0)
    rows = counts + is_empty
    blank = np.repeat(is_empty, rows) if is_empty.any() else None
    levels = lists.values.take(pa.array(ranges(bounds[frames], rows), mask=blank))
    side = np.repeat(np.tile(np.array([0, 1], np.int32), len(frames)), np.ravel([bids, rows - bids], "F"))
    columns = dict(zip((each.name for each in levels.type), levels.flatten(), strict=True))
    columns["side"] = pa.DictionaryArray.from_arrays(pa.array(side, mask=blank), ["bid", "ask"], safe=False)
    return rows, columns
