"""Rolls frames into days that retention has frozen, or ahead of them, without doubling what those hold."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, to_arrow
from recorder.arrays.groups import groups
from recorder.arrays.types import Flags
from recorder.base.spans import Span, merged, without
from recorder.base.storage.folder import Folder
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, SECOND, day_start
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.row_groups import Where, open_listed, scan
from recorder.catalog.stored_trades import CLOCK_SKEW, READ_COLUMNS, of_series, series_filter
from recorder.roll.stitch.copies import TIME_PRECISION, copies_among
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.stitcher import Stitcher
from recorder.venues import venue_of
from recorder.venues.schema import GAP_TABLES, LOSSES

_NOTHING_RECEIVED = (Reason.NOT_RUNNING, Reason.DISCONNECT, Reason.STALL, Reason.REJECTED)


class LateRows:
    """Trades are matched one by one. Other rows land only where the frozen rows do not cover the stream."""

    def __init__(
        self,
        folder: Folder,
        checkpoint: Checkpoint,
        stitcher: Stitcher,
        frozen: Sequence[Checkpoint],
        others: Sequence[Checkpoint],
    ) -> None:
        """`others` are not frozen, and are not rolled from this day's state either."""
        self._folder = folder
        self._checkpoint = checkpoint
        self._stitcher = stitcher
        self._frozen = frozen
        self._others = others
        self._extents: dict[Stream, list[Span]] = defaultdict(list)  # on this day and later ones
        self._covered: dict[Stream, list[Span]] = defaultdict(list)  # on this day
        self._lacks_snapshot: set[int] = set()
        for other in frozen:
            if other.day >= checkpoint.day:
                self._note_extents(other)

    def _note_extents(self, frozen: Checkpoint) -> None:
        is_same_day = frozen.day == self._checkpoint.day
        outages = self._outages(frozen) if is_same_day else {}
        for extent in frozen.recorded_extents():
            if extent.table in GAP_TABLES:
                continue
            self._extents[extent.stream].append(Span(extent.first, extent.last))
            if is_same_day:
                span = Span(extent.first, extent.last + SECOND)  # since another host's clock differs
                self._covered[extent.stream] += without(span, merged(outages.get(extent.stream, ())))

    def new_rows(self, tables: dict[str, pa.Table]) -> dict[str, pa.Table]:
        """Of tables in working layout."""
        kept = {}
        for name, table in tables.items():
            if "gaps" in name:
                kept[name] = self._new_gaps(table)
                continue
            judges = {"trades": self._are_new_trades, LOSSES.name: self._are_outside_extents}
            judge = judges.get(name, self._are_uncovered)
            keep = np.zeros(table.num_rows, bool)
            for stream, rows in groups(integers(table, "stream")):
                keep[rows] = judge(stream, table.take(rows))
            kept[name] = table.filter(to_arrow(keep))
        return {name: table for name, table in kept.items() if table.num_rows}

    def closing_gaps(self) -> dict[str, pa.Table]:
        """Where a stream stops and frozen rows take it up again, the gap between, which they cannot state."""
        state = self._stitcher.state
        gaps = []
        for stream, coverage in list(state.coverage.items()):
            gap = coverage.gap
            if gap is None or gap.reason != Reason.NOT_RUNNING:
                continue
            starts = [span.start for span in self._extents[state.streams[stream]] if span.end >= gap.since]
            if not starts:
                continue
            if min(starts) > gap.since:
                gaps.append((stream, EndedGap(gap.since, min(starts), gap.reason, gap.detail)))
            del state.coverage[stream]
            state.books.pop(stream, None)
            state.id_counts.pop(stream, None)
        midnight = day_start(self._checkpoint.day)
        return self.new_rows(self._stitcher.gap_rows(gaps, midnight, midnight + DAY - 1))

    def _outages(self, checkpoint: Checkpoint) -> dict[Stream, list[Span]]:
        found = defaultdict(list)
        for file in checkpoint.files:
            if "gaps" not in file.table:
                continue
            rows = scan(open_listed(self._folder, checkpoint, file), Where())
            names = rows.select([*Stream._fields, "reason"]).to_pylist()
            for row, span in zip(names, _spans(rows), strict=True):
                if row.pop("reason") in _NOTHING_RECEIVED:
                    found[Stream(**row)].append(span)
        return found

    def _are_uncovered(self, stream: int, rows: pa.Table) -> Flags:
        """A book that has left the frozen rows' time goes on only from its next snapshot."""
        spans = self._covered[self._stitcher.state.streams[stream]]
        are_updates = (integers(rows, "is_snapshot") == 0) & ("is_snapshot" in rows.column_names)
        keep = []
        for ts, is_update in zip(integers(rows, "ts_recv").tolist(), are_updates.tolist(), strict=True):
            if any(span.start <= ts <= span.end for span in spans):
                self._lacks_snapshot.add(stream)
            elif not is_update:
                self._lacks_snapshot.discard(stream)
            keep.append(stream not in self._lacks_snapshot)
        return np.array(keep)

    def _are_outside_extents(self, stream: int, rows: pa.Table) -> Flags:
        spans = self._extents[self._stitcher.state.streams[stream]]
        times = integers(rows, "ts_recv").tolist()
        return np.array([not any(span.start <= ts <= span.end for span in spans) for ts in times])

    def _are_new_trades(self, stream: int, rows: pa.Table) -> Flags:
        stitcher = self._stitcher
        series = venue_of(stitcher.exchange).trade_series(stitcher.state.streams[stream])
        is_held = copies_among(rows, self._trades(self._frozen, series, rows))
        if rows["trade_id"].null_count < len(rows):
            for other in self._others:
                is_in_other = copies_among(rows, self._trades([other], series, rows)) & ~is_held
                if is_in_other.any():
                    is_held |= is_in_other
                    self._checkpoint.gave_way_to = sorted({*self._checkpoint.gave_way_to, other.day})
        if memory := stitcher.state.identified.get(stitcher.stream_id(series)):
            # The day that holds such a trade must keep it if it is rolled again from this state.
            memory.forget(set(map(str, rows["trade_id"].filter(to_arrow(is_held)).to_pylist())))
        return ~is_held

    def _trades(self, checkpoints: Iterable[Checkpoint], series: Stream, near: pa.Table) -> pa.Table:
        times = integers(near, "ts_event")
        precision = 0 if near["trade_id"].null_count else TIME_PRECISION  # only an id tells near twins apart
        where = series_filter(series, int(times.min()) - precision, int(times.max()) + precision)
        tables = (
            scan(open_listed(self._folder, checkpoint, file), where, READ_COLUMNS)
            for checkpoint in checkpoints
            for file in checkpoint.files
            if file.table == "trades" and file.last >= where.start - CLOCK_SKEW
        )
        return of_series(self._checkpoint.journal, series, self._checkpoint.numbers, tables)

    def _new_gaps(self, table: pa.Table) -> pa.Table:
        """Within their extent, the frozen rows' own gaps say what is missing."""
        streams = self._stitcher.state.streams
        others = table.drop_columns(["ts_start", "ts_end"]).to_pylist()
        rows = []
        for row, span in zip(others, _spans(table), strict=True):
            parts = without(span, merged(self._extents[streams[row["stream"]]]))
            rows += [row | {"ts_start": start, "ts_end": end} for start, end in parts]
        return pa.Table.from_pylist(rows, table.schema)


def _spans(gaps: pa.Table) -> list[Span]:
    return list(map(Span, integers(gaps, "ts_start").tolist(), integers(gaps, "ts_end").tolist()))
