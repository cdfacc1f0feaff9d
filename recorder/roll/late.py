"""Rolls frames into days that retention has frozen, or ahead of them, without doubling what those hold."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import groups
from recorder.arrays.types import Indices
from recorder.base.storage.folder import Folder
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, MINUTE, SECOND, day_start
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.row_groups import Where, open_listed, scan
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.stitcher import Stitcher

Span: TypeAlias = tuple[int, int]
_TradeKey: TypeAlias = str | tuple[int, float, float, str]
_TRADE_COLUMNS = ["trade_id", "ts_event", "price", "size", "side"]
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
        self._folder, self._day, self._stitcher = folder, checkpoint.day, stitcher
        self._frozen, self._others = frozen, others
        self._extents: dict[Stream, list[Span]] = defaultdict(list)  # on this day and later ones
        self._covered: dict[Stream, list[Span]] = defaultdict(list)  # on this day
        self._lacks_snapshot: set[int] = set()
        for each in (each for each in frozen if each.day >= checkpoint.day):
            outages = self._outages(each) if each.day == checkpoint.day else None
            for table, stream, _, first, last in each.extents:
                if "gaps" not in table:
                    self._extents[stream].append((first, last))
                    if outages is not None:  # and a second more: another host's clock differs
                        self._covered[stream] += _without((first, last + SECOND), outages[stream])

    def new_rows(self, tables: dict[str, pa.Table]) -> dict[str, pa.Table]:
        """Of tables in working layout."""
        kept = {}
        for name, table in tables.items():
            if "gaps" in name:
                kept[name] = self._new_gaps(table)
                continue
            keep = np.zeros(table.num_rows, bool)
            for stream, rows in groups(integers(table, "stream")):
                judge = self._are_new_trades if name == "trades" else self._are_uncovered
                keep[rows] = judge(stream, table.take(rows))
            kept[name] = table.filter(pa.array(keep))
        return {name: table for name, table in kept.items() if table.num_rows}

    def closing_gaps(self) -> dict[str, pa.Table]:
        """Where a stream stops and frozen rows take it up again, the gap between, which they cannot state."""
        state, gaps = self._stitcher.state, []
        for stream, coverage in list(state.coverage.items()):
            if (gap := coverage.gap) and gap.reason == Reason.NOT_RUNNING:
                spans = self._extents[state.streams[stream]]
                if later := [first for first, last in spans if last >= gap.since]:
                    gaps += [(stream, EndedGap(gap.since, min(later), gap.reason, gap.detail))] * (
                        min(later) > gap.since
                    )
                    del state.coverage[stream]
                    state.books.pop(stream, None)
        midnight = day_start(self._day)
        return self.new_rows(self._stitcher.gap_rows(gaps, midnight, midnight + DAY - 1))

    def _outages(self, checkpoint: Checkpoint) -> dict[Stream, list[Span]]:
        found = defaultdict(list)
        for file in (file for file in checkpoint.files if "gaps" in file.table):
            rows = scan(open_listed(self._folder, checkpoint, file), Where())
            spans = zip(integers(rows, "ts_start").tolist(), integers(rows, "ts_end").tolist(), strict=True)
            for row, span in zip(rows.select([*Stream._fields, "reason"]).to_pylist(), spans, strict=True):
                if row.pop("reason") in _NOTHING_RECEIVED:
                    found[Stream(**row)].append(span)
        return found

    def _are_uncovered(self, stream: int, rows: pa.Table) -> list[bool]:
        spans, keep = self._covered[self._stitcher.state.streams[stream]], []
        if "is_snapshot" not in rows.column_names:
            times = integers(rows, "ts_recv").tolist()
            return [not any(first <= ts <= last for first, last in spans) for ts in times]
        is_update = integers(rows, "is_snapshot") == 0
        for ts, update in zip(integers(rows, "ts_recv").tolist(), is_update.tolist(), strict=True):
            if any(first <= ts <= last for first, last in spans):
                self._lacks_snapshot.add(stream)
            elif not update:
                self._lacks_snapshot.discard(stream)
            keep.append(stream not in self._lacks_snapshot)
        return keep

    def _are_new_trades(self, stream: int, rows: pa.Table) -> list[bool]:
        stitcher, times = self._stitcher, integers(rows, "ts_event")
        instrument = stitcher.state.streams[stream]._replace(channel="")
        held = set(self._trades(self._frozen, instrument, times))
        held.update(key for key in self._trades(self._others, instrument, times) if isinstance(key, str))
        keys = _trade_keys(rows)
        if memory := stitcher.state.identified.get(stitcher.stream_id(instrument)):
            # The day that holds such a trade must keep it if it is rolled again from this state.
            memory.recent = {key: ts for key, ts in memory.recent.items() if key not in held}
        return [key not in held for key in keys]

    def _trades(self, checkpoints: Iterable[Checkpoint], of: Stream, times: Indices) -> Iterator[_TradeKey]:
        where = Where([of.market], [of.symbol], None, int(times.min()), int(times.max()) + 1, "ts_event")
        for checkpoint in checkpoints:
            for file in checkpoint.files:
                if file.table == "trades" and file.last >= where.start - MINUTE:
                    yield from _trade_keys(
                        scan(open_listed(self._folder, checkpoint, file), where, _TRADE_COLUMNS)
                    )

    def _new_gaps(self, table: pa.Table) -> pa.Table:
        """Within their extent, the frozen rows' own gaps say what is missing."""
        rows, streams = [], self._stitcher.state.streams
        spans = zip(integers(table, "ts_start").tolist(), integers(table, "ts_end").tolist(), strict=True)
        for row, span in zip(table.drop_columns(["ts_start", "ts_end"]).to_pylist(), spans, strict=True):
            parts = _without(span, self._extents[streams[row["stream"]]])
            rows += [row | {"ts_start": start, "ts_end": end} for start, end in parts]
        return pa.Table.from_pylist(rows, table.schema)


def _trade_keys(rows: pa.Table) -> list[_TradeKey]:
    values = integers(rows, "ts_event"), floats(rows, "price"), floats(rows, "size")
    contents = zip(*(each.tolist() for each in values), rows["side"].to_pylist(), strict=True)
    return [key or content for key, content in zip(rows["trade_id"].to_pylist(), contents, strict=True)]


def _without(span: Span, others: Iterable[Span]) -> list[Span]:
    """The parts of `span` that none of `others` covers."""
    (start, end), parts = span, []
    for first, last in sorted(others):
        if first <= end and last >= start:
            parts += [(start, first)] * (first > start)
            if last >= end:
                return parts
            start = last
    return [*parts, (start, end)]
