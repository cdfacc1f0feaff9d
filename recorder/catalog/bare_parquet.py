"""Parquet that no checkpoint lists, as when only the `parquet` folder was copied."""

import re

import pyarrow as pa

from recorder.arrays.types import Column
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.catalog.checkpoint import CHECKPOINT_FORMAT, Checkpoint, Extent, File
from recorder.catalog.parquet import EMPTY_DAY, NUMBERS_KEY, tables_of
from recorder.catalog.row_groups import Where, open_file, scan
from recorder.journal.segments import exchange_of
from recorder.venues import EXCHANGES


def _table_folders(folder: Folder, journal: str) -> dict[str, str]:
    path = f"parquet/{exchange_of(journal)}"
    known = {table.name for table in tables_of(journal)}
    return {name: f"{path}/{name}" for name in folder.names(path) if name in known}


def _days(folder: Folder, path: str) -> list[str]:
    days = (name[5:] for name in folder.names(path) if re.fullmatch(r"date=\d{4}-\d\d-\d\d", name))
    return [day for day in days if day != EMPTY_DAY]


def bare_days(folder: Folder, journal: str) -> set[str]:
    """Only for a journal that has no checkpoints at all; `verify` reports stray files beside those."""
    paths = [] if folder.names(f"checkpoints/{journal}") else _table_folders(folder, journal).values()
    return {day for path in paths for day in _days(folder, path)}


def bare_numbers(folder: Folder) -> Numbers:
    for exchange in EXCHANGES:
        for path in _table_folders(folder, exchange).values():
            for day in _days(folder, path):
                for name in folder.names(f"{path}/date={day}"):
                    metadata = open_file(folder, f"{path}/date={day}/{name}").metadata.metadata or {}
                    return "decimal" if metadata.get(NUMBERS_KEY.encode()) == b"decimal" else "float"
    return "float"


def survey_day(folder: Folder, journal: str, day: str, numbers: Numbers) -> Checkpoint:
    """Reads the day's files to make up a checkpoint for them."""
    checkpoint = Checkpoint(CHECKPOINT_FORMAT, journal, day, "", numbers)
    for table in _table_folders(folder, journal):
        partition = checkpoint.partition(table)
        for name in (name for name in folder.names(partition) if name.endswith(".parquet")):
            rows = scan(open_file(folder, f"{partition}/{name}"), Where(), ["ts_recv", *Stream._fields])
            if found := count_streams(table, rows):
                first = min(extent.first for extent in found)
                last = max(extent.last for extent in found)
                checkpoint.files.append(File(table, name, rows.num_rows, 0, 0, first, last))
                checkpoint.extents += found
                checkpoint.through = max(checkpoint.through, last)
    return checkpoint


def count_streams(table: str, rows: pa.Table) -> list[Extent]:
    columns: dict[str, Column] = {name: rows[name].cast(pa.string()) for name in Stream._fields}
    times = rows["ts_recv"].cast(pa.int64())
    grouped = pa.table([*columns.values(), times], [*columns, "ts"]).group_by(list(columns))
    return [
        Extent(
            table,
            Stream(*(row[name] or "" for name in columns)),
            row["ts_count"],
            row["ts_min"],
            row["ts_max"],
        )
        for row in grouped.aggregate([("ts", "count"), ("ts", "min"), ("ts", "max")]).to_pylist()
    ]
