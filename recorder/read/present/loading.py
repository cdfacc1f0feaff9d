"""`Archive.load`: a whole table in memory, at a peak little above its own size."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import as_type, exact_floats, integers, table_of, to_arrow, with_schema
from recorder.arrays.types import Array, Column, Indices
from recorder.base.errors import RecorderError, UsageError, choose
from recorder.base.memory import available_memory
from recorder.base.sizes import show_size
from recorder.catalog.row_groups import CODED, as_read
from recorder.read.present.aggregates import ID_COLUMNS, has_aggregates, repeats_fills, with_nearby_fills
from recorder.read.present.contracts import contracts_of, warn_of_unknown
from recorder.read.present.tables import table_chunks, to_pandas
from recorder.read.scan.archive_index import ArchiveIndex, rows_within
from recorder.read.scan.columns import INSTRUMENT, flags
from recorder.read.select import Selection

if TYPE_CHECKING:
    import pandas as pd

SIZE_COLUMNS = ("base_size", "quote_size")
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_NARROW_CODES = {"exchange": pa.int8(), "market": pa.int8(), "channel": pa.int16(), "side": pa.int8()}
_STRETCH = 2**18  # rows
_WORTH_CHECKING = 2**28  # bytes; memory is not looked at for less


@dataclass(frozen=True)
class LoadOptions:
    columns: list[str] | None = None
    normalize: bool = False
    each_fill_once: bool = False
    categorical: bool = False


class LoadedTable:
    """It holds the columns apart, so that each can be given up as soon as it has its final form."""

    def __init__(self, index: ArchiveIndex, table: str, selection: Selection, options: LoadOptions) -> None:
        self._options = options
        self._schema = index.schema(table, selection)
        self._shown = self._shown_columns(table)
        drops_repeats = options.each_fill_once and has_aggregates(index, selection)
        needed = ["ts_recv", *self._shown]
        if options.normalize:
            needed = [name for name in needed if name not in SIZE_COLUMNS]  # they replace a venue's own
            needed += [*INSTRUMENT, "price", "size"]
        if drops_repeats:
            needed += [*INSTRUMENT, *ID_COLUMNS]
        schema = as_read(pa.schema(field for field in self._schema if field.name in needed))
        read = with_nearby_fills(selection) if drops_repeats else selection
        rows = index.retrying(lambda: self._read(index, table, read, schema))
        if options.normalize:
            rows = _with_sizes(index, rows)

        self._order: Indices | None = None
        if not _is_in_time_order(rows):
            self._order = np.argsort(integers(rows, "ts_recv"), kind="stable")
        if drops_repeats:
            ts = integers(rows, "ts_recv")
            order = np.arange(len(rows)) if self._order is None else self._order
            is_kept = ~repeats_fills(rows) & (selection.start <= ts) & (ts < selection.end)
            self._order = order[is_kept[order]]
        self._count = len(rows) if self._order is None else len(self._order)
        self._columns: dict[str, Column] = {name: rows[name] for name in self._shown}

    def __len__(self) -> int:
        return self._count

    def _shown_columns(self, table: str) -> list[str]:
        options = self._options
        valid = self._schema.names
        if options.each_fill_once and table != "trades":
            raise UsageError(f"`each_fill_once` is for trades, not {table}")
        if options.normalize:
            if not {"price", "size"} <= set(valid):
                raise UsageError(
                    f"`normalize` needs a table with price and size, such as trades or books, not {table}"
                )
            valid = list(dict.fromkeys([*valid, *SIZE_COLUMNS]))
        if options.columns is None:
            return valid
        chosen = [choose(f"{table} column", word, valid) for word in options.columns]
        return list(dict.fromkeys([*chosen, *SIZE_COLUMNS] if options.normalize else chosen))

    def _read(self, index: ArchiveIndex, table: str, selection: Selection, schema: pa.Schema) -> pa.Table:
        room = _Room(table, sum(_bytes_a_row(field) for field in schema))
        parts = [schema.empty_table()]
        count = 0
        expected = None
        for rows in table_chunks(index, table, selection, schema.names):
            parts.append(with_schema(rows, schema))
            count += len(rows)
            if expected is None and room.is_large(count):
                expected = _least_rows(index, table, selection)
                schema = pa.schema(map(_with_narrow_codes, schema))
                parts = [with_schema(part, schema) for part in parts]
            room.require(max(count, expected or 0))
        return pa.concat_tables(parts)

    def to_arrow(self) -> pa.Table:
        return table_of({name: self._as_shown(name, self._take_column(name)) for name in self._shown})

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        # Names shrink as categories, and so come first. As text they grow, and come last.
        names = [name for name in self._shown if name in CODED]
        names.sort(key=lambda name: name == "symbol")  # its codes are the widest
        others = [name for name in self._shown if name not in CODED]
        order = [*names, *others] if self._options.categorical else [*others, *names]
        converted = {name: self._take_series(name) for name in order}
        columns = {name: converted[name] for name in self._shown}
        return pd.DataFrame(columns, index=pd.RangeIndex(self._count), copy=False)

    def _take_series(self, name: str) -> "pd.Series[Any]":
        import pandas as pd

        if name in CODED and self._options.categorical:
            return _without_unused_categories(self._take_as(name, self._columns[name].type))
        if name in CODED and _has_object_strings():
            return _as_shared_strings(self._take_as(name, _CODED_TEXT))
        if name in CODED:
            return self._take_as(name, pa.string())
        kind = self._columns[name].type
        if kind == pa.int64():  # pyarrow would join the chunks, and then copy them once more
            return pd.Series(_nullable_integers(self._take_column(name)), copy=False)
        return self._take_as(name, kind)

    def _take_as(self, name: str, kind: pa.DataType) -> "pd.Series[Any]":
        values = as_type(self._take_column(name), kind)
        series = to_pandas(table_of({name: values}))[name]
        del values
        self._release_memory()
        return series

    def _as_shown(self, name: str, values: Column) -> Column:
        if name not in CODED:
            return values
        return values.cast(_CODED_TEXT if self._options.categorical else pa.string())

    def _take_column(self, name: str) -> Column:
        """In order of `ts_recv`. It can be called once for each."""
        self._release_memory()
        return self._ordered(self._columns.pop(name))

    def _release_memory(self) -> None:
        if self._count * 8 > _WORTH_CHECKING // 32:
            pa.default_memory_pool().release_unused()

    def _ordered(self, values: Column) -> Column:
        if self._order is None:
            return values
        if pa.types.is_string(values.type):  # a whole column may have more text than one array holds
            return values.cast(pa.large_string()).take(self._order).cast(pa.string())
        return values.take(self._order)


def _is_in_time_order(rows: pa.Table) -> bool:
    """It looks at a stretch at a time, since a copy of the whole column would raise the peak."""
    times = rows.select(["ts_recv"])
    for start in range(0, len(times), _STRETCH):
        ts = integers(times.slice(start, _STRETCH + 1), "ts_recv")
        if (ts[1:] < ts[:-1]).any():
            return False
    return True


def _with_narrow_codes(field: "pa.Field[pa.DataType]") -> "pa.Field[pa.DataType]":
    """A column that has few distinct words gets small codes, to save memory while the table is read."""
    if field.name not in _NARROW_CODES:
        return field
    return field.with_type(pa.dictionary(_NARROW_CODES[field.name], pa.string()))


def _without_unused_categories(series: "pd.Series[Any]") -> "pd.Series[Any]":
    """A file's dictionary also has the names that the filter has left out."""
    used = set(series.cat.codes.unique().tolist())  # `value_counts` would copy the codes as 64-bit numbers
    unused = [word for code, word in enumerate(series.cat.categories) if code not in used]
    return series.cat.remove_categories(unused) if unused else series


