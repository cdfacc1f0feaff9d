"""Merges Parquet files that are each sorted by market and symbol, in bounded memory.

The files follow each other in time, so a symbol's rows are its rows of each file in turn.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import dictionary_codes, integers
from recorder.arrays.groups import run_starts, stable_order
from recorder.arrays.levels import taken
from recorder.arrays.types import Array, Indices
from recorder.catalog.parquet import ROW_GROUP
from recorder.catalog.row_groups import ParquetFile, unreadable

_READ_ROWS = 8192  # of one file at a time

Key: TypeAlias = tuple[str, str]  # market and symbol


class _Runs(NamedTuple):
    """Rows in file order, with the key and length of each run of them."""

    rows: pa.Table
    keys: list[Key]
    lengths: list[int]


def merged_rows(files: Sequence[ParquetFile]) -> Iterator[pa.Table]:
    """In parts of about a row group or more."""
    sources = [_Source(file) for file in files]
    parts: list[_Runs] = []
    while due := _take_due(sources):
        parts += due
        if sum(len(part.rows) for part in parts) >= ROW_GROUP - _READ_ROWS:
            yield _sorted_by_key(parts)
            parts = []
    if parts:
        yield _sorted_by_key(parts)


def _take_due(sources: list["_Source"]) -> list[_Runs]:
    """The rows that no unread row of any file comes before."""
    for source in sources:
        source.top_up()
    unfinished = [(source.last_key, at) for at, source in enumerate(sources) if not source.has_ended]
    if not unfinished:
        due = [source.take_all() for source in sources]
    else:
        key, limiting = min(unfinished)
        due = [source.take_until(key, inclusive=at <= limiting) for at, source in enumerate(sources)]
    return [runs for runs in due if runs]


def _sorted_by_key(parts: list[_Runs]) -> pa.Table:
    table = pa.concat_tables([part.rows for part in parts]).unify_dictionaries().combine_chunks()
    keys = [key for part in parts for key in part.keys]
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    ranks = np.repeat([rank_of[key] for key in keys], [length for part in parts for length in part.lengths])
    order = stable_order(ranks)
    ts = integers(table, "ts_recv")
    # A frame that waited for an earlier one can be older than the end of the file before its own.
    steps_back = np.diff(ts[order]) < 0
    if (steps_back & (np.diff(ranks[order]) == 0)).any():
        order = np.lexsort((ts, ranks))
    is_in_order = bool((np.diff(order) > 0).all())
    return table if is_in_order else taken(table, order)


class _Source:
    """One file, and those of its rows that are read and not yet merged."""

    def __init__(self, file: ParquetFile) -> None:
        self.has_ended = False
        self._batches = _batches_of(file)
        self._held = _Runs(file.schema_arrow.empty_table(), [], [])

    @property
    def last_key(self) -> Key:
        return self._held.keys[-1]

    def top_up(self) -> None:
        while not self.has_ended and len(self._held.rows) < _READ_ROWS // 2:
            batch = next(self._batches, None)
            if batch is None:
                self.has_ended = True
            elif len(batch):
                self._hold(_runs_of(batch))

    def _hold(self, new: _Runs) -> None:
        old = self._held
        rows = pa.concat_tables([old.rows, new.rows]) if old.keys else new.rows
        self._held = _Runs(rows, old.keys + new.keys, old.lengths + new.lengths)

    def take_all(self) -> _Runs | None:
        return self._take(len(self._held.keys))

    def take_until(self, key: Key, *, inclusive: bool) -> _Runs | None:
        search = bisect_right if inclusive else bisect_left
        return self._take(search(self._held.keys, key))

    def _take(self, run_count: int) -> _Runs | None:
        if not run_count:
            return None
        rows, keys, lengths = self._held
        row_count = sum(lengths[:run_count])
        self._held = _Runs(rows.slice(row_count), keys[run_count:], lengths[run_count:])
        return _Runs(rows.slice(0, row_count), keys[:run_count], lengths[:run_count])


def _batches_of(file: ParquetFile) -> Iterator[pa.RecordBatch]:
    try:
        for group in range(file.num_row_groups):
            yield from file.iter_batches(_READ_ROWS, [group], use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise unreadable(file.location, error) from None


def _runs_of(batch: pa.RecordBatch) -> _Runs:
    starts = run_starts(dictionary_codes(batch["market"]), dictionary_codes(batch["symbol"]))
    keys = zip(_words_at(batch["market"], starts), _words_at(batch["symbol"], starts), strict=True)
    lengths = np.diff(starts, append=len(batch))
    return _Runs(pa.Table.from_batches([batch]), list(keys), lengths.tolist())


def _words_at(names: Array, rows: Indices) -> list[str]:
    return [word or "" for word in names.take(rows).cast(pa.string()).to_pylist()]
