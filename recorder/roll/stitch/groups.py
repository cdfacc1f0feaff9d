"""Column access for the stitcher's working tables."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.venues.levels import Indices


def integers(table: Any, name: str) -> Indices:
    """An integer or time column, with 0 for null and for a column that the table lacks."""
    if name not in table.column_names:
        return np.zeros(table.num_rows, np.int64)
    column = table[name].cast(pa.int64())
    values: Indices = (column.fill_null(0) if column.null_count else column).to_numpy()
    return values


def floats(table: Any, name: str) -> Any:
    return table[name].cast(pa.float64()).fill_null(0).to_numpy()


def objects(column: Any) -> list[Any]:
    """As `to_pylist`, by way of NumPy where that is exact, which is several times faster."""
    if column.null_count == len(column):
        return [None] * len(column)
    if column.null_count and column.type != pa.string():
        return list(column.to_pylist())
    return list(column.to_numpy(zero_copy_only=False).tolist())


def taken(table: Any, rows: Indices) -> Any:
    """As `table.take`, with no work for columns that are all null."""
    indices = pa.array(rows)
    columns = [
        pa.nulls(len(rows), c.type) if c.null_count == len(c) else c.take(indices) for c in table.columns
    ]
    return pa.table(columns, schema=table.schema)


def groups(keys: Indices, rows: Indices | None = None) -> Iterator[tuple[int, Indices]]:
    """Each key, and its rows in order. `rows` restricts which are looked at."""
    rows = np.arange(len(keys)) if rows is None else rows
    rows = rows[np.argsort(keys[rows], kind="stable")]
    for start, end in runs(keys[rows]):
        yield int(keys[rows[start]]), rows[start:end]


def runs(*keys: Any) -> list[tuple[int, int]]:
    """The bounds of the stretches over which all `keys` stay the same."""
    if not len(keys[0]):
        return []
    changes = np.flatnonzero(np.logical_or.reduce([key[1:] != key[:-1] for key in keys])) + 1
    bounds = [0, *changes.tolist(), len(keys[0])]
    return list(pairwise(bounds))


def ranges(starts: Indices, counts: Indices) -> Indices:
    """`counts[i]` consecutive numbers from each `starts[i]`, end to end."""
    ends = np.cumsum(counts)
    numbers: Indices = np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)
    return numbers
