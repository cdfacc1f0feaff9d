"""Finds the whole books, tickers and candles of a batch that repeat those of another connection."""

import zlib
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise

import msgspec
import numpy as np
import pyarrow as pa

from recorder.arrays.columns import as_type, column, floats, has_column, integers, plain_values
from recorder.arrays.groups import Groups, runs
from recorder.arrays.levels import levels_of, taken
from recorder.arrays.types import Indices
from recorder.roll.stitch.leader import Leader, Position
from recorder.roll.stitch.state import State

_PER_SEND = ("ts_recv", "conn", "stream", "ts_sent", "event_id", "message_id", "is_history", "levels")
_WORTH_TAKING = 100  # rows; of fewer, it is quicker to digest all than to pick some out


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
    def _all_digests(self) -> list[int]:
        return _digests(self._table, self._ignored)

    def _digests_of(self, rows: Indices) -> list[int]:
        if self._table.num_rows > _WORTH_TAKING:
            return _digests(taken(self._table, rows), self._ignored)
        return [self._all_digests[row] for row in rows.tolist()]

    def repeats(self, rows: Indices) -> list[int]:
        """Those of `rows` that repeat. Only a stream with several connections is looked at frame by frame."""
        state = self._state
        frames = Groups.of(integers(self._table, "stream"), rows)
        conns = self._conns[frames.rows]
        last = frames.rows[frames.ends - 1]
        backfills = {conn for conn, record in state.connections.items() if record.backfill}
        repeats = []
        for (stream, start, end), is_single, conn, ts, mark, digest in zip(
            frames.spans(),
            frames.all_after_first(conns[1:] == conns[:-1]).tolist(),
            self._conns[last].tolist(),
            self._ts[last].tolist(),
            zip(*(marks[last].tolist() for marks in self._marks), strict=True),
            self._digests_of(last),
            strict=True,
        ):
            choice = state.leaders.get(stream) or state.leaders.setdefault(stream, Leader())
            coverage = state.coverage.get(stream)
            is_alone = conn == choice.leader or not state.overlapped(choice.leader, conn)
            if not (is_single and is_alone and (coverage is None or len(coverage.wanted) < 2)):
                repeats += self._contested(choice, frames.rows[start:end], backfills)
            elif conn not in backfills:
                choice.lead_alone(conn, ts, mark, digest)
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
                self._all_digests[frame[-1]],
                unopposed=not state.overlapped(leader, conn),
                leader_gone=state.closed_at(leader) <= ts,
            ):
                repeats += frame
        choice.latest = {conn: digest for conn, digest in choice.latest.items() if state.is_open(conn)}
        return repeats


def _digests(table: pa.Table, ignored: Collection[str]) -> list[int]:
    """For each row, a number that is equal where two rows say the same."""
    columns = [plain_values(column(table, name)) for name in table.column_names if name not in ignored]
    digests = [zlib.crc32(msgspec.msgpack.encode(row)) for row in zip(*columns, strict=True)]
    if not has_column(table, "levels"):
        return digests
    bounds, fields = levels_of(table)
    levels = np.column_stack([as_type(fields[name], pa.float64()).to_numpy() for name in ("price", "size")])
    spans = zip(digests, pairwise(bounds.tolist()), strict=True)
    return [zlib.crc32(levels[start:end].tobytes(), digest) for digest, (start, end) in spans]
