"""The streams of which a roll could make no row."""

from collections.abc import Sequence

import pyarrow.compute as pc

from recorder.base.storage.folder import Folder
from recorder.base.streams import Reason, Stream
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.row_groups import ParquetFile, Where, open_listed, scan
from recorder.venues.schema import GAP_TABLES


class Undecoded:
    def __init__(self) -> None:
        self._causes: dict[Stream, str] = {}
        self._with_rows: set[Stream] = set()

    def add(self, folder: Folder, checkpoint: Checkpoint, new_files: Sequence[File]) -> None:
        with_gaps = {extent.stream for extent in checkpoint.extents if "gaps" in extent.table}
        self._with_rows.update(
            extent.stream for extent in checkpoint.extents if extent.table not in GAP_TABLES
        )
        if with_gaps <= self._with_rows:
            return
        for file in new_files:
            if "gaps" in file.table:
                self._note_causes(open_listed(folder, checkpoint, file))

    def _note_causes(self, gaps_file: ParquetFile) -> None:
        gaps = scan(gaps_file, Where(), [*Stream._fields, "reason", "detail"])
        # Each row group has a dictionary of its own, and Arrow cannot group across them.
        gaps = gaps.unify_dictionaries().filter(pc.field("reason") == Reason.UNDECODABLE.value)
        for row in gaps.group_by(gaps.column_names, use_threads=False).aggregate([]).to_pylist():
            stream = Stream(*(row[name] or "" for name in Stream._fields))
            self._causes.setdefault(stream, row["detail"])

    def causes(self) -> dict[Stream, str]:
        """Frames that name no stream count only if nothing else has landed either."""
        return {
            stream: cause
            for stream, cause in self._causes.items()
            if stream not in self._with_rows and (stream.symbol or not self._with_rows)
        }

    @property
    def is_everything(self) -> bool:
        return bool(self._causes) and not self._with_rows
