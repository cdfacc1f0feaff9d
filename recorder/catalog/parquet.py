"""Writes one Parquet file of the archive."""

import json
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recorder.base import durable
from recorder.base.settings import Numbers
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.journal.segments import exchange_of, is_private
from recorder.venues import decoder_of
from recorder.venues.schema import IDENTITY, PARQUET_FORMAT, Table, Type

ROW_GROUP = 2**16  # small enough that one symbol of hundreds is a short read
FORMAT_KEY = "recorder.format"
NUMBERS_KEY = "recorder.numbers"
EMPTY_DAY = "1970-01-01"  # where a table's file without rows lies
_FILE_TIMES = re.compile(r"(\d{19})-(\d{19})")
_PRUNED_BY = ("ts_recv", "ts_event", "market", "symbol", "ts_open", "is_snapshot")
_ALL_DIFFERENT = ("trade_id", "correlation_id", "raw")


def tables_of(journal: str) -> list[Table]:
    tables = decoder_of(exchange_of(journal)).tables.values()
    return [table for table in tables if table.private == is_private(journal)]


def metadata(table: Table, numbers: Numbers) -> dict[str, str]:
    optional = [column.name for column in table.columns if not column.required]
    hints = pandas_hints(table.arrow(numbers), optional)
    return {FORMAT_KEY: str(PARQUET_FORMAT), NUMBERS_KEY: numbers} | hints


def pandas_hints(schema: pa.Schema, optional: Iterable[str]) -> dict[str, str]:
    """Without them pandas turns an integer column with a null into floats, and sequences exceed 2**53."""
    nullable = {pa.int64(): ("int64", "Int64"), pa.bool_(): ("bool", "boolean")}
    hints = [
        {"name": name, "field_name": name, "pandas_type": kinds[0], "numpy_type": kinds[1], "metadata": None}
        for name in optional
        if (kinds := nullable.get(schema.field(name).type))
    ]
    return {"pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": hints})}


def write_empty_gaps(folder: Folder, journal: str) -> None:
    """A file without rows, so that plain readers find the table and its columns where there is no gap."""
    (table,) = (table for table in tables_of(journal) if "gaps" in table.name)
    path = f"parquet/{exchange_of(journal)}/{table.name}"
    if "empty.parquet" not in folder.names(f"{path}/date={EMPTY_DAY}"):
        content = pa.BufferOutputStream()
        with pq.ParquetWriter(content, table.arrow("float"), store_schema=False) as writer:
            writer.add_key_value_metadata({FORMAT_KEY: str(PARQUET_FORMAT)})
        name = f"{path}/date={EMPTY_DAY}/empty.parquet"
        folder.write(name, content.getvalue().to_pybytes(), private=table.private)


def file_times(name: str) -> tuple[int, int] | None:
    """The first and last time, with which a file's name starts. None for a name that is not ours."""
    times = _FILE_TIMES.match(name)
    return (int(times[1]), int(times[2])) if times else None


def stage_file(folder: Folder, checkpoint: Checkpoint, table: Table, parts: Iterable[pa.Table]) -> File:
    """Write sorted rows where the checkpoint's next commit will find them."""
    token = secrets.token_hex(4)  # a name is never used twice, so no reader can mix two generations
    temporary = folder.scratch(checkpoint.staging) / f"{token}.tmp"
    try:
        rows, first, last = _write(temporary, table, checkpoint.numbers, parts)
        name = f"{first:019d}-{last:019d}.{checkpoint.writer}-{token}.parquet"
        staged = File(
            table.name, name, rows, temporary.stat().st_size, file_crc32(str(temporary)), first, last
        )
        folder.add_file(checkpoint.staged_path(staged), temporary, staged.crc32)
    finally:
        temporary.unlink(missing_ok=True)
    return staged


def _write(path: Path, table: Table, numbers: Numbers, parts: Iterable[pa.Table]) -> tuple[int, int, int]:
    """How many rows there were, and their lowest and highest ts_recv."""
    texts = [c.name for c in table.columns if c.type is Type.TEXT and c.name not in _ALL_DIFFERENT]
    # A book's times repeat on every level, which zstd handles best; other tables' times climb in steps.
    climbing = [] if table.has_levels else [c.name for c in table.columns if c.type is Type.TIME]
    rows = 0
    extremes = []
    writer = None
    pruned_by = [name for name in _PRUNED_BY if name != "ts_event" or not table.has_levels]
    os.close(durable.create(path, private=table.private))
    with pa.OSFile(str(path), "wb") as file:  # a Python file would need the GIL for every page
        try:
            for part in parts:
                writer = writer or pq.ParquetWriter(
                    file,
                    part.schema,
                    compression="zstd",
                    compression_level=3,  # at 1, a column of repeats can come out 20 times as large
                    use_dictionary=[*IDENTITY, *texts],  # type: ignore[arg-type]
                    column_encoding=dict.fromkeys(climbing, "DELTA_BINARY_PACKED"),
                    write_statistics=[name for name in pruned_by if name in part.column_names],
                    write_batch_size=ROW_GROUP,
                    max_rows_per_page=ROW_GROUP,
                    write_page_checksum=True,
                    data_page_version="2.0",  # it spares a copy of each page
                    store_schema=False,  # so that dictionary-encoded text is read as plain text
                )
                writer.write_table(part, ROW_GROUP)
                rows += part.num_rows
                times = part["ts_recv"].cast(pa.int64()).to_numpy()
                extremes += [int(times.min()), int(times.max())]
            assert writer is not None
            writer.add_key_value_metadata(metadata(table, numbers))
        finally:
            if writer:
                writer.close()
    return rows, min(extremes), max(extremes)
