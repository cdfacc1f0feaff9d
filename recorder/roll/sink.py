"""Gathers stitched batches into sorted, staged Parquet files of one hour at most."""

from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import HOUR
from recorder.journal.segments import exchange_of
from recorder.roll.catalog.checkpoint import Checkpoint, File
from recorder.roll.catalog.parquet import stage_file
from recorder.roll.stitch.extents import Extents
from recorder.roll.stitch.layout import published
from recorder.venues import decoder_of

# In working layout; a book's rows grow about fivefold when each level gets its own.
_GATHER_BYTES = 12 * 2**20


class Sink:
    """Adds what it writes to the checkpoint, which the caller commits."""

    def __init__(
        self,
        folder: Folder,
        checkpoint: Checkpoint,
        streams: list[Stream],
        writer: ThreadPoolExecutor | None,
    ) -> None:
        self._folder, self._checkpoint, self._streams, self._writer = folder, checkpoint, streams, writer
        self._exchange = exchange_of(checkpoint.journal)
        self._gathered: dict[str, list[Any]] = defaultdict(list)
        self._sizes: dict[str, int] = defaultdict(int)
        self._hour = 0
        self._writing: list[Future[File]] = []
        self._extents = Extents(checkpoint.extents)
        self.rows: dict[str, int] = defaultdict(int)

    def add(self, tables: dict[str, Any], end: int) -> None:
        if end // HOUR != self._hour:
            self.flush()
            self._hour = end // HOUR
        for name, table in tables.items():
            self._gathered[name].append(table)
            self._sizes[name] += table.nbytes
            if self._sizes[name] >= _GATHER_BYTES:
                self._write(name)

    def flush(self) -> None:
        for name in list(self._gathered):
            self._write(name)
        self._collect(0)
        self._checkpoint.extents = self._extents.listed()

    def _write(self, name: str) -> None:
        working = pa.concat_tables(self._gathered.pop(name))
        del self._sizes[name]
        if not self._extents.add(name, working, self._streams):
            return
        if self._writer is None:
            self._note(self._stage(name, working))
        else:
            self._writing.append(self._writer.submit(self._stage, name, working))
            self._collect(1)

    def _stage(self, name: str, working: Any) -> File:
        table = decoder_of(self._exchange).tables[name]
        rows = published(working, table, self._exchange, self._streams)
        return stage_file(self._folder, self._checkpoint, table, [rows])

    def _collect(self, leave: int) -> None:
        while len(self._writing) > leave:
            self._note(self._writing.pop(0).result())

    def _note(self, file: File) -> None:
        self._checkpoint.files.append(file)
        self.rows[file.table] += file.rows