def _as_shared_strings(series: "pd.Series[Any]") -> "pd.Series[Any]":
    """Each row points at one of a few strings. Arrow would first write out the text of every row."""
    import pandas as pd

    words = np.array([*series.cat.categories, None], object)
    return pd.Series(words[series.cat.codes.to_numpy()], copy=False)


def _nullable_integers(values: Column) -> "pd.arrays.IntegerArray":
    import pandas as pd

    numbers = np.empty(len(values), np.int64)
    is_null = np.empty(len(values), bool)
    start = 0
    for chunk in values.chunks if isinstance(values, pa.ChunkedArray) else [values]:
        rows = slice(start, start + len(chunk))
        numbers[rows] = chunk.fill_null(0).to_numpy() if chunk.null_count else chunk.to_numpy()
        is_null[rows] = flags(chunk.is_null()) if chunk.null_count else False
        start = rows.stop
    return pd.arrays.IntegerArray(numbers, is_null)


def _has_object_strings() -> bool:
    import pandas as pd

    return bool(pd.Series(["text"]).dtype == object)


def _with_sizes(index: ArchiveIndex, rows: pa.Table) -> pa.Table:
    contracts = contracts_of(index, rows)
    warn_of_unknown(contracts.unknown, " and ".join(SIZE_COLUMNS))
    sizes = contracts.values(exact_floats(rows, "price"), exact_floats(rows, "size"))
    for name, values in zip(SIZE_COLUMNS, sizes, strict=True):
        column: Array = to_arrow(values, ~np.isfinite(values))
        rows = rows.append_column(name, column)
    return rows


def _bytes_a_row(field: "pa.Field[pa.DataType]") -> int:
    """At the least."""
    if field.type == pa.bool_() or pa.types.is_dictionary(field.type):
        return 1
    return 16 if pa.types.is_decimal(field.type) else 8


def _least_rows(index: ArchiveIndex, table: str, selection: Selection) -> int:
    """A stream that the span cuts counts with half of its share, since its rows need not lie evenly."""
    rows = 0
    for _, extent in index.extents(selection, [table]):
        inside = rows_within(extent, selection)
        rows += inside if inside == extent.rows else inside // 2
    return rows


class _Room:
    """The memory that was free when a load began."""

    def __init__(self, table: str, row_bytes: int) -> None:
        self._table = table
        self._row_bytes = row_bytes
        self._free: int | None = None

    def is_large(self, rows_read: int) -> bool:
        """From here on it pays to forecast the size and to save memory. Both take time for each day."""
        return rows_read * self._row_bytes > _WORTH_CHECKING // 64

    def require(self, rows: int) -> None:
        needed = rows * self._row_bytes
        if needed < _WORTH_CHECKING:
            return
        self._free = self._free or available_memory()
        if self._free is not None and needed > self._free:
            raise RecorderError(
                f"{rows:,} or more rows of {self._table} take at least {show_size(needed)}, and "
                f"{show_size(self._free)} of memory is free; ask for a shorter span or fewer `columns=`, "
                "or read them in pieces with `scan` or `replay_batches`"
            )
