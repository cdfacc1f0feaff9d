"""Tables with a row per book frame, whose `levels` column lists the frame's bids and then its asks."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import column, has_column, integers, taken_values, to_arrow
from recorder.arrays.groups import offsets, ranges
from recorder.arrays.types import Array, Flags, Indices


def as_lists(bounds: Indices, items: Array) -> Array:
    return pa.ListArray.from_arrays(pa.array(bounds, pa.int32()), items)


def nested(counts: Indices, fields: Mapping[str, Array]) -> Array:
    """A list of `counts` levels for each frame."""
    return as_lists(offsets(counts), pa.StructArray.from_arrays(list(fields.values()), list(fields)))


def levels_of(table: pa.Table, name: str = "levels") -> tuple[Indices, dict[str, Array]]:
    """Where each frame's levels start and the last one's end, and the levels' fields."""
    lists = column(table, name)
    assert isinstance(lists, pa.ListArray)
    bounds = lists.offsets.to_numpy().astype(np.int64)
    levels = lists.values.slice(bounds[0], bounds[-1] - bounds[0])
    assert isinstance(levels, pa.StructArray)
    return bounds - bounds[0], {name: levels.field(name) for name in levels.type.names}


def bid_flags(table: pa.Table, bounds: Indices) -> Flags:
    """For each level, whether it is a bid."""
    bids = integers(table, "bid_count")
    first_ask = bounds[:-1] + bids
    side_lengths = np.empty(2 * len(bids), np.int64)
    side_lengths[::2] = bids
    side_lengths[1::2] = bounds[1:] - first_ask
    is_bid: Flags = np.arange(len(side_lengths)) % 2 == 0
    return is_bid.repeat(side_lengths)


def row_counts(table: pa.Table) -> Indices:
    """How many published rows each row makes: one for each level, and one for an empty snapshot."""
    if not has_column(table, "levels"):
        return np.ones(table.num_rows, np.int64)
    counts: Indices = pc.call_function("list_value_length", [table["levels"]]).to_numpy()
    return np.maximum(counts, integers(table, "is_snapshot"))


def taken(table: pa.Table, rows: Indices) -> pa.Table:
    """As `table.take`, with no work for columns that are all null, and less for a book's levels."""
    indices = to_arrow(rows)
    columns = [
        _taken_levels(table, rows) if name == "levels" else taken_values(column(table, name), indices)
        for name in table.column_names
    ]
    return pa.table(columns, schema=table.schema)


def _taken_levels(table: pa.Table, rows: Indices) -> Array:
    bounds, fields = levels_of(table)
    counts = np.diff(bounds)[rows]
    positions = to_arrow(ranges(bounds[rows], counts))
    return nested(counts, {name: taken_values(values, positions) for name, values in fields.items()})
