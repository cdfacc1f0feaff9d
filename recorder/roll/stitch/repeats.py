"""Finds the rows of a batch that repeat earlier ones, table by table."""

import zlib
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import column, floats, integers, to_arrow, with_column
from recorder.arrays.groups import Groups, run_starts, runs
from recorder.arrays.levels import levels_of
from recorder.arrays.types import Indices
from recorder.base.streams import Reason, Stream
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.forgetting import newest_forgotten_trade
from recorder.roll.stitch.leader import Leader, Position
from recorder.roll.stitch.state import State
from recorder.roll.stitch.trades import TradeCounts, TradeIds

# A series of trades and an inclusive span of ts_event, to the trade ids that are already in the archive.
Lookup = Callable[[Stream, int, int], set[str]]

_PER_SEND = ("ts_recv", "conn", "stream", "ts_sent", "event_id", "message_id", "is_history", "levels")


def unique_trades(
    state: State, table: pa.Table, series_id: Callable[[int], int], lookup: Lookup, *, windows: bool
) -> tuple[pa.Table, list[tuple[int, EndedGap]]]:
    """The trades not seen before, and the gaps that broken windows reveal."""
    used, which = np.unique(integers(table, "stream"), return_inverse=True)
    series = np.array(list(map(series_id, used.tolist())))[which]
    keep = table["trade_id"].is_valid().to_numpy().copy()
    with_ids, without = np.flatnonzero(keep), np.flatnonzero(~keep)
    if len(with_ids):
        keep[_repeated_ids(state, table, Groups.of(series, with_ids), lookup)] = False
    gaps: list[tuple[int, EndedGap]] = []
    if len(without):
        table, new, gaps = _counted_trades(state, table, Groups.of(series, without), windows=windows)
        keep[new] = True
    return (table if keep.all() else table.filter(to_arrow(keep))), gaps


def _repeated_ids(state: State, table: pa.Table, trades: Groups, lookup: Lookup) -> Indices:
    ids = table["trade_id"].take(trades.rows).to_numpy().tolist()
    times, now = integers(table, "ts_event")[trades.rows].tolist(), int(integers(table, "ts_recv")[-1])
    repeats: list[int] = []
    for series, start, end in trades.spans():
        if series not in state.identified:
            state.identified[series] = TradeIds(floor=newest_forgotten_trade(now))
        memory = state.identified[series]
        if found := memory.repeats(
            ids[start:end], times[start:end], now, partial(lookup, state.streams[series])
        ):
            repeats += [start + at for at in found]
    return trades.rows[repeats]


def _counted_trades(
    state: State, table: pa.Table, trades: Groups, *, windows: bool
) -> tuple[pa.Table, Indices, list[tuple[int, EndedGap]]]:
    """For trades without ids: the table with first windows marked as history, the new rows, and gaps."""
    rows, is_history = trades.rows, integers(table, "is_history") != 0
    is_buy = pc.equal(table["side"], pa.scalar("buy")).to_numpy(zero_copy_only=False)
    parts = integers(table, "ts_event"), floats(table, "price"), floats(table, "size"), is_buy
    keys = list(zip(*(part[rows].tolist() for part in parts), strict=True))
    series = np.repeat(trades.keys, trades.ends - trades.starts)
    conns, ts = integers(table, "conn")[rows], integers(table, "ts_recv")[rows]
    starts = run_starts(series, ts, conns)
    heads = (series, conns, ts, integers(table, "stream")[rows], is_history[rows] | windows)
    frames = zip(
        pairwise([*starts.tolist(), len(rows)]), *(each[starts].tolist() for each in heads), strict=True
    )
    new: list[int] = []
    gaps = []
    for (start, end), key, conn, now, stream, is_window in frames:
        counted = state.counted.get(key) or state.counted.setdefault(key, TradeCounts())
        if not is_window:
            new += [start + at for at in counted.increment(conn, keys[start:end])]
            continue
        result = counted.window(conn, now, keys[start:end])
        new += [start + at for at in result.new]
        if windows and result.is_first:
            is_history[rows[start:end]] = True
        if windows and result.lost_since:
            detail = "a window of trades does not reach back to the one before"
            gaps.append((stream, EndedGap(result.lost_since, now, Reason.SEQUENCE_GAP, detail)))
    for key in trades.keys.tolist():
        state.counted[key].forget(state.is_open)
    return with_column(table, "is_history", is_history), rows[new], gaps


