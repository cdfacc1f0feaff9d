"""Finds the whole books, tickers and candles of a batch that repeat those of another connection."""

import zlib
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import column, floats, has_column, integers
from recorder.arrays.groups import Groups, runs
from recorder.arrays.levels import levels_of, taken
from recorder.arrays.types import Indices
from recorder.roll.stitch.leader import Leader, Position
from recorder.roll.stitch.state import State

_PER_SEND = ("ts_recv", "conn", "stream", "ts_sent", "event_id", "message_id", "is_history", "levels")


class CopySelector:
    """Chooses among the copies of frames that each say the whole state: see `Leader`."""

    def __init__(self, state: State, table: pa.Table, *, stamps_each_send: bool) -> None:
        self._state = state
        self._table = table
        self._is_bars = has_column(table, "ts_open")
        self._ignored = (*_PER_SEND, "ts_event") if stamps_each_send or self._is_bars else _PER_SEND
        self._ts = integers(table, "ts_recv")
        self._conns = integers(table, "conn")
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
        return _frame_contents(self._table, self._ignored)

    def repeats(self, rows: Indices) -> list[int]:
        """Those of `rows` that repeat. Only a stream with several connections is looked at frame by frame."""
        state = self._state
        frames = Groups.of(integers(self._table, "stream"), rows)
        conns = self._conns[frames.rows]
        last = frames.rows[frames.ends - 1]
        backfills = {conn for conn, record in state.connections.items() if record.backfill}
        repeats = []
        for (stream, start, end), is_single, conn, ts, mark, content in zip(
            frames.spans(),
            frames.all_after_first(conns[1:] == conns[:-1]).tolist(),
            self._conns[last].tolist(),
            self._ts[last].tolist(),
            zip(*(marks[last].tolist() for marks in self._marks), strict=True),
            _frame_contents(taken(self._table, last), self._ignored),
            strict=True,
        ):
            choice = state.leaders.get(stream) or state.leaders.setdefault(stream, Leader())
            coverage = state.coverage.get(stream)
            is_alone = conn == choice.leader or not state.overlapped(choice.leader, conn)
            if not (is_single and is_alone and (coverage is None or len(coverage.wanted) < 2)):
                repeats += self._contested(choice, frames.rows[start:end], backfills)
            elif conn not in backfills:
                choice.lead_alone(conn, ts, mark, zlib.crc32(content))
        return repeats

    def _contested(self, choice: Leader, rows: Indices, backfills: set[int]) -> list[int]:
        state = self._state
        conns = self._conns[rows]
        positions = rows.tolist()
        repeats = []
        for start, end in runs(self._ts[rows], conns):
            frame = positions[start:end]
            conn = int(conns[start])
            ts = int(self._ts[frame[0]])
            leader = choice.leader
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


def _frame_contents(table: pa.Table, ignored: Collection[str]) -> list[bytes]:
    """For each row, bytes that are equal where two rows say the same."""
    texts = [column(table, name).cast(pa.string()) for name in table.column_names if name not in ignored]
    joined = pc.call_function(
        "binary_join_element_wise", [*texts, "|"], pc.JoinOptions(null_handling="replace")
    )
    contents: list[bytes] = joined.cast(pa.binary()).to_numpy(zero_copy_only=False).tolist()
    if "levels" in table.column_names:
        bounds, fields = levels_of(table)
        levels = np.column_stack([fields[name].cast(pa.float64()).to_numpy() for name in ("price", "size")])
        spans = zip(contents, pairwise(bounds.tolist()), strict=True)
        contents = [head + levels[start:end].tobytes() for head, (start, end) in spans]
    return contents
