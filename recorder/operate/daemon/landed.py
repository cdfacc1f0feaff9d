"""What has reached Parquet since some time, read back from the files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recorder.arrays.columns import integers
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import day_of
from recorder.catalog.checkpoint import Checkpoint, list_checkpoints, read_checkpoint
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.schema import BOOK_REACH, GAP_TABLES, LOSSES, TIMESTAMP


class LandedGap(NamedTuple):
    stream: Stream
    start: int
    reason: str
    detail: str
    end: int = 0  # 0 while it is open


class Landed:
    """Reading raises FileNotFoundError if a compaction has replaced the files meanwhile."""

    def __init__(self, folder: LocalFolder, journal: str, after: int) -> None:
        self._folder = folder
        self._after = after
        days = list_checkpoints(folder, journal).items()
        self._checkpoints: list[Checkpoint] = [
            read_checkpoint(folder, path) for day, paths in days if day >= day_of(after) for path in paths
        ]
        self.through = max((checkpoint.through for checkpoint in self._checkpoints), default=0)

    def last_rows(self) -> dict[Stream, int]:
        """When each stream's newest row was received."""
        extents = (extent for checkpoint in self._checkpoints for extent in checkpoint.extents)
        return {extent.stream: extent.last for extent in extents if extent.table not in GAP_TABLES}

    def open_gaps(self) -> list[LandedGap]:
        return [LandedGap(*gap) for checkpoint in self._checkpoints[-1:] for gap in checkpoint.open_gaps]

    def gaps(self) -> Iterator[LandedGap]:
        for batch in self._batches(("ts_start", "ts_end", "reason", "detail"), of_gaps=True):
            starts = integers(batch, "ts_start").tolist()
            ends = integers(batch, "ts_end").tolist()
            rows = batch.drop_columns(["ts_recv", "ts_start", "ts_end"]).to_pylist()
            for row, start, end in zip(rows, starts, ends, strict=True):
                stream = Stream(*(row[name] or "" for name in Stream._fields))
                yield LandedGap(stream, start, row["reason"], row["detail"] or "", end)

    def rows(self) -> Counter[Stream]:
        counts: Counter[Stream] = Counter()
        for batch in self._batches((), of_gaps=False):
            for row in batch.group_by(list(Stream._fields)).aggregate([([], "count_all")]).to_pylist():
                counts[Stream(row["market"], row["symbol"], row["channel"])] += row["count_all"]
        return counts

    def _batches(self, columns: Sequence[str], *, of_gaps: bool) -> Iterator[pa.Table]:
        is_new = pc.field("ts_recv") > pa.scalar(self._after, TIMESTAMP)
        for checkpoint in self._checkpoints:
            for file in checkpoint.files:
                if (
                    file.last > self._after
                    and file.table.endswith("gaps") == of_gaps
                    and file.table not in (INSTRUMENTS, BOOK_REACH.name, LOSSES.name)
                ):
                    with pq.ParquetFile(self._folder.root / checkpoint.file_path(file)) as parquet:
                        for batch in parquet.iter_batches(columns=["ts_recv", *Stream._fields, *columns]):
                            yield pa.Table.from_batches([batch]).filter(is_new)
