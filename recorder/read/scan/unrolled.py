"""The rows of one day that are in the journal and not in Parquet. The roll's own stitcher makes them."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import SECOND, day_start
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.extents import Extents
from recorder.catalog.row_groups import Where, published_trade_ids, series_ids
from recorder.journal.segments import Segment
from recorder.journal.tail import Tail
from recorder.read.scan.parts import Part, Spool, SpooledPart
from recorder.roll.stitch.layout import published
from recorder.roll.stitch.state import State
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.venues import decoder_of

# Of several living sources, one that has written nothing for this long is taken to have heard nothing.
_SILENT = 5 * SECOND


class UnrolledRows:
    """Goes on from `base`, which is an empty checkpoint if the day has no usable Parquet."""

    def __init__(self, folder: Folder, base: Checkpoint, state: State, before: Sequence[Part] = ()) -> None:
        self.base, self.parts = base, list[Part]()
        self.extents = Extents(base.extents)
        self.stitcher = Stitcher(base.journal, base.numbers, state, self._trade_ids)
        self.through = max(base.through, day_start(base.day) - 1)
        self._folder, self._before = folder, before
        self._spool, self._tail = Spool(), Tail(folder)
        self._seen: dict[tuple[int, str], int] = {}  # how far each segment went when it was last read
        self._open: set[tuple[int, str]] = set()

    def can_extend(self, segments: Mapping[Segment, bool]) -> bool:
        """False if something has since turned up in time that is already stitched."""
        for segment, followed in segments.items():
            key = segment.first, segment.source
            seen = self._seen.get(key, max(segment.first - 1, self.base.through))
            if seen < self.through and self._tail.first_after(segment, seen) <= self.through:
                return False
            if key in self._open and not segment.is_open and not followed and segment.last <= self.through:
                return False
        return True

    def extend(self, segments: Mapping[Segment, bool], until: int) -> None:
        self._seen = {(segment.first, segment.source): self._tail.last(segment) for segment in segments}
        self._open = {(segment.first, segment.source) for segment in segments if segment.is_open}
        heard = (max(self._seen[key], time.time_ns() - _SILENT) for key in self._open)
        until = min(until, max(self._seen.values(), default=0), *heard)
        stitcher, after = self.stitcher, self.through
        tables = decoder_of(stitcher.exchange).tables
        for batch in batches(
            self._folder, list(segments), segments, after, until, Decoding(self.base.numbers),
            stitcher.stream_id, lambda segment: self._tail.read(segment, after),
        ):  # fmt: skip
            for name, working in stitcher.stitch(batch).items():
                if span := self.extents.add(name, working, stitcher.state.streams):
                    rows = published(working, tables[name], stitcher.exchange, stitcher.state.streams)
                    self.parts.append(SpooledPart(name, *span, rows.nbytes, self._spool.keep(rows)))
            self.through = batch.end

    def _trade_ids(self, series: Stream, first: int, last: int) -> set[str]:
        ids: set[str] = set()
        with suppress(FileNotFoundError):  # an earlier day's Parquet is gone, and with it what would double
            ids = published_trade_ids(self._folder, self.base, series, first, last)
        where = Where([series.market], [series.symbol], start=first, end=last + 1, time="ts_event")
        for part in (*self._before, *self.parts):
            for chunk in part.chunks(where, ["trade_id", "channel"]) if part.table == "trades" else ():
                ids.update(series_ids(self.base.journal, series, chunk.read()))
        return ids
