"""Merges the small files of closed hours, and then of closed days, in bounded memory."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import runs
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, HOUR, day_start
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.parquet import ROW_GROUP, stage_file
from recorder.catalog.row_groups import ParquetFile, open_listed, unreadable
from recorder.journal.segments import exchange_of
from recorder.roll.commit import commit
from recorder.venues import decoder_of

_HOUR_BYTES = 128 * 2**20
_DAY_BYTES = 32 * 2**20  # only small tables are merged across hours, which keeps an hour's query short
_LARGE_BYTES = 8 * 2**20  # a file of this size is not worth writing again
_FAN_IN = 24
_READ_ROWS = 8192


def compact(folder: Folder, checkpoint: Checkpoint, closed: int) -> int:
    """Compact the hours that end by `closed`. Returns how many files fewer there are."""
    midnight = day_start(checkpoint.day) + DAY
    closed = min(closed - closed % HOUR, midnight)
    before = len(checkpoint.files)
    tables = decoder_of(exchange_of(checkpoint.journal)).tables
    passes = [(HOUR, _HOUR_BYTES)]
    if closed == midnight:
        passes.append((DAY, _DAY_BYTES))
    for span, target in passes:
        while merges := list(
            _plan([file for file in checkpoint.recorded_files() if file.last < closed], span, target)
        ):
            for files in merges:
                merged = stage_file(
                    folder, checkpoint, tables[files[0].table], _merge(folder, checkpoint, files)
                )
                if merged.rows != sum(file.rows for file in files):
                    raise RecorderError(f"{checkpoint.file_path(files[0])} or a neighbour has lost rows")
                checkpoint.files = [file for file in checkpoint.files if file not in files] + [merged]
                checkpoint.files.sort(key=lambda file: (file.first, file.last))
                commit(folder, checkpoint)
    if closed > max(checkpoint.compacted, midnight - DAY):
        checkpoint.compacted = closed
        commit(folder, checkpoint)
    return before - len(checkpoint.files)


def _plan(files: Sequence[File], span: int, target: int) -> Iterator[list[File]]:
    ordered = sorted(files, key=lambda file: (file.table, file.first, file.last))
    for _, alike in groupby(ordered, lambda file: (file.table, file.first // span)):
        groups: list[list[File]] = [[]]
        for file in alike:
            if len(groups[-1]) == _FAN_IN or sum(member.size for member in groups[-1]) + file.size > target:
                groups.append([])
            if file.size < _LARGE_BYTES:
                groups[-1].append(file)
            else:
                groups.append([])  # so that a merged file does not span its time
        yield from (group for group in groups if len(group) > 1)


def _merge(folder: Folder, checkpoint: Checkpoint, files: Iterable[File]) -> Iterator[pa.Table]:
    """The files follow each other in time, so a symbol's rows are its rows of each file in turn."""
    sources = [_by_symbol(open_listed(folder, checkpoint, file)) for file in files]
    parts = []
    starts_symbol = []
    count = 0
    previous = None
    for key, rows in heapq.merge(*sources, key=lambda item: item[0]):
        parts.append(rows)
        starts_symbol.append(key != previous)
        count += rows.num_rows
        previous = key
        if count >= ROW_GROUP - _READ_ROWS:
            yield _row_group(parts, starts_symbol)
            parts = []
            starts_symbol = []
            count = 0
    if parts:
        yield _row_group(parts, starts_symbol)


def _by_symbol(file: ParquetFile) -> Iterator[tuple[tuple[str, str], pa.RecordBatch]]:
    try:
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(_READ_ROWS, [group], use_threads=False):
                market = batch["market"]
                symbol = batch["symbol"]
                assert isinstance(market, pa.DictionaryArray) and isinstance(symbol, pa.DictionaryArray)
                codes = [column.indices.fill_null(-1).to_numpy() for column in (market, symbol)]
                for start, end in runs(*codes):
                    key = market[start].as_py() or "", symbol[start].as_py() or ""
                    yield key, batch.slice(start, end - start)
    except (pa.ArrowInvalid, OSError) as error:
        raise unreadable(file.location, error) from None


def _row_group(parts: list[pa.RecordBatch], starts_symbol: list[bool]) -> pa.Table:
    table = pa.Table.from_batches(parts).unify_dictionaries().combine_chunks()
    symbol = np.repeat(np.cumsum(starts_symbol), [part.num_rows for part in parts])
    ts = integers(table, "ts_recv")
    # A frame that waited for an earlier one can be older than the end of the file before its own.
    if ((ts[1:] < ts[:-1]) & (symbol[1:] == symbol[:-1])).any():
        return table.take(np.lexsort((ts, symbol)))
    return table