class CopySelector:
    """Chooses among the copies of frames that each say the whole state: see `Leader`."""

    def __init__(self, state: State, table: pa.Table, *, stamps_each_send: bool) -> None:
        self._state, self._table = state, table
        self._is_bars = "ts_open" in table.column_names
        self._ignored = _PER_SEND + ("ts_event",) * (stamps_each_send or self._is_bars)
        self._ts, self._conns = integers(table, "ts_recv"), integers(table, "conn")
        self._marks = (
            integers(table, "sequence"),
            integers(table, "ts_open" if self._is_bars else "ts_event"),
            floats(table, "volume") if self._is_bars else np.zeros(table.num_rows),
        )

    def _mark(self, row: int) -> Position:
        sequence, time, volume = self._marks
        return int(sequence[row]), int(time[row]), float(volume[row])

    @cached_property
    def _contents(self) -> list[bytes]:
        table = self._table
        texts = [
            column(table, name).cast(pa.string()) for name in table.column_names if name not in self._ignored
        ]
        joined = pc.call_function(
            "binary_join_element_wise", [*texts, "|"], pc.JoinOptions(null_handling="replace")
        )
        contents: list[bytes] = joined.cast(pa.binary()).to_numpy(zero_copy_only=False).tolist()
        if "levels" in table.column_names:
            bounds, fields = levels_of(table)
            levels = np.column_stack(
                [fields[name].cast(pa.float64()).to_numpy() for name in ("price", "size")]
            )
            spans = zip(contents, pairwise(bounds.tolist()), strict=True)
            contents = [head + levels[start:end].tobytes() for head, (start, end) in spans]
        return contents

    def repeats(self, rows: Indices) -> list[int]:
        """Those of `rows` that repeat. Only a stream with several connections is looked at frame by frame."""
        state, frames, repeats = self._state, Groups.of(integers(self._table, "stream"), rows), []
        conns, last = self._conns[frames.rows], frames.rows[frames.ends - 1]
        backfills = {conn for conn, each in state.connections.items() if each.backfill}
        for (stream, start, end), is_single, conn, ts, mark in zip(
            frames.spans(),
            frames.all_after_first(conns[1:] == conns[:-1]).tolist(),
            self._conns[last].tolist(),
            self._ts[last].tolist(),
            zip(*(each[last].tolist() for each in self._marks), strict=True),
            strict=True,
        ):
            choice = state.leaders.get(stream) or state.leaders.setdefault(stream, Leader())
            coverage = state.coverage.get(stream)
            is_alone = conn == choice.leader or not state.overlapped(choice.leader, conn)
            if not (is_single and is_alone and (coverage is None or len(coverage.wanted) < 2)):
                repeats += self._contested(choice, frames.rows[start:end], backfills)
            elif conn not in backfills:
                choice.lead(conn, ts, mark)
                choice.recent, choice.latest = [], {}
        return repeats

    def _contested(self, choice: Leader, rows: Indices, backfills: set[int]) -> list[int]:
        state, conns = self._state, self._conns[rows]
        repeats, positions = [], rows.tolist()
        for start, end in runs(self._ts[rows], conns):
            frame = positions[start:end]
            conn, ts, leader = int(conns[start]), int(self._ts[frame[0]]), choice.leader
            if conn not in backfills and not choice.admit(
                conn,
                ts,
                self._mark(frame[-1]),
                zlib.crc32(self._contents[frame[-1]]),
                unopposed=not state.overlapped(leader, conn),
                leader_gone=state.closed_at(leader) <= ts,
            ):
                repeats += frame
        choice.latest = {conn: digest for conn, digest in choice.latest.items() if state.is_open(conn)}
        return repeats
