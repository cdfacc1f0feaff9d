"""Finds the rows of a batch that repeat earlier ones, table by table."""

import zlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.base.streams import Reason, Stream
from recorder.roll.stitch.coverage import Gap
from recorder.roll.stitch.groups import floats, groups, integers, objects, runs
from recorder.roll.stitch.leader import Leader, Position
from recorder.roll.stitch.state import State
from recorder.roll.stitch.trades import TradeCounts, TradeIds
from recorder.venues.levels import Indices

# A series of trades and an inclusive span of ts_event, to the trade ids that are already in the archive.
Lookup = Callable[[Stream, int, int], set[str]]

_PER_SEND = ("ts_recv", "conn", "stream", "ts_sent", "event_id", "message_id", "is_history", "levels")


def unique_trades(
    state: State, table: Any, series_id: Callable[[Stream], int], lookup: Lookup, *, windows: bool
) -> tuple[Any, list[tuple[int, Gap]]]:
    """The trades not seen before, and the gaps that broken windows reveal."""
    streams, ts, event = (integers(table, name) for name in ("stream", "ts_recv", "ts_event"))
    used, which = np.unique(streams, return_inverse=True)
    instruments = np.array([series_id(state.streams[s]) for s in used.tolist()])[which]
    has_id = table["trade_id"].is_valid().to_numpy(zero_copy_only=False)
    keep = has_id.copy()
    ids = table["trade_id"].to_numpy(zero_copy_only=False)
    for instrument, rows in groups(instruments, np.flatnonzero(has_id)):
        published = partial(lookup, state.streams[instrument])
        memory = state.identified.get(instrument) or state.identified.setdefault(instrument, TradeIds())
        keep[rows[memory.repeats(ids[rows].tolist(), event[rows].tolist(), int(ts[-1]), published)]] = False

    gaps = []
    if not has_id.all():
        conns, is_history = integers(table, "conn"), integers(table, "is_history") != 0
        parts = (
            event,
            floats(table, "price"),
            floats(table, "size"),
            pc.equal(table["side"], "buy").to_numpy(),
        )
        for instrument, rows in groups(instruments, np.flatnonzero(~has_id)):
            counted = state.counted.setdefault(instrument, TradeCounts())
            keys = list(zip(*(part[rows].tolist() for part in parts), strict=True))
            positions, new = rows.tolist(), []
            for start, end in runs(ts[rows], conns[rows]):
                row = positions[start]
                conn, now = int(conns[row]), int(ts[row])
                if not (windows or is_history[row]):
                    new += [start + at for at in counted.increment(conn, keys[start:end])]
                    continue
                verdict = counted.window(conn, now, keys[start:end])
                new += [start + at for at in verdict.new]
                if windows and verdict.is_first:
                    is_history[rows[start:end]] = True
                if windows and verdict.lost_since:
                    detail = "a window of trades does not reach back to the one before"
                    gaps.append(
                        (int(streams[row]), Gap(verdict.lost_since, now, Reason.SEQUENCE_GAP, detail))
                    )
            keep[rows[new]] = True
            counted.forget(state.is_open)
        table = table.set_column(table.column_names.index("is_history"), "is_history", pa.array(is_history))
    return (table if keep.all() else table.filter(keep)), gaps


class Arbiter:
    """Chooses among the copies of frames that each say the whole state: see `Leader`."""

    def __init__(self, state: State, table: Any, *, stamps_each_send: bool) -> None:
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
        columns = [table[name].cast(pa.string()) for name in table.column_names if name not in self._ignored]
        joined = pc.binary_join_element_wise(*columns, "|", null_handling="replace").cast(pa.binary())
        contents: list[bytes] = objects(joined)
        if "levels" in table.column_names:
            lists = table["levels"].combine_chunks()
            bounds, flat = (lists.offsets.to_numpy() - lists.offsets[0].as_py()).tolist(), lists.flatten()
            levels = np.column_stack([flat.field(name).cast(pa.float64()) for name in ("price", "size")])
            contents = [
                head + levels[a:b].tobytes() for head, a, b in zip(contents, bounds, bounds[1:], strict=False)
            ]
        return contents

    def repeats(self, stream: int, rows: Indices) -> list[int]:
        state, conns = self._state, self._conns[rows]
        choice = state.leaders.get(stream) or state.leaders.setdefault(stream, Leader())
        conn, coverage = int(conns[0]), state.coverage.get(stream)
        alone = conn == choice.leader or not state.overlapped(choice.leader, conn)
        if alone and (conns == conn).all() and (coverage is None or len(coverage.wanted) < 2):
            if not self._is_backfill(conn):
                choice.lead(conn, int(self._ts[rows[-1]]), self._mark(rows[-1]))
                choice.recent, choice.latest = [], {}
            return []
        repeats, positions = [], rows.tolist()
        for start, end in runs(self._ts[rows], conns):
            frame = positions[start:end]
            conn, ts, leader = int(conns[start]), int(self._ts[frame[0]]), choice.leader
            if not self._is_backfill(conn) and not choice.admit(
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

    def _is_backfill(self, conn: int) -> bool:
        connection = self._state.connections.get(conn)
        return connection is not None and connection.backfill
