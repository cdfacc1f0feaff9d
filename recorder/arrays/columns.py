"""Reads the columns of an Arrow table into NumPy, and puts them back."""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, TypeVar, cast

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.types import Array, Column, Flags, Floats, Indices

ColumnT = TypeVar("ColumnT", bound=Column)
_SHARED_NULLS = 2**16
_SHARED_REPEATS = 2**10
_NARROW = (pa.int32(), pa.bool_())
_make_nulls = cast(Callable[[int, pa.DataType], Array], pa.nulls)  # the stubs want to know the type
_concat_batches: Callable[[list[pa.RecordBatch]], pa.RecordBatch] = pa.concat_batches  # type: ignore[attr-defined]


def nulls(count: int, kind: pa.DataType) -> Array:
    """An array of nulls. Short ones are slices of one array, since each new one is filled with zeros."""
    if count > _SHARED_NULLS:
        return _make_nulls(count, kind)
    return _shared_nulls(kind).slice(0, count)


@cache
def _shared_nulls(kind: pa.DataType) -> Array:
    return _make_nulls(_SHARED_NULLS, kind)


def repeated(value: object, count: int, kind: pa.DataType) -> Array:
    """An array of one value, or of nulls. As with those, short ones are slices of one array."""
    if value is None:
        return nulls(count, kind)
    if count > _SHARED_REPEATS:
        return _make_repeats(value, count, kind)
    return _shared_repeats(value, _SHARED_REPEATS, kind).slice(0, count)


def _make_repeats(value: object, count: int, kind: pa.DataType) -> Array:
    return cast(Array, pa.repeat(pa.scalar(value, kind), count))  # type: ignore[call-overload]


_shared_repeats = lru_cache(256)(_make_repeats)


def to_arrow(values: npt.NDArray[np.generic], is_null: Flags | None = None) -> Array:
    array: Array = pa.array(values, mask=is_null)
    return array


def column(table: pa.Table, name: str) -> Array:
    """A column as one array. It is copied only if it has several chunks."""
    values = table.column(name)
    if values.num_chunks == 1:
        return cast(Array, values.chunk(0))
    return pa.concat_arrays(values.chunks or [nulls(0, values.type)])


def python_values(table: pa.Table, name: str) -> list[Any]:
    """For a few rows, this is quicker than `integers` or `floats`."""
    return table.column(name).to_pylist()


def plain_values(array: Array) -> list[Any]:
    """As `to_pylist`, with times as integers."""
    if isinstance(array.type, pa.TimestampType):
        return array.view(pa.int64()).to_pylist()
    return array.to_pylist()


def has_column(table: pa.Table, name: str) -> bool:
    return table.schema.get_field_index(name) >= 0


def columns_by_name(table: pa.Table) -> dict[str, "pa.ChunkedArray[Any]"]:
    return dict(zip(table.column_names, table.columns, strict=True))


def with_column(table: pa.Table, name: str, values: npt.NDArray[np.generic]) -> pa.Table:
    return table.set_column(table.schema.get_field_index(name), name, to_arrow(values))


def kept_rows(table: pa.Table, keep: Flags) -> pa.Table:
    """As `table.filter`. Rows that lie together, as one symbol's do, are copied in one piece."""
    count = int(np.count_nonzero(keep))
    if count == len(keep):
        return table
    first = int(keep.argmax())
    if count and keep[first : first + count].all():
        batches = table.slice(first, count).to_batches()
        return pa.Table.from_batches([_concat_batches([batch]) for batch in batches])
    return table.filter(to_arrow(keep))


def table_of(columns: Mapping[str, Column]) -> pa.Table:
    return pa.table(list(columns.values()), list(columns))


def with_schema(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With null for the columns that the table lacks."""
    if table.schema == schema:
        return table
    held = columns_by_name(table)
    columns: list[Column] = [
        as_type(held[field.name], field.type) if field.name in held else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def as_type(values: ColumnT, kind: pa.DataType) -> ColumnT:
    """As `cast`, which costs as much as a hundred rows even where it has nothing to do."""
    return values if values.type == kind else cast(ColumnT, values.cast(kind))


def integers(table: pa.Table, name: str) -> Indices:
    """An integer or time column, with 0 for null and for a column that the table lacks."""
    values = _unless_blank(table, name)
    if values is None:
        return np.zeros(table.num_rows, np.int64)
    kind = values.type
    if kind in _NARROW:
        return _zero_for_null(values).to_numpy().astype(np.int64)
    if isinstance(kind, pa.TimestampType) and values.num_chunks == 1:
        return _zero_for_null(cast(Array, values.chunk(0)).view(pa.int64())).to_numpy()
    return _zero_for_null(as_type(values, pa.int64())).to_numpy()


def floats(table: pa.Table, name: str) -> Floats:
    """A number column, with 0 for null."""
    return _zero_for_null(as_type(table[name], pa.float64())).to_numpy()


def exact_floats(table: pa.Table, name: str) -> Floats:
    """With NaN for null, and for a column that the table lacks.

    Decimals go by way of text, since Arrow's own cast can be off in the last digit.
    """
    values = _unless_blank(table, name)
    if values is None:
        return np.full(table.num_rows, np.nan)
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string())
    return np.asarray(values.cast(pa.float64()).to_numpy(), np.float64)


def optional_integers(table: pa.Table, name: str) -> list[int | None]:
    """As `to_pylist`, by way of NumPy, which is several times faster."""
    if _unless_blank(table, name) is None:
        return [None] * table.num_rows
    values: list[int | None] = list(integers(table, name).tolist())
    if table[name].null_count:
        for row in np.flatnonzero(table[name].is_null().to_numpy()).tolist():
            values[row] = None
    return values


def dictionary_codes(words: Array) -> Indices:
    """Each value's place in the dictionary of a dictionary-encoded array, with -1 for null."""
    assert isinstance(words, pa.DictionaryArray)
    codes: Indices = (words.indices.fill_null(-1) if words.null_count else words.indices).to_numpy()
    return codes


def taken_values(values: Array, indices: Array) -> Array:
    """As `values.take`, with no work for an array that is all null."""
    if values.null_count == len(values):
        return nulls(len(indices), values.type)
    return values.take(indices)


def _unless_blank(table: pa.Table, name: str) -> "pa.ChunkedArray[Any] | None":
    """The column, or None if the table lacks it or has only nulls in it."""
    position = table.schema.get_field_index(name)
    if position < 0:
        return None
    values = table.column(position)
    return None if values.null_count == len(values) else values


def _zero_for_null(values: Column) -> Column:
    if not values.null_count:
        return values
    filled: Column = pc.fill_null(values, pa.scalar(0).cast(values.type))
    return filled
