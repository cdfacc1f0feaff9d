"""The journal against the Parquet: the day is stitched again, and the rows of each second must agree."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import column, integers, to_arrow
from recorder.arrays.groups import offsets, run_starts, runs
from recorder.arrays.levels import bid_flags, levels_of, row_counts
from recorder.arrays.types import Array, Indices
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, SECOND, day_start
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.catalog.stored_trades import StoredTrades, of_series, own_trades
from recorder.operate.verify.book_checksums import BookChecksums
from recorder.operate.verify.findings import Finding
from recorder.read.scan.columns import codes
from recorder.roll.stitch.history import DayHistory
from recorder.roll.stitch.layout import frame_columns, published
from recorder.roll.stitch.resume import load_state
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.venues import decoder_of
from recorder.venues.book_shapes import LEVEL_TEXTS
from recorder.venues.schema import GAP_TABLES, Table

_SECONDS = DAY // SECOND
_MIX = np.uint64(0x9E3779B97F4A7C15)
Words: TypeAlias = npt.NDArray[np.uint64]


def _words(array: Array) -> Words:
    """A 64-bit word that stands for each value. The word for a null is arbitrary."""
    count = len(array)
    if pa.types.is_dictionary(array.type) or pa.types.is_string(array.type):
        numbers, texts = codes(array)
        return np.fromiter(map(hash, texts), np.int64).view(np.uint64).take(numbers)
    if array.type == pa.bool_():
        return array.fill_null(False).to_numpy(zero_copy_only=False).astype(np.uint64)
    width = array.type.byte_width // 8  # in words: 2 for a decimal
    data = array.buffers()[1]
    assert data is not None
    words = np.frombuffer(memoryview(data), np.uint64, width * count, 8 * width * array.offset)
    if width == 2:
        return _mixed(words[::2] * _MIX) + words[1::2]
    # A round float differs from another in its high bits only, which a product would not spread.
    return words ^ words >> np.uint64(32) if array.type == pa.float64() else words


def _mixed(words: Words) -> Words:
    words ^= words >> np.uint64(29)
    words *= _MIX
    words ^= words >> np.uint64(32)
    return words


def _sum_of_columns(columns: Mapping[str, Array], count: int) -> Words:
    """Each value times an odd number for its column, so that rows can be summed in parts. Null adds 0."""
    sums = np.zeros(count, np.uint64)
    for name, array in columns.items():
        if array.null_count < count:
            terms = _words(array) + _MIX
            terms *= np.uint64(hash(name) % 2**64 | 1)
            if array.null_count:
                terms[array.is_null().to_numpy(zero_copy_only=False)] = 0
            sums += terms
    return sums


class Digests:
    """Per table and second of a day, a sum that depends on every value and not on the order of rows."""

    def __init__(self) -> None:
        self.sums: dict[str, Words] = defaultdict(lambda: np.zeros(_SECONDS, np.uint64))
        self.trades = 0

    def add(self, name: str, table: pa.Table) -> None:
        """Add rows in their published layout."""
        ts = integers(table, "ts_recv")
        columns = {key: column(table, key) for key in table.column_names}
        if name in GAP_TABLES:  # their stamps and wording depend on where the roll's batches happened to end
            del columns["ts_recv"], columns["detail"]
            ts = np.zeros_like(ts)
        if name == "trades":
            self.trades += len(ts)
        starts = run_starts(ts)
        self._add(name, ts[starts], _sum_of_columns(columns, len(ts)), starts)

    def add_working(self, table: Table, working: pa.Table, exchange: str, streams: Sequence[Stream]) -> None:
        """As if they were published. A book's frames are summed once each, not once for every level."""
        if not table.has_levels:
            self.add(table.name, published(working, table, exchange, streams))
            return
        counts = row_counts(working)
        if not counts.all():
            working = working.filter(counts > 0)
            counts = counts[counts > 0]
        columns = frame_columns(working, table, exchange, streams)
        bounds, levels = levels_of(working)
        levels["side"] = pa.DictionaryArray.from_arrays(
            to_arrow((~bid_flags(working, bounds)).view(np.int8)), pa.array(["bid", "ask"]), safe=False
        )
        sums = np.repeat(_sum_of_columns(columns, len(counts)), counts)
        level_sums = _sum_of_columns(levels, bounds[-1])
        if len(sums) == len(level_sums):
            sums += level_sums
        else:  # an empty snapshot has a row, and no level
            sums[np.repeat(np.diff(bounds) > 0, counts)] += level_sums
        self._add(table.name, integers(working, "ts_recv"), sums, offsets(counts)[:-1])

    def _add(self, name: str, ts: Indices, sums: Words, starts: Indices) -> None:
        if len(starts):
            np.add.at(self.sums[name], ts % DAY // SECOND, np.add.reduceat(_mixed(sums), starts))


def restitch(
    folder: Folder,
    checkpoint: Checkpoint,
    before: Sequence[Checkpoint],
    progress: Callable[[int], None],
    checksums: BookChecksums,
    copies: RecordedCopies,
) -> Digests:
    """The digests of the day, stitched again. `checksums` gets the batches too, which spares a decoding."""

    stored = StoredTrades(folder, checkpoint)

    def lookup(series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
        with suppress(RecorderError, FileNotFoundError):  # a damaged file is reported by its own check
            return stored.find(series, first, last, history_only=history_only, through=state.through)
        return of_series(checkpoint.journal, series, checkpoint.numbers, [])

    state = load_state(folder, before, checkpoint.numbers)
    digests = Digests()
    stitcher = Stitcher(checkpoint.journal, checkpoint.numbers, state, lookup)
    segments = {segment: checkpoint.segments[segment.name] for segment in checkpoint.segments_read()}
    tables = decoder_of(stitcher.exchange).tables
    has_texts = checksums.can_take(segments, checkpoint.through)
    decoding = Decoding(checkpoint.numbers, progress, level_texts=has_texts)
    after = day_start(checkpoint.day) - 1
    for batch in batches(
        folder, sorted(segments), segments, after, checkpoint.through, decoding, stitcher.stream_id
    ):
        if "books" in batch.tables:
            batch.tables["books"] = batch.tables["books"].combine_chunks()
        if has_texts:
            checksums.take(batch, state.streams)
        batch.tables = {
            name: table.select([key for key in table.column_names if key != LEVEL_TEXTS])
            for name, table in batch.tables.items()
        }
        for name, working in stitcher.stitch(batch).items():
            digests.add_working(tables[name], working, stitcher.exchange, state.streams)
        batch.tables = {}
    if checkpoint.history:
        history = DayHistory(folder, checkpoint, segments, partial(own_trades, folder, checkpoint), copies)
        for name, parts in history.files():
            for rows in parts:
                digests.add(name, rows.unify_dictionaries())
    return digests


def differences(
    checkpoint: Checkpoint, stored: Digests, derived: Digests, damaged: set[str]
) -> Iterator[Finding]:
    """A file that is already known to be damaged is not named twice."""
    midnight = day_start(checkpoint.day)
    for table in sorted({*stored.sums, *derived.sums}):
        files = [file for file in checkpoint.files if file.table == table]
        differs = stored.sums[table] != derived.sums[table]
        spans = [
            (midnight + start * SECOND, midnight + end * SECOND - 1)
            for start, end in runs(differs)
            if differs[start]
        ]
        if spans and table in GAP_TABLES:  # they are summed without their times
            spans = [(midnight, checkpoint.through)]
        by_path: dict[str, list[int]] = {}
        for first, last in spans:
            paths = [checkpoint.file_path(f) for f in files if f.first <= last and f.last >= first]
            if damaged.isdisjoint(paths):
                for path in paths or [checkpoint.partition(table)]:
                    by_path.setdefault(path, []).extend((first, last))
        for path, times in by_path.items():
            yield Finding(path, min(times), max(times), "its rows differ from what the journal gives")
