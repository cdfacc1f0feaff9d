"""The pieces in which rows are read: Parquet files, and tables that wait in a temporary file."""

import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from recorder.arrays.columns import with_schema
from recorder.arrays.ipc import decode_rows
from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.parquet import file_times
from recorder.catalog.row_groups import (
    ParquetFile,
    Where,
    as_read,
    matching_groups,
    narrowed,
    open_file,
    open_listed,
    read_groups,
)

Columns: TypeAlias = Sequence[str] | None
CHUNK_BYTES = 20 * 2**20
_IN_MEMORY = 16 * 2**20


class Chunk(NamedTuple):
    first: int  # bounds of the column that was searched
    last: int
    size: int  # about how many bytes it takes once read
    fetch: Callable[[], pa.Table]
    narrow: Callable[[pa.Table], pa.Table] | None = None  # if `fetch` gives more than was asked for

    def read(self) -> pa.Table:
        return self.finish(self.fetch())

    def finish(self, fetched: pa.Table) -> pa.Table:
        return self.narrow(fetched) if self.narrow else fetched


def read_chunks(chunks: Sequence[Chunk]) -> Iterator[pa.Table]:
    """Small ones are first all fetched and then all narrowed, which is quicker than by turns."""
    if sum(chunk.size for chunk in chunks) > CHUNK_BYTES:
        return map(Chunk.read, chunks)
    fetched = [chunk.fetch() for chunk in chunks]
    return map(Chunk.finish, chunks, fetched)


@dataclass
class Part(ABC):
    """Rows of one table, by market, symbol and time."""

    table: str
    first: int
    last: int

    @abstractmethod
    def chunks(self, where: Where, columns: Columns) -> list[Chunk]:
        """In the order of their rows. Columns that the table lacks are left out."""


@dataclass
class FilePart(Part):
    folder: Folder
    checkpoint: Checkpoint
    file: File

    def current_path(self) -> str:
        """A file is committed a moment before it is moved into place."""
        staged = self.checkpoint.staged_path(self.file)
        try:
            self.folder.size(path := self.checkpoint.file_path(self.file))
        except FileNotFoundError:
            self.folder.size(path := staged)
        return path

    def chunks(self, where: Where, columns: Columns) -> list[Chunk]:
        return _file_chunks(open_listed(self.folder, self.checkpoint, self.file), where, columns)


@dataclass
class PublishedPart(Part):
    """A file that was found in its partition, and not through a checkpoint."""

    folder: Folder
    path: str

    @classmethod
    def at(cls, folder: Folder, table: str, path: str) -> "PublishedPart":
        times = file_times(path.rpartition("/")[2])
        assert times is not None  # the index vouches only for files that a checkpoint lists
        first, last = times
        return cls(table, first, last, folder, path)

    def chunks(self, where: Where, columns: Columns) -> list[Chunk]:
        return _file_chunks(open_file(self.folder, self.path), where, columns)


def _file_chunks(file: ParquetFile, where: Where, columns: Columns) -> list[Chunk]:
    names = file.names
    columns = columns and [name for name in columns if name in names]
    row_bytes = 8 * len(columns or names)
    bundles: list[list[tuple[int, int, int]]] = []
    sizes: list[int] = []
    for group in matching_groups(file, where):
        size = file.metadata.row_group(group[0]).num_rows * row_bytes
        if not bundles or sizes[-1] + size > CHUNK_BYTES:
            bundles.append([])
            sizes.append(0)
        bundles[-1].append(group)
        sizes[-1] += size
    chunks = []
    for bundle, size in zip(bundles, sizes, strict=True):
        groups, firsts, lasts = zip(*bundle, strict=True)
        fetch = partial(read_groups, file, groups, where, columns)
        chunks.append(Chunk(min(firsts), max(lasts), size, fetch, partial(narrowed, where, columns)))
    return chunks


@dataclass
class SpooledPart(Part):
    size: int
    fetch: Callable[[], pa.Table]

    def chunks(self, where: Where, columns: Columns) -> list[Chunk]:
        def narrow(fetched: pa.Table) -> pa.Table:
            held = columns and [name for name in columns if name in fetched.column_names]
            rows = narrowed(where, held, fetched)
            return with_schema(rows, as_read(rows.schema))

        return [Chunk(self.first, self.last, self.size, self.fetch, narrow)]


class Spool:
    """Keeps tables in memory while they are small, and then in a nameless file under TMPDIR."""

    def __init__(self, *, compressed: bool = True) -> None:
        self._options = pa.ipc.IpcWriteOptions(compression="lz4" if compressed else None)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - closed with its last reader
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def keep(self, table: pa.Table) -> Callable[[], pa.Table]:
        with self._lock:
            offset = self._file.seek(0, 2)
            with pa.ipc.new_stream(self._file, table.schema, options=self._options) as writer:
                writer.write_table(table)
            return partial(self._fetch, offset, self._file.tell() - offset)

    def _fetch(self, offset: int, size: int) -> pa.Table:
        with self._lock:
            self._file.seek(offset)
            data = self._file.read(size)
        return decode_rows(data)
