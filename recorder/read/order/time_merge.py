"""Reads rows in time order and in bounded memory, from files that are sorted by symbol.

Days, files and chunks wait in one heap, each under the earliest time that it can hold. Whatever has been
read and is older than the top of the heap is complete, and can be handed out.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.levels import taken
from recorder.arrays.types import Indices
from recorder.base.times import day_start
from recorder.catalog.row_groups import Where
from recorder.journal.segments import exchange_of
from recorder.read.scan.archive_index import TRIES, ArchiveIndex, days_of, matching_parts
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.scan.parts import CHUNK_BYTES, Chunk, Columns, Part, Spool
from recorder.read.scan.working_rows import WorkingRows
from recorder.read.select import Selection, all_tables

# A chunk is read when its first row is due, so chunks that overlap in time are in memory together.
# If a file has more than this at once, it is sorted through a temporary file.
OVERLAP_BYTES = 3 * CHUNK_BYTES
_SLICE_BYTES = 16 * 2**20
_SPILLED_ROWS = 2**18  # read back at once, shared among the file's chunks
_COMPRESS_FROM = 512 * 2**20

Key: TypeAlias = tuple[str, str]  # exchange, table


class Slice(NamedTuple):
    """Every selected row after the slice before and earlier than `end`. Each table is in time order."""

    end: int
    tables: dict[Key, pa.Table]
    working: Sequence[WorkingRows] = ()  # a follower's newest rows, which come in place of `tables`

    def published(self) -> "Slice":
        """With all its rows in `tables`."""
        if not self.working:
            return self
        return Slice(self.end, {rows.key: rows.published() for rows in self.working})


def slices(
    index: ArchiveIndex, tables: Sequence[str], selection: Selection, columns: Columns = None
) -> Iterator[Slice]:
    """`columns` always gets `ts_recv`. A file that compaction replaces meanwhile costs only a restart."""
    columns = None if columns is None else list(dict.fromkeys(["ts_recv", *columns]))
    failures = 0
    while True:
        try:
            for piece in _Merge(index, tables, selection, columns).run():
                selection = selection.during(piece.end, selection.end)
                failures = 0
                yield piece
            return
        except FileNotFoundError:
            failures += 1
            if failures == TRIES:
                raise
            index.forget()


def in_replay_order(keys: Iterable[Key]) -> list[Key]:
    """The order in which rows of the same instant come."""
    return sorted(keys, key=lambda key: (all_tables().index(key[1]), key[0]))


def by_time(table: pa.Table) -> tuple[Indices, pa.Table]:
    ts = integers(table, "ts_recv")
    if (ts[1:] < ts[:-1]).any():
        order = np.argsort(ts, kind="stable")
        return ts[order], taken(table, order)
    return ts, table


class _Merge:
    def __init__(
        self, index: ArchiveIndex, tables: Sequence[str], selection: Selection, columns: Columns
    ) -> None:
        self._index = index
        self._tables = tables
        self._selection = selection
        self._columns = columns
        self._heap: list[tuple[int, int, Callable[[], None]]] = []
        self._serial = count()
        # Per chunk: its serial, which keeps a frame's rows in order across chunks; times; rows.
        self._pool: dict[Key, list[tuple[int, Indices, pa.Table]]] = defaultdict(list)
        self._fresh = 0  # bytes read since the last slice

    def run(self) -> Iterator[Slice]:
        selection = self._selection
        for journal in self._index.journals(selection, self._tables):
            for day in days_of(journal, selection):
                self._push(day_start(day), partial(self._open_day, journal, day))
        while self._heap:
            floor, _, task = heapq.heappop(self._heap)
            if self._fresh >= _SLICE_BYTES and (tables := self._cut(floor)):
                yield Slice(floor, tables)
            task()
        if tables := self._cut(selection.end):
            yield Slice(selection.end, tables)

    def _push(self, floor: int, task: Callable[[], None]) -> None:
        heapq.heappush(self._heap, (floor, next(self._serial), task))

    def _open_day(self, journal: JournalIndex, day: str) -> None:
        contents = journal.contents(day, self._selection.end, self._selection.filter)
        for part, where in matching_parts(contents, self._tables, self._selection):
            self._push(
                part.first, partial(self._open_part, (exchange_of(journal.name), part.table), part, where)
            )

    def _open_part(self, key: Key, part: Part, where: Where) -> None:
        chunks = part.chunks(where, self._columns)
        if any(_size_at(chunk.first, chunks) > OVERLAP_BYTES for chunk in chunks):
            spool = Spool(compressed=sum(chunk.size for chunk in chunks) > _COMPRESS_FROM)
            rows = max(_SPILLED_ROWS // len(chunks), _SPILLED_ROWS // 128)
            with ThreadPoolExecutor(1) as sorter:  # sorts one chunk while the next is read
                spilt: list[Future[list[Chunk]]] = []
                for chunk in chunks:
                    table = chunk.read()
                    wait(spilt[-1:])
                    spilt.append(sorter.submit(_spill, table, spool, rows))
            chunks = [block for blocks in spilt for block in blocks.result()]
        for chunk in chunks:
            self._push(chunk.first, partial(self._read, key, next(self._serial), chunk))

    def _read(self, key: Key, serial: int, chunk: Chunk) -> None:
        ts, table = by_time(chunk.read())
        self._index.on_rows_read(table.num_rows)
        if table.num_rows:
            self._pool[key].append((serial, ts, table))
            self._fresh += table.num_rows * table.num_columns * 8

    def _cut(self, end: int) -> dict[Key, pa.Table]:
        tables = {}
        for key in in_replay_order(self._pool):
            heads = []
            rest = []
            for serial, ts, table in sorted(self._pool[key], key=lambda held: held[0]):
                due = int(np.searchsorted(ts, end))
                if due > 0:
                    heads.append(table.slice(0, due))
                if due < len(ts):
                    rest.append((serial, ts[due:], table.slice(due)))
            self._pool[key] = rest
            if heads:
                tables[key] = by_time(pa.concat_tables(heads))[1]
                self._fresh = 0
        return tables


def _size_at(ts: int, chunks: list[Chunk]) -> int:
    """Of the chunks that span that time."""
    return sum(chunk.size for chunk in chunks if chunk.first <= ts <= chunk.last)


def _spill(table: pa.Table, spool: Spool, rows: int) -> list[Chunk]:
    ts, table = by_time(table)
    blocks = {at: table.slice(at, rows) for at in range(0, len(ts), rows)}
    return [
        Chunk(int(ts[at]), int(ts[at + len(block) - 1]), 0, spool.keep(block)) for at, block in blocks.items()
    ]
