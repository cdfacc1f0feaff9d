"""The rows of one day that are in the journal and not in Parquet. The roll's own stitcher makes them."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER, SECOND, day_start
from recorder.catalog.checkpoint import Checkpoint, Extent
from recorder.catalog.extents import Extents
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.catalog.stored_trades import READ_COLUMNS, StoredTrades, of_series, series_filter
from recorder.journal.history import HistorySpan
from recorder.journal.segments import Segment
from recorder.journal.tail import Tail
from recorder.read.scan.parts import Part, Spool, SpooledPart
from recorder.roll.interim import Interim
from recorder.roll.stitch.history import DayHistory
from recorder.roll.stitch.layout import published
from recorder.roll.stitch.state import State
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.roll.stitch.trades import NeedsArchive
from recorder.venues import decoder_of

# Of several living sources, one that has written nothing for this long is taken to have heard nothing.
_SILENT = 5 * SECOND


class UnrolledRows:
    """Goes on from `base`, which is an empty checkpoint if the day has no usable Parquet."""

    def __init__(self, folder: Folder, base: Checkpoint, state: State, before: Sequence[Part] = ()) -> None:
        self.base = base
        self.parts = list[Part]()
        self.extents = Extents(base.extents)
        self.stitcher = Stitcher(base.journal, base.numbers, state, self._find_trades)
        self.through = max(base.through, day_start(base.day) - 1)
        self.awaits_source = False  # later records are written, but a silent source may yet add earlier ones
        self.has_skipped_rows = False  # see `from_interim`
        self._folder = folder
        self._before = before
        self._spool = Spool()
        self._tail = Tail(folder)
        self._seen: dict[tuple[int, str], int] = {}  # how far each segment went when it was last read
        self._open: set[tuple[int, str]] = set()
        self._stored = StoredTrades(folder, base)
        self.history_spans: list[HistorySpan] = []
        self.history_extents: list[Extent] = []
        self._with_history: set[Segment] | None = None  # the day's segments, once its history is added

    @classmethod
    def from_interim(cls, folder: Folder, base: Checkpoint, interim: Interim) -> "UnrolledRows":
        """Of the rows up to the interim state, it has only those that open the books.

        Its `extend` may raise NeedsArchive.
        """
        rows = cls(folder, base, interim.state)
        rows.has_skipped_rows = True
        rows.through = interim.state.through
        for extent in interim.extents:
            rows.extents.include(extent)
        rows._keep(interim.opening_tables(rows.stitcher.exchange))
        return rows

    def can_extend(self, segments: Mapping[Segment, bool]) -> bool:
        """False if something has since turned up in time that is already stitched."""
        has_history = any(segment.is_history for segment in segments)
        if has_history or self._with_history:
            return self._with_history == set(segments) and not self._open
        for segment, followed in segments.items():
            key = segment.first, segment.source
            seen = self._seen.get(key, max(segment.first - 1, self.base.through))
            if seen < self.through and self._tail.first_after(segment, seen) <= self.through:
                return False
            if key in self._open and not segment.is_open and not followed and segment.last <= self.through:
                return False
        return True

    def extend(self, segments: Mapping[Segment, bool], until: int) -> None:
        if self._with_history:
            return
        has_history = any(segment.is_history for segment in segments)
        if has_history:  # it gives way to the recording of the whole day
            until = FOREVER
        self._seen = {(segment.first, segment.source): self._tail.last(segment) for segment in segments}
        self._open = {(segment.first, segment.source) for segment in segments if segment.is_open}
        heard = (max(self._seen[key], time.time_ns() - _SILENT) for key in self._open)
        written = min(until, max(self._seen.values(), default=0))
        until = min([written, *heard])
        self.awaits_source = until < written
        stitcher = self.stitcher
        after = self.through
        for batch in batches(
            self._folder, list(segments), segments, after, until, Decoding(self.base.numbers),
            stitcher.stream_id, lambda segment: self._tail.read(segment, after),
        ):  # fmt: skip
            self._keep(stitcher.stitch(batch))
            self.through = batch.end
        if has_history:
            self._add_history(set(segments))

    def _keep(self, working_tables: Mapping[str, pa.Table]) -> None:
        exchange = self.stitcher.exchange
        streams = self.stitcher.state.streams
        for name, working in working_tables.items():
            if span := self.extents.add(name, working, streams):
                rows = published(working, decoder_of(exchange).tables[name], exchange, streams)
                self.parts.append(SpooledPart(name, *span, rows.nbytes, self._spool.keep(rows)))

    def _add_history(self, segments: set[Segment]) -> None:
        own_trades = partial(self._trades_in, [*self._before, *self.parts])
        copies = RecordedCopies(self._folder, self.base.journal, is_day_before_known=bool(self._before))
        history = DayHistory(self._folder, self.base, segments, own_trades, copies)
        for name, tables in history.files():
            for rows in tables:
                times = integers(rows, "ts_recv")
                fetch = self._spool.keep(rows.unify_dictionaries())
                self.parts.append(SpooledPart(name, int(times[0]), int(times[-1]), rows.nbytes, fetch))
        self.history_spans = history.spans
        self.history_extents = history.extents
        self._with_history = segments

    def _find_trades(self, series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
        if self.has_skipped_rows:
            raise NeedsArchive
        found = [self._trades_in([*self._before, *self.parts], series, first, last)]
        with suppress(FileNotFoundError):  # an earlier day's Parquet is gone, and with it what would double
            found.append(self._stored.find(series, first, last, history_only=history_only))
        return pa.concat_tables(found)

    def _trades_in(self, parts: Sequence[Part], series: Stream, first: int, last: int) -> pa.Table:
        where = series_filter(series, first, last)
        chunks = (
            chunk for part in parts if part.table == "trades" for chunk in part.chunks(where, READ_COLUMNS)
        )
        return of_series(self.base.journal, series, self.base.numbers, (chunk.read() for chunk in chunks))
