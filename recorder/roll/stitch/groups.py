"""Column access for the stitcher's working tables."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from recorder.venues.levels import Indices, nested
from recorder.venues.values import Array, Column, nulls

Flags: TypeAlias = npt.NDArray[np.bool_]


def to_arrow(values: npt.NDArray[np.generic], is_null: Flags | None = None) -> Array:
    array: Array = pa.array(values, mask=is_null)
    return array


def column(table: pa.Table, name: str) -> Array:
    """In one piece, which takes a copy only if it is in several."""
    chunks: list[Array] = table[name].chunks or [nulls(0, table[name].type)]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def with_column(table: pa.Table, name: str, values: npt.NDArray[np.generic]) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, to_arrow(values))


def levels_of(table: pa.Table, name: str = "levels") -> tuple[Indices, dict[str, Array]]:
    """Where each book frame's levels start and the last one's end, and the levels' fields."""
    lists = column(table, name)
    assert isinstance(lists, pa.ListArray)
    bounds, flat = lists.offsets.to_numpy().astype(np.int64), lists.flatten()
    assert isinstance(flat, pa.StructArray)
    return bounds - bounds[0], {each.name: flat.field(each.name) for each in flat.type}


def bid_flags(table: pa.Table, bounds: Indices) -> Flags:
    """For each level of a book table, whether it is a bid."""
    bids = integers(table, "bid_count")
    return np.repeat(np.tile([True, False], len(bids)), np.ravel([bids, np.diff(bounds) - bids], "F"))


def row_counts(table: pa.Table) -> Indices:
    """How many published rows each working row makes."""
    if "levels" not in table.column_names:
        return np.ones(table.num_rows, np.int64)
    counts: Indices = pc.call_function("list_value_length", [table["levels"]]).to_numpy()
    return np.maximum(counts, integers(table, "is_snapshot"))


def integers(table: pa.Table, name: str) -> Indices:
    """An integer or time column, with 0 for null and for a column that the table lacks."""
    if table.schema.get_field_index(name) < 0 or (values := table[name]).null_count == table.num_rows:
        return np.zeros(table.num_rows, np.int64)
    return _zero_for_null(values.cast(pa.int64())).to_numpy()


def floats(table: pa.Table, name: str) -> npt.NDArray[np.float64]:
    return _zero_for_null(table[name].cast(pa.float64())).to_numpy()


def _zero_for_null(values: Column) -> Column:
    filled: Column = pc.fill_null(values, pa.scalar(0).cast(values.type)) if values.null_count else values
    return filled


def optional_integers(table: pa.Table, name: str) -> list[int | None]:
    """As `to_pylist`, by way of NumPy, which is several times faster."""
    values: list[int | None] = list(integers(table, name).tolist())
    if table.schema.get_field_index(name) < 0 or table[name].null_count == len(values):
        return [None] * len(values)
    for at in np.flatnonzero(table[name].is_null().to_numpy()).tolist() if table[name].null_count else ():
        values[at] = None
    return values


def taken(table: pa.Table, rows: Indices) -> pa.Table:
    """As `table.take`, with no work for columns that are all null, and less for a book's levels."""
    indices, columns = to_arrow(rows), list[Array]()
    for name in table.column_names:
        if name == "levels":
            bounds, fields = levels_of(table)
            counts = np.diff(bounds)[rows]
            at = to_arrow(ranges(bounds[rows], counts))
            columns.append(nested(counts, {key: taken_values(each, at) for key, each in fields.items()}))
        else:
            columns.append(taken_values(column(table, name), indices))
    return pa.table(columns, schema=table.schema)


def taken_values(values: Array, indices: Array) -> Array:
    return nulls(len(indices), values.type) if values.null_count == len(values) else values.take(indices)


class Groups(NamedTuple):
    """Rows in order of a key. Those of `keys[i]` are `rows[starts[i] : ends[i]]`, in their old order."""

    keys: Indices
    rows: Indices
    starts: Indices
    ends: Indices

    @classmethod
    def of(cls, keys: Indices, rows: Indices | None = None) -> "Groups":
        """`rows` restricts which are looked at."""
        own = keys if rows is None else keys[rows]
        is_small = len(own) > 999 and own.min() >= 0 and own.max() < 2**16  # NumPy then sorts by radix
        order = np.argsort(own.astype(np.uint16) if is_small else own, kind="stable")
        starts = run_starts(own := own[order])
        ends = np.append(starts[1:], len(own))[: len(starts)]
        return cls(own[starts], order if rows is None else rows[order], starts, ends)

    def spans(self) -> Iterator[tuple[int, int, int]]:
        return zip(self.keys.tolist(), self.starts.tolist(), self.ends.tolist(), strict=True)

    def all_after_first(self, holds: Flags) -> Flags:
        """Per group, from a flag for each of `rows` but the first: whether all hold but the group's first."""
        failures = np.concatenate(([0], np.cumsum(~holds)))
        found: Flags = failures[self.ends - 1] == failures[self.starts]
        return found


def groups(keys: Indices, rows: Indices | None = None) -> Iterator[tuple[int, Indices]]:
    """Each key, and its rows in order."""
    found = Groups.of(keys, rows)
    return ((key, found.rows[start:end]) for key, start, end in found.spans())


def run_starts(*keys: npt.NDArray[np.generic]) -> Indices:
    """Where each stretch begins over which all `keys` stay the same."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def runs(*keys: npt.NDArray[np.generic]) -> list[tuple[int, int]]:
    return list(pairwise([*run_starts(*keys).tolist(), len(keys[0])]))


def slices(weights: Indices, most: int) -> Iterator[slice]:
    """Cuts items into runs that weigh `most` at most, or hold a single item."""
    reached, start = np.cumsum(weights), 0
    while start < len(weights):
        end = max(start + 1, int(np.searchsorted(reached, reached[start] - weights[start] + most, "right")))
        yield slice(start, end)
        start = end


def ranges(starts: Indices, counts: Indices) -> Indices:
    """`counts[i]` consecutive numbers from each `starts[i]`, end to end."""
    ends = np.cumsum(counts)
    numbers = np.repeat(starts - ends + counts, counts)
    numbers += np.arange(len(numbers))
    return numbers
