"""Writes one Parquet file of the archive."""

import json
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recorder.base import durable
from recorder.base.settings import Numbers
from recorder.base.storage.checksum import file_crc32
from recorder.roll.catalog.checkpoint import Checkpoint, File
from recorder.venues.schema import IDENTITY, PARQUET_FORMAT, Table, Type

ROW_GROUP = 2**16  # small enough that one symbol of hundreds is a short read
FORMAT_KEY, NUMBERS_KEY = "recorder.format", "recorder.numbers"
_PRUNED_BY = ("ts_recv", "ts_event", "market", "symbol", "ts_open")
_ALL_DIFFERENT = ("trade_id", "correlation_id", "raw")


def metadata(table: Table, numbers: Numbers) -> dict[str, str]:
    # Without this hint pandas turns an integer column with a null into floats, and sequences exceed 2**53.
    nullable = {Type.INTEGER: ("int64", "Int64"), Type.FLAG: ("bool", "boolean")}
    hints = [
        {
            "name": c.name,
            "field_name": c.name,
            "pandas_type": kinds[0],
            "numpy_type": kinds[1],
            "metadata": None,
        }
        for c in table.columns
        if (kinds := nullable.get(c.type)) and not c.required
    ]
    return {
        FORMAT_KEY: str(PARQUET_FORMAT),
        NUMBERS_KEY: numbers,
        "pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": hints}),
    }


def stage_file(root: Path, checkpoint: Checkpoint, table: Table, parts: Iterable[Any]) -> File:
    """Write sorted rows where the checkpoint's next commit will find them."""
    token = secrets.token_hex(4)  # a name is never used twice, so no reader can mix two generations
    temporary = root / checkpoint.staging / f"{token}.tmp"
    durable.make_folder(temporary.parent)
    texts = [c.name for c in table.columns if c.type is Type.TEXT and c.name not in _ALL_DIFFERENT]
    # A book's times repeat on every level, which zstd handles best; other tables' times climb in steps.
    climbing = [] if table.has_levels else [c.name for c in table.columns if c.type is Type.TIME]
    rows, extremes, writer = 0, [], None
    pruned_by = [name for name in _PRUNED_BY if name != "ts_event" or not table.has_levels]
    os.close(durable.create(temporary, private=table.private))
    with pa.OSFile(str(temporary), "wb") as file:  # a Python file would need the GIL for every page
        try:
            for part in parts:
                writer = writer or pq.ParquetWriter(
                    file,
                    part.schema,
                    compression="zstd",
                    compression_level=3,
                    use_dictionary=[*IDENTITY, *texts],
                    column_encoding=dict.fromkeys(climbing, "DELTA_BINARY_PACKED"),
                    write_statistics=[name for name in pruned_by if name in part.column_names],
                    write_batch_size=ROW_GROUP,
                    write_page_checksum=True,
                    store_schema=False,  # so that dictionary-encoded text is read as plain text
                )
                writer.write_table(part, ROW_GROUP)
                rows += part.num_rows
                extremes += pc.min_max(part["ts_recv"].cast(pa.int64())).as_py().values()
            assert writer is not None
            writer.add_key_value_metadata(metadata(table, checkpoint.numbers))
        finally:
            if writer:
                writer.close()
        size = file.tell()
    durable.sync(temporary)
    first, last = min(extremes), max(extremes)
    name = f"{first:019d}-{last:019d}.{checkpoint.writer}-{token}.parquet"
    staged = File(table.name, name, rows, size, file_crc32(str(temporary)), first, last)
    temporary.rename(root / checkpoint.staged_path(staged))
    return staged
