"""CSV text from Arrow columns, quoted only where it must be, and safe to open in a spreadsheet."""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.types import Array
from recorder.base.text import plain

_ROWS_AT_ONCE = 2**15


def _joined(*parts: "Array | str", kind: pa.DataType | None = None) -> Array:
    """Null counts as empty. The last part is the separator."""
    kind = kind or pa.string()
    arguments = [(pa.scalar(part) if isinstance(part, str) else part).cast(kind) for part in parts]
    joined: Array = pc.call_function("binary_join_element_wise", arguments, pc.JoinOptions("replace"))
    return joined


def _cells(array: Array) -> Array:
    if isinstance(array, pa.DictionaryArray):
        return _cells(array.dictionary).take(array.indices)
    if pa.types.is_string(array.type):
        # A spreadsheet runs a cell that starts with one of these; after an apostrophe it is text.
        array = pc.replace_substring_regex(
            array, r"^([\s\x00]*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r])", r"'\1"
        )
        # Where the list separator is a semicolon, one of those would start a cell too.
        array = pc.replace_substring_regex(array, r'([;\t]["\s]*)([=+\-@])', r"\1'\2")
        quoted = _joined('"', pc.replace_substring(array, '"', '""'), '"', "")
        cells: Array = pc.if_else(pc.match_substring_regex(array, r'[",\r\n]'), quoted, array)
        return cells
    if pa.types.is_timestamp(array.type):
        encoded = array.dictionary_encode()  # a book's times repeat on every level
        naive = encoded.dictionary.cast(pa.timestamp("ns")).cast(pa.string())
        return _joined(pc.utf8_replace_slice(naive, 10, 11, "T"), "Z", "").take(encoded.indices)
    if pa.types.is_decimal(array.type):
        encoded = array.dictionary_encode()
        texts = [plain(number.as_py()) for number in encoded.dictionary]
        return pa.array(texts, pa.string()).take(encoded.indices)
    return array.cast(pa.string())


def with_points(table: pa.Table) -> pa.Table:
    """Readers guess a column's type from its first rows, and would take `5` for an integer."""
    for at, field in enumerate(table.schema):
        if field.type == pa.float64():
            texts = pc.replace_substring_regex(table[at].cast(pa.string()), r"^(-?\d+)$", r"\1.0")
            table = table.set_column(at, field.name, texts.cast(pa.binary()))  # not text, so not guarded
    return table


def header(names: Iterable[str]) -> bytes:
    return f"{','.join(names)}\n".encode()


def write_rows(output: BinaryIO, table: pa.Table) -> None:
    for batch in table.to_batches(_ROWS_AT_ONCE):
        lines = _joined(*map(_cells, batch.columns), ",", kind=pa.large_string())
        _, offsets, data = _joined(lines, "\n", "", kind=pa.large_string()).buffers()
        if len(lines) and offsets and data:
            output.write(memoryview(data)[: np.frombuffer(memoryview(offsets), np.int64)[len(lines)]])
