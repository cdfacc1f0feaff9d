"""Parses the lines of a venue's history file into the columns of one of its tables.

A layout names each column of the file: by the table's column that takes it, by one of the words below, or
by an empty string if nothing takes it.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from recorder.arrays.columns import column
from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.base.times import SECOND
from recorder.venues import values
from recorder.venues.schema import TIMESTAMP, Table, Type

SECONDS = "seconds"  # `ts_event`, in seconds with a fraction
IS_BUYER_MAKER = "is_buyer_maker"  # `side`
ROW_NUMBER = "row_number"  # orders the rows of one instant, and is no id
_TRUE = ["true", "True", "TRUE", "1"]
_FALSE = ["false", "False", "FALSE", "0"]
_SIDES = pa.array(["buy", "sell"])
_SIDE_SPELLINGS = pa.array(["buy", "sell", "Buy", "Sell", "BUY", "SELL"])


def parse_lines(lines: bytes, names: Sequence[str], table: Table, numbers: Numbers) -> pa.Table:
    """A row for each line. Raises ValueError, with the column's name where it is known."""
    kinds = {own.name: own.type for own in table.columns}
    kinds |= {IS_BUYER_MAKER: Type.FLAG, ROW_NUMBER: Type.INTEGER}
    types = {name: _csv_type(name, kinds.get(name), numbers) for name in names if name}
    read = csv.read_csv(
        pa.BufferReader(lines),  # type: ignore[arg-type]
        csv.ReadOptions(
            use_threads=False,
            block_size=len(lines) + 1,
            column_names=[name or f"unused {at}" for at, name in enumerate(names)],
        ),
        csv.ParseOptions(quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            true_values=_TRUE,
            false_values=_FALSE,
            null_values=[],
        ),
    )
    columns: dict[str, Array] = {}
    for name in types:
        try:
            target, array = _converted(name, kinds.get(name), column(read, name), numbers)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        columns[target] = array
    if "ts_event" not in columns:  # a candle is known when it closes
        columns["ts_event"] = columns["ts_close"]
    return pa.table(columns)


def _csv_type(name: str, kind: Type | None, numbers: Numbers) -> pa.DataType:
    if name == SECONDS or (kind is Type.NUMBER and numbers == "float"):
        return pa.float64()
    if kind in (Type.TIME, Type.INTEGER):
        return pa.int64()
    return pa.bool_() if kind is Type.FLAG else pa.string()


def _converted(name: str, kind: Type | None, array: Array, numbers: Numbers) -> tuple[str, Array]:
    if name == IS_BUYER_MAKER:
        return "side", pa.DictionaryArray.from_arrays(array.cast(pa.int32()), _SIDES, safe=False)
    if name == "side":
        places = pc.index_in(array, _SIDE_SPELLINGS)
        if places.null_count:
            raise ValueError("it is neither buy nor sell")
        return name, pa.DictionaryArray.from_arrays(places.to_numpy() % 2, _SIDES, safe=False)
    if name == SECONDS:
        seconds = array.to_numpy()
        if not ((seconds > 10**8) & (seconds < 9 * 10**9)).all():
            raise ValueError("it is not a time in seconds")
        micros = np.rint(seconds * 10**6).astype(np.int64)
        return "ts_event", pa.array(micros * (SECOND // 10**6), TIMESTAMP)
    if kind is Type.TIME:
        times = values.from_column(values.as_millis_or_micros, array, numbers)
        if times.null_count:
            raise ValueError("it is 0")
        return name, times
    if kind is Type.NUMBER:
        return name, values.require_unsigned(values.parse_numbers(array, numbers))
    return name, array
