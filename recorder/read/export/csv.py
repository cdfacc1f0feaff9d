"""CSV text from Arrow columns, quoted only where it must be, and safe to open in a spreadsheet."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.read.order.time_merge import slices
from recorder.read.present.event_builder import plain
from recorder.read.present.tables import conformed
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection

_ROWS_AT_ONCE = 2**15


def _cells(array: Any) -> Any:
    if pa.types.is_dictionary(array.type):
        return _cells(array.dictionary).take(array.indices)
    if pa.types.is_string(array.type):
        # A spreadsheet runs a cell that starts with one of these; after an apostrophe it is text.
        array = pc.replace_substring_regex(
            array, r"^([\s\x00]*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r])", r"'\1"
        )
        # Where the list separator is a semicolon, one of those would start a cell too.
        array = pc.replace_substring_regex(array, r'([;\t]["\s]*)([=+\-@])', r"\1'\2")
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(array, '"', '""'), '"', "")
        return pc.if_else(pc.match_substring_regex(array, r'[",\r\n]'), quoted, array)
    if pa.types.is_timestamp(array.type):
        encoded = array.dictionary_encode()  # a book's times repeat on every level
        naive = encoded.dictionary.cast(pa.timestamp("ns")).cast(pa.string())
        return pc.binary_join_element_wise(pc.utf8_replace_slice(naive, 10, 11, "T"), "Z", "").take(
            encoded.indices
        )
    if pa.types.is_decimal(array.type):
        encoded = array.dictionary_encode()
        return pa.array(map(plain, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
    return array.cast(pa.string())


def _with_points(table: Any) -> Any:
    """Readers guess a column's type from its first rows, and would take `5` for an integer."""
    for at, field in enumerate(table.schema):
        if field.type == pa.float64():
            texts = pc.replace_substring_regex(table[at].cast(pa.string()), r"^(-?\d+)$", r"\1.0")
            table = table.set_column(at, field.name, texts.cast(pa.binary()))  # not text, so not guarded
    return table


def header(names: Iterable[str]) -> bytes:
    return f"{','.join(names)}\n".encode()


def write_rows(output: Any, table: Any) -> None:
    for batch in table.to_batches(_ROWS_AT_ONCE):
        cells = [_cells(column).cast(pa.large_string()) for column in batch.columns]
        comma, newline, nothing = (pa.scalar(text, pa.large_string()) for text in (",", "\n", ""))
        lines = pc.binary_join_element_wise(*cells, comma, null_handling="replace")
        lines = pc.binary_join_element_wise(lines, newline, nothing)
        if len(lines):
            _, offsets, data = lines.buffers()
            output.write(data[: np.frombuffer(offsets, np.int64)[len(lines)]])


def export_table(index: ArchiveIndex, table: str, selection: Selection, output: Any) -> Iterable[int]:
    """Writes the table with every column, and yields the number of rows as it goes."""
    schema = index.schema(table, selection, coded=True)
    output.write(header(schema.names))
    for piece in slices(index, [table], selection):
        rows = conformed(piece.tables.values(), schema)
        write_rows(output, _with_points(rows))
        yield rows.num_rows
