"""Gathers stitched batches into sorted, staged Parquet files of one hour at most."""

from collections.abc import Iterator
from functools import partial

import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import HOUR
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.extents import Extents
from recorder.catalog.parquet import ROW_GROUP, stage_file
from recorder.journal.segments import exchange_of
from recorder.roll.stitch.layout import published_parts
from recorder.roll.symbol_sort import SymbolSort
from recorder.venues import decoder_of

_FILE_BYTES = 512 * 2**20  # in working layout; the Parquet is about a fifth of that


class Sink:
    """Adds what it writes to the checkpoint, which the caller commits."""

    def __init__(self, folder: Folder, checkpoint: Checkpoint, streams: list[Stream]) -> None:
        self._folder = folder
        self._checkpoint = checkpoint
        self._streams = streams
        self._exchange = exchange_of(checkpoint.journal)
        self._gathered: dict[str, SymbolSort] = {}
        self._hour = 0
        self._extents = Extents(checkpoint.extents)

    def add(self, tables: dict[str, pa.Table], end: int) -> None:
        if end // HOUR != self._hour:
            self._write_all()
            self._hour = end // HOUR
        for name, table in tables.items():
            if self._extents.add(name, table, self._streams):
                if name not in self._gathered:
                    scratch = partial(self._folder.scratch, self._checkpoint.staging)
                    self._gathered[name] = SymbolSort(self._streams, scratch)
                self._gathered[name].add(table)
                if self._gathered[name].size >= _FILE_BYTES:
                    self.write(name)

    def flush(self) -> None:
        self._write_all()
        self._checkpoint.extents = self._extents.listed()

    def write(self, name: str) -> None:
        """What is gathered of one table."""
        table = decoder_of(self._exchange).tables[name]

        def parts(gathered: SymbolSort) -> Iterator[pa.Table]:
            for working, order in gathered.sorted():
                yield from published_parts(working, table, self._exchange, self._streams, order, ROW_GROUP)

        if gathered := self._gathered.pop(name, None):
            self._checkpoint.files.append(stage_file(self._folder, self._checkpoint, table, parts(gathered)))

    def _write_all(self) -> None:
        for name in list(self._gathered):
            self.write(name)
