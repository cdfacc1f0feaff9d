"""Sorts one table's working rows by market, symbol and time, in bounded memory.

Sorted runs wait in a nameless file, as they lie in memory. That costs a copy, where writing small Parquet
files and merging them would encode every row twice.
"""

import mmap
import tempfile
from collections.abc import Callable, Iterator, Sequence
from io import BufferedRandom
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import groups, run_starts, slices
from recorder.arrays.levels import row_counts, taken
from recorder.arrays.types import Indices
from recorder.base.streams import Stream
from recorder.roll.stitch.layout import published_order, symbol_ranks

RUN_BYTES = 8 * 2**20


class _Run(NamedTuple):
    offset: int
    size: int
    streams: Indices  # one of each symbol
    bounds: Indices  # of each symbol's rows
    weights: Indices  # about their bytes


class SymbolSort:
    def __init__(self, streams: Sequence[Stream], scratch: Callable[[], Path]) -> None:
        self.size = 0
        self._streams = streams
        self._scratch = scratch
        self._ranks = np.empty(0, np.int64)
        self._waiting: list[pa.Table] = []
        self._waiting_size = 0
        self._file: BufferedRandom | None = None
        self._runs: list[_Run] = []

    def add(self, working: pa.Table) -> None:
        self.size += (size := working.nbytes)
        if self._waiting and size >= RUN_BYTES:  # joining them would take a large copy
            self._spill()
        self._waiting.append(working)
        self._waiting_size += size
        if self._waiting_size >= RUN_BYTES:
            self._spill()

    def sorted(self) -> Iterator[tuple[pa.Table, Indices]]:
        """Tables, and the order in which to take the rows of each. It can be called once."""
        if not self._runs:
            yield self._take_waiting()
            return
        if self._waiting:
            self._spill()
        assert self._file
        with self._file:
            self._file.flush()
            yield from self._merged(self._file.fileno())

    def _symbol_ranks(self) -> Indices:
        if len(self._ranks) < len(self._streams):
            self._ranks = symbol_ranks(self._streams)
        return self._ranks

    def _take_waiting(self) -> tuple[pa.Table, Indices]:
        table = pa.concat_tables(self._waiting).combine_chunks()
        self._waiting = []
        self._waiting_size = 0
        return table, published_order(table, self._symbol_ranks())

    def _spill(self) -> None:
        table = taken(*self._take_waiting())
        file = self._file = self._file or tempfile.TemporaryFile(dir=self._scratch())  # noqa: SIM115
        padding = -file.tell() % mmap.ALLOCATIONGRANULARITY  # a mapping must start on such a boundary
        offset = file.seek(file.tell() + padding)
        with pa.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table)
        size = file.tell() - offset
        streams = integers(table, "stream")
        rows = row_counts(table) + 1
        starts = run_starts(self._symbol_ranks()[streams])
        weights = np.add.reduceat(rows, starts) * size // rows.sum()
        self._runs.append(_Run(offset, size, streams[starts], np.append(starts, len(table)), weights))

    def _merged(self, descriptor: int) -> Iterator[tuple[pa.Table, Indices]]:
        """The runs follow each other in time, so a symbol's rows are its rows of each run in turn."""
        runs = self._runs
        ranks = self._symbol_ranks()
        order = np.argsort(ranks[np.concatenate([run.streams for run in runs])], kind="stable")
        run_of = np.repeat(np.arange(len(runs)), [len(run.streams) for run in runs])[order]
        done = [0] * len(runs)  # symbols
        for part in slices(np.concatenate([run.weights for run in runs])[order], RUN_BYTES):
            for at, symbols in groups(run_of[part]):
                run = runs[at]
                start, end = run.bounds[[done[at], done[at] + len(symbols)]].tolist()
                done[at] += len(symbols)
                # Mapped anew and copied out each time, so that the pages read do not stay resident.
                content = mmap.mmap(descriptor, run.size, offset=run.offset, access=mmap.ACCESS_READ)
                rows = pa.ipc.open_stream(pa.py_buffer(content)).read_all()[start:end]
                copies = [pa.concat_arrays(column.chunks) for column in rows.columns]
                self._waiting.append(pa.table(copies, schema=rows.schema))
            yield self._take_waiting()
