"""Column access for the stitcher's working tables."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.venues.levels import Indices, nested
from recorder.venues.values import Array

Flags: TypeAlias = npt.NDArray[np.bool_]


def to_arrow(values: npt.NDArray[np.generic], is_null: Flags | None = None) -> Array:
    return pa.array(values, mask=is_null)


def column(table: pa.Table, name: str) -> Array:
    """In one piece, which takes a copy only if it is in several."""
    chunks = table[name]
    return chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()


def with_column(table: pa.Table, name: str, values: npt.NDArray[np.generic]) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, to_arrow(values))


def levels_of(table: pa.Table, name: str = "levels") -> tuple[Indices, dict[str, Array]]:
    """Where each book frame's levels start and the last one's end, and the levels' fields."""
    lists = column(table, name)
    assert isinstance(lists, pa.ListArray)
    bounds, flat = lists.offsets.to_numpy().astype(np.int64), lists.flatten()
    return bounds - bounds[0], {each.name: flat.field(each.name) for each in flat.type}


def row_counts(table: pa.Table) -> Indices:
    """How many published rows each working row makes."""
    if "levels" not in table.column_names:
        return np.ones(table.num_rows, np.int64)
    lengths = [chunk.value_lengths().to_numpy() for chunk in table["levels"].chunks]
    return np.maximum(np.concatenate(lengths or [np.empty(0, np.int64)]), integers(table, "is_snapshot"))


def integers(table: pa.Table, name: str) -> Indices:
    """An integer or time column, with 0 for null and for a column that the table lacks."""
    if table.schema.get_field_index(name) < 0 or (values := table[name]).null_count == table.num_rows:
        return np.zeros(table.num_rows, np.int64)
    values = values.cast(pa.int64())
    return (values.fill_null(0) if values.null_count else values).to_numpy()


def floats(table: pa.Table, name: str) -> npt.NDArray[np.float64]:
    return table[name].cast(pa.float64()).fill_null(0).to_numpy()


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


@cache
def _many_nulls(kind: pa.DataType) -> Array:
    return pa.nulls(2**16, kind)


def nulls(count: int, kind: pa.DataType) -> Array:
    """Making them anew would fill a buffer with zeros each time."""
    return _many_nulls(kind)[:count] if count <= 2**16 else pa.nulls(count, kind)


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
