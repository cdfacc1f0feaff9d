"""Reads the row groups of a Parquet file that can match a selection, and no others."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recorder.arrays.columns import dictionary_codes, integers, kept_rows
from recorder.arrays.types import Array, Flags
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.parquet import FORMAT_KEY
from recorder.venues.schema import IDENTITY, PARQUET_FORMAT

CODED = (*IDENTITY, "side")
_WORTH_THREADS = 2**15  # rows in a file


class ParquetFile(pq.ParquetFile):
    location: str

    def __init__(self, source: "str | pa.NativeFile") -> None:
        is_local = isinstance(source, str)
        handle = pa.OSFile(source, "rb") if isinstance(source, str) else source
        footer = pq.ParquetReader()
        footer.open(handle, pre_buffer=False)
        self.names: list[str] = footer.metadata.schema.names
        super().__init__(
            handle,
            metadata=footer.metadata,
            read_dictionary=[name for name in CODED if name in self.names],
            pre_buffer=not is_local,  # it joins requests to a store; on a disk it only costs time and memory
            page_checksum_verification=True,
        )


@dataclass(frozen=True)
class Where:
    """Exact spellings, None for any. The span is [start, end) of the column `time`."""

    markets: Collection[str] | None = None
    symbols: Collection[str] | None = None
    channels: Collection[str] | None = None
    start: int = 0
    end: int = FOREVER
    time: str = "ts_recv"
    needs_snapshot: bool = False  # only row groups that may hold a book's snapshot are read

    def names(self) -> dict[str, Collection[str]]:
        wanted = {"market": self.markets, "symbol": self.symbols, "channel": self.channels}
        return {column: values for column, values in wanted.items() if values is not None}

    def apply(self, table: pa.Table) -> pa.Table:
        keep = np.ones(table.num_rows, bool)
        for name, values in self.names().items():
            keep &= _is_in(table[name], values)
        if self.start > 0 or self.end < FOREVER:
            times = integers(table, self.time)
            if self.start > 0:
                keep &= times >= self.start
            if self.end < FOREVER:
                keep &= times < self.end
            if table[self.time].null_count:
                keep &= table[self.time].is_valid().to_numpy()
        return kept_rows(table, keep)


def _is_in(column: "pa.ChunkedArray[Any]", values: Collection[str]) -> Flags:
    """An empty string among the values stands for null."""
    wanted = _lookup_of(frozenset(values))
    found = [np.empty(0, bool)]
    for chunk in column.chunks:
        words: Array = chunk.dictionary if isinstance(chunk, pa.DictionaryArray) else chunk
        is_wanted = pc.call_function("is_in", [words], wanted).to_numpy(zero_copy_only=False)
        if isinstance(chunk, pa.DictionaryArray):
            is_wanted = np.concatenate((is_wanted, ["" in values])).take(dictionary_codes(chunk))
        found.append(is_wanted)
    return np.concatenate(found)


@lru_cache(16)
def _lookup_of(values: frozenset[str]) -> pc.SetLookupOptions:
    return pc.SetLookupOptions(pa.array([value or None for value in values], pa.string()))


def as_read(schema: pa.Schema) -> pa.Schema:
    """With the columns of CODED dictionary-encoded, and no others."""
    coded = pa.dictionary(pa.int32(), pa.string())
    plain = (f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in schema)
    return pa.schema(field.with_type(coded) if field.name in CODED else field for field in plain)


def open_file(folder: Folder, *paths: str) -> ParquetFile:
    """The first of `paths` that exists. Repetitive text is read dictionary-encoded."""
    for path in paths:
        try:
            file = ParquetFile(folder.source(path))
        except FileNotFoundError:
            continue
        except (pa.ArrowInvalid, OSError) as error:
            raise unreadable(f"{folder.location}/{path}", error) from None
        version = int((file.metadata.metadata or {}).get(FORMAT_KEY.encode(), PARQUET_FORMAT))
        if version > PARQUET_FORMAT:
            raise RecorderError(
                f"{path} has format {version}, and this version reads {PARQUET_FORMAT}: upgrade"
            )
        file.location = f"{folder.location}/{path}"
        return file
    raise FileNotFoundError(2, "No such file", f"{folder.location}/{paths[0]}")


def open_listed(folder: Folder, checkpoint: Checkpoint, file: File) -> ParquetFile:
    """A file is committed a moment before it is moved into place, and a crash can fall between."""
    path = checkpoint.file_path(file)
    return open_file(folder, path, checkpoint.staged_path(file), path)


def unreadable(location: str, error: Exception) -> RecorderError:
    return RecorderError(f"cannot read {location}: {error}; `recorder verify` shows what is damaged")


def matching_groups(file: ParquetFile, where: Where) -> Iterator[tuple[int, int, int]]:
    """Each row group that may hold matching rows, with its lowest and highest `where.time`."""
    metadata = file.metadata
    position = {name: at for at, name in enumerate(file.names)}
    wanted = [(position[column], values) for column, values in where.names().items() if "" not in values]
    for at in range(metadata.num_row_groups):
        group = metadata.row_group(at)
        if where.needs_snapshot:
            stats = group.column(position["is_snapshot"]).statistics
            if stats is not None and stats.has_min_max and not stats.max:
                continue
        for column, values in reversed(wanted):
            stats = group.column(column).statistics
            if stats is not None and stats.has_min_max:
                low = str(stats.min)
                high = str(stats.max)
                if not any(low <= value <= high for value in values):
                    break
        else:
            stats = group.column(position[where.time]).statistics
            first, last = (
                (stats.min_raw or 0, stats.max_raw or 0) if stats and stats.has_min_max else (0, FOREVER)
            )
            if last >= where.start and first < where.end:
                yield at, first, last


def read_groups(
    file: ParquetFile, groups: Sequence[int], where: Where, columns: Sequence[str] | None = None
) -> pa.Table:
    """All their rows, in those columns and the ones that `where` looks at. See `narrowed`."""
    needed = None if columns is None else list(dict.fromkeys([*columns, *where.names(), where.time]))
    try:
        return file.read_row_groups(list(groups), needed, use_threads=file.metadata.num_rows > _WORTH_THREADS)
    except FileNotFoundError:
        raise
    except (pa.ArrowInvalid, OSError) as error:
        raise unreadable(file.location, error) from None


def narrowed(where: Where, columns: Sequence[str] | None, rows: pa.Table) -> pa.Table:
    """The matching rows, in those columns alone."""
    rows = where.apply(rows)
    return rows if columns is None or columns == rows.column_names else rows.select(columns)


def row_groups(file: ParquetFile) -> Iterator[pa.Table]:
    """Each of them whole, on this thread alone."""
    try:
        for at in range(file.num_row_groups):
            yield file.read_row_group(at, use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise unreadable(file.location, error) from None


def scan(file: ParquetFile, where: Where, columns: Sequence[str] | None = None) -> pa.Table:
    groups = [at for at, _, _ in matching_groups(file, where)]
    return narrowed(where, columns, read_groups(file, groups, where, columns))
