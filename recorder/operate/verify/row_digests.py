"""The journal against the Parquet: the day is stitched again, and the rows of each second must agree."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, SECOND, day_start
from recorder.operate.verify.findings import Finding
from recorder.read.scan.columns import codes
from recorder.roll.catalog.checkpoint import Checkpoint
from recorder.roll.catalog.row_groups import published_trade_ids
from recorder.roll.stitch.groups import integers, runs
from recorder.roll.stitch.layout import published
from recorder.roll.stitch.resume import load_state
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.venues import decoder_of

_SECONDS = DAY // SECOND
_MIX = np.uint64(0x9E3779B97F4A7C15)


def _words(column: Any) -> Iterator[Any]:
    """64-bit words that stand for each value."""
    array = column.combine_chunks()
    yield array.is_valid().to_numpy(zero_copy_only=False)
    if pa.types.is_dictionary(array.type) or pa.types.is_string(array.type):
        numbers, texts = codes(array)
        yield np.fromiter(map(hash, texts), np.int64).view(np.uint64)[numbers]
    elif pa.types.is_decimal(array.type):
        array = array.fill_null(0)
        yield from (
            np.frombuffer(array.buffers()[1], np.uint64, 2 * len(array), 16 * array.offset).reshape(-1, 2).T
        )
    else:
        yield (
            (array if array.type == pa.float64() else array.cast(pa.int64()))
            .fill_null(0)
            .to_numpy()
            .view(np.uint64)
        )


class Digests:
    """Per table and second of a day, a sum that depends on every value and not on the order of rows."""

    def __init__(self) -> None:
        self.sums: dict[str, Any] = defaultdict(lambda: np.zeros(_SECONDS, np.uint64))

    def add(self, name: str, table: Any) -> None:
        seconds = integers(table, "ts_recv") % DAY // SECOND
        if "gaps" in name:  # their stamps and wording depend on where the roll's batches happened to end
            table, seconds = table.drop_columns(["ts_recv", "detail"]), seconds * 0
        hashes = np.ones(table.num_rows, np.uint64)
        for words in (words for column in table.columns for words in _words(column)):
            hashes = (hashes ^ words) * _MIX
            hashes ^= hashes >> np.uint64(29)
        np.add.at(self.sums[name], seconds, hashes)


def restitch(
    folder: Folder,
    checkpoint: Checkpoint,
    before: Sequence[Checkpoint],
    progress: Callable[[int], None],
) -> Digests:
    def lookup(series: Stream, first: int, last: int) -> set[str]:
        with suppress(RecorderError, FileNotFoundError):  # a damaged file is reported by its own check
            return published_trade_ids(folder, checkpoint, series, first, last, state.through)
        return set()

    state, digests = load_state(folder, before, checkpoint.numbers), Digests()
    stitcher = Stitcher(checkpoint.journal, checkpoint.numbers, state, lookup)
    segments = {segment: checkpoint.segments[segment.name] for segment in checkpoint.segments_read()}
    tables, decoding = decoder_of(stitcher.exchange).tables, Decoding(checkpoint.numbers, progress=progress)
    after = day_start(checkpoint.day) - 1
    for batch in batches(
        folder, sorted(segments), segments, after, checkpoint.through, decoding, stitcher.stream_id
    ):
        for name, working in stitcher.stitch(batch).items():
            digests.add(name, published(working, tables[name], stitcher.exchange, state.streams))
    return digests


def differences(
    checkpoint: Checkpoint, stored: Digests, derived: Digests, damaged: set[str]
) -> Iterator[Finding]:
    """A file that is already known to be damaged is not named twice."""
    midnight = day_start(checkpoint.day)
    for table in sorted({*stored.sums, *derived.sums}):
        files = [file for file in checkpoint.files if file.table == table]
        differs = stored.sums[table] != derived.sums[table]
        spans = [(midnight + a * SECOND, midnight + b * SECOND - 1) for a, b in runs(differs) if differs[a]]
        by_path: dict[str, list[int]] = {}
        for first, last in [(midnight, checkpoint.through)] if spans and "gaps" in table else spans:
            paths = [checkpoint.file_path(f) for f in files if f.first <= last and f.last >= first]
            for path in (paths or [checkpoint.partition(table)]) if damaged.isdisjoint(paths) else ():
                by_path.setdefault(path, []).extend((first, last))
        for path, times in by_path.items():
            yield Finding(path, min(times), max(times), "its rows differ from what the journal gives")
