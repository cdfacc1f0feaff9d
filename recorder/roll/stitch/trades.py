"""Finds the trades and liquidations of a batch that are new, and the trades that are missing."""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import column, floats, integers, kept_rows, to_arrow, with_column
from recorder.arrays.groups import Groups, groups, run_starts, runs
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY
from recorder.roll.stitch.copies import TIME_PRECISION, content_digests, copies_among
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.forgetting import newest_forgotten_trade
from recorder.roll.stitch.id_counts import IS_NEW, count_ids
from recorder.roll.stitch.recent_trades import Arrivals, TradeIds
from recorder.roll.stitch.state import State
from recorder.roll.stitch.trade_counts import TradeCounts, TradeKey
from recorder.venues import import_rules_of
from recorder.venues.decoding import Decoder


class Lookup(Protocol):
    def __call__(self, series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
        """The archive's trades of a series whose `ts_event` is in [first, last].

        With `history_only`, just those that earlier days have from the venue's files.
        """


class NeedsArchive(Exception):
    """From a `Lookup` that lacks the stored rows, which alone can tell whether a trade is new."""


def no_stored_trades(series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
    """The `Lookup` of a stitcher whose trades are not kept."""
    return pa.table({})


class NewTrades:
    """Its methods take a table in working layout, and return the rows that have not been seen before."""

    def __init__(
        self, state: State, decoder: Decoder, stream_id: Callable[[Stream], int], lookup: Lookup
    ) -> None:
        self._state = state
        self._decoder = decoder
        self._stream_id = stream_id
        self._lookup = lookup
        self._has_history_files = import_rules_of(decoder.venue.name).has_history_files
        self._series: dict[int, int] = {}  # by stream
        self._gaps: list[tuple[int, EndedGap]] = []
        self._to_count: list[pa.Table] = []

    def trades(self, table: pa.Table) -> pa.Table:
        used, stream_of_row = np.unique(integers(table, "stream"), return_inverse=True)
        series = np.array([self._series_id(stream) for stream in used.tolist()])[stream_of_row]
        has_id = np.ones(table.num_rows, bool)
        if table["trade_id"].null_count:
            has_id = table["trade_id"].is_valid().to_numpy()
        keep = has_id.copy()
        if has_id.any():
            keep[self._repeats_by_id(table, Groups.of(series, np.flatnonzero(has_id)))] = False
        if not has_id.all():
            table, new = self._new_by_count(table, Groups.of(series, np.flatnonzero(~has_id)))
            keep[new] = True
        is_counted = np.array([self._is_counted(stream) for stream in used.tolist()])[stream_of_row]
        if is_counted.any():
            self._to_count.append(
                kept_rows(_ids(table, keep), is_counted & (integers(table, "is_history") == 0))
            )
        return kept_rows(table, keep)

    def off_book_trades(self, table: pa.Table) -> pa.Table:
        """They take ids from the count of the trades, so a hole in that is none if they fill it."""
        by_stream = Groups.of(integers(table, "stream"))
        keep = np.ones(len(table), bool)
        keep[self._repeats_by_id(table, by_stream, in_archive=False)] = False
        self._to_count.append(_ids(table, keep))
        return kept_rows(table, keep)

    def liquidations(self, table: pa.Table) -> pa.Table:
        """They have no ids. Choosing one connection would not do: two events of one instant have no order."""
        conns = integers(table, "conn")
        keep = np.zeros(table.num_rows, bool)
        for stream, rows in groups(integers(table, "stream")):
            counts = self._state.counted.setdefault(stream, TradeCounts())
            keys = _keys(table, rows)
            for start, end in runs(conns[rows]):
                new = counts.increment(int(conns[rows[start]]), keys[start:end])
                keep[rows[start:end][new]] = True
            counts.forget(self._state.is_open)
        return kept_rows(table, keep)

    def finish_batch(self, end: int, outages: list[tuple[int, EndedGap]]) -> list[tuple[int, EndedGap]]:
        """The gaps and notes that the batch's trades reveal. `outages` are its other gaps."""
        state = self._state
        gaps = self._gaps + count_ids(state.id_counts, self._to_count, outages)
        self._gaps = []
        self._to_count = []
        for stream, count in state.id_counts.items():
            if count.skipped:
                is_connected = stream in state.coverage and bool(state.coverage[stream].live)
                gaps += [(stream, gap) for gap in count.overdue(end, is_connected=is_connected)]
        return gaps

    def _series_id(self, stream: int) -> int:
        if stream not in self._series:
            series = self._decoder.venue.trade_series(self._state.streams[stream])
            self._series[stream] = self._stream_id(series)
        return self._series[stream]

    def _is_counted(self, stream: int) -> bool:
        return self._state.streams[stream].channel in self._decoder.counted_channels

    def _repeats_by_id(self, table: pa.Table, by_series: Groups, *, in_archive: bool = True) -> Indices:
        rows = by_series.rows
        times = integers(table, "ts_event")[rows]
        received = integers(table, "ts_recv")
        streams = integers(table, "stream")
        arrivals = Arrivals(
            ids=column(table, "trade_id").to_numpy(zero_copy_only=False)[rows].tolist(),
            times=times.tolist(),
            contents=content_digests(table)[rows].tolist(),
            is_fetched=(integers(table, "is_history")[rows] != 0).tolist(),
        )
        now = int(received[-1])
        midnight = now - now % DAY
        oldest = np.minimum.reduceat(times, by_series.starts).tolist()
        is_repeat = np.zeros(len(rows), bool)
        for (series, start, end), oldest_time in zip(by_series.spans(), oldest, strict=True):
            if series not in self._state.identified:
                self._state.identified[series] = TradeIds(floor=newest_forgotten_trade(now))
            memory = self._state.identified[series]
            verdicts = memory.admit(Arrivals._make(values[start:end] for values in arrivals))
            if verdicts.repeats:
                is_repeat[start + np.array(verdicts.repeats)] = True
            for at in verdicts.reuses:
                row = rows[start + at]
                self._note_reuse(int(streams[row]), arrivals.ids[start + at], int(received[row]))
            forgotten_until = memory.floor + TIME_PRECISION
            memory.forget_old(now)
            is_forgotten = oldest_time <= forgotten_until
            if in_archive and (is_forgotten or (self._has_history_files and oldest_time < midnight)):
                for history_only, until in ((False, forgotten_until), (True, midnight - 1)):
                    doubtful = start + np.flatnonzero((times[start:end] <= until) & ~is_repeat[start:end])
                    if len(doubtful) and (self._has_history_files or not history_only):
                        is_repeat[doubtful] = self._are_stored(
                            series, table.take(rows[doubtful]), history_only
                        )
        return rows[is_repeat]

    def _are_stored(self, series: int, trades: pa.Table, history_only: bool) -> Flags:
        times = integers(trades, "ts_event")
        first = int(times.min()) - TIME_PRECISION
        last = int(times.max()) + TIME_PRECISION
        held = self._lookup(self._state.streams[series], first, last, history_only=history_only)
        return copies_among(trades, held)

    def _note_reuse(self, stream: int, trade_id: str, received: int) -> None:
        if not self._is_counted(stream):  # where ids count up, `IdCount` notes it
            detail = f"a new trade has the id {trade_id} of an earlier one; both are kept"
            self._gaps.append((stream, EndedGap(received, received, Reason.REUSED_ID, detail)))

    def _new_by_count(self, table: pa.Table, by_series: Groups) -> tuple[pa.Table, Indices]:
        """For trades without ids: the table with each first window marked as history, and the new rows."""
        state = self._state
        sends_windows = self._decoder.repeats_trades
        rows = by_series.rows
        keys = _keys(table, rows)
        is_history = integers(table, "is_history") != 0
        series = np.repeat(by_series.keys, by_series.ends - by_series.starts)
        conns = integers(table, "conn")[rows]
        received = integers(table, "ts_recv")[rows]
        starts = run_starts(series, received, conns)
        frames = zip(
            pairwise([*starts.tolist(), len(rows)]),
            series[starts].tolist(),
            conns[starts].tolist(),
            received[starts].tolist(),
            integers(table, "stream")[rows[starts]].tolist(),
            is_history[rows[starts]].tolist(),
            strict=True,
        )
        new: list[int] = []
        for (start, end), key, conn, now, stream, is_snapshot in frames:
            counts = state.counted.get(key) or state.counted.setdefault(key, TradeCounts())
            if not (sends_windows or is_snapshot):
                new += [start + at for at in counts.increment(conn, keys[start:end])]
                continue
            result = counts.window(conn, now, keys[start:end])
            new += [start + at for at in result.new]
            if sends_windows and result.is_first:
                is_history[rows[start:end]] = True
            if sends_windows and result.lost_since:
                detail = "a window of trades does not reach back to the one before"
                self._gaps.append((stream, EndedGap(result.lost_since, now, Reason.SEQUENCE_GAP, detail)))
        for key in by_series.keys.tolist():
            state.counted[key].forget(state.is_open)
        return with_column(table, "is_history", is_history), rows[new]


def _ids(table: pa.Table, is_new: Flags) -> pa.Table:
    """What `count_ids` needs of the trades."""
    wanted = ("stream", "trade_id", "fill_count", "ts_recv", "ts_event")
    ids = table.select([name for name in table.column_names if name in wanted])
    return ids.append_column(IS_NEW, to_arrow(is_new))


def _keys(table: pa.Table, rows: Indices) -> list[TradeKey]:
    is_buy = pc.equal(table["side"], pa.scalar("buy")).to_numpy(zero_copy_only=False)
    parts = integers(table, "ts_event"), floats(table, "price"), floats(table, "size"), is_buy
    return list(map(TradeKey._make, zip(*(part[rows].tolist() for part in parts), strict=True)))
