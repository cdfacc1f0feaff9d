"""Fills in the values that a partial frame leaves out because they have not changed.

A value is carried only within one connection's copy of a stream, and never over a point at which a frame
of that copy may have been lost: it is null from there until the venue sends it again.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import runs
from recorder.arrays.types import Array, Indices
from recorder.journal import events
from recorder.roll.stitch.outages import Change
from recorder.roll.stitch.state import State
from recorder.roll.stitch.timeline import Note, conn_base
from recorder.venues.decoding import Failure
from recorder.venues.schema import ABSENT, DECIMAL
from recorder.venues.values import parse_numbers

Copy: TypeAlias = tuple[int, int]  # stream and connection


class CarriedValues:
    """Takes `State.carried` through one batch: `fill` its table, if it has one, and then `finish`."""

    def __init__(self, state: State, changes: Mapping[int, Sequence[Change]], notes: Sequence[Note]) -> None:
        self._state = state
        self._changes = changes
        self._nameless = list(_nameless_losses(notes))
        self._reached: dict[Copy, int] = {}  # the time of each copy's last row

    def fill(self, table: pa.Table, names: Sequence[str]) -> pa.Table:
        """`names` are the carried columns, in the order of their bits."""
        rows = np.flatnonzero(table[ABSENT].is_valid().to_numpy(zero_copy_only=False))
        if not len(rows):
            return table
        streams, conns, ts = (integers(table, name) for name in ("stream", "conn", "ts_recv"))
        rows = rows[np.lexsort((conns[rows], streams[rows]))]
        spans = runs(streams[rows], conns[rows])
        copies = [(int(streams[rows[start]]), int(conns[rows[start]])) for start, _ in spans]
        absent = integers(table, ABSENT)[rows]
        for copy, (start, end) in zip(copies, spans, strict=True):
            after_loss = start + np.searchsorted(ts[rows[start:end]], self._losses(copy), "right")
            absent[after_loss[after_loss < end]] = 0  # what it leaves out is null
            self._reached[copy] = int(ts[rows[end - 1]])

        starts, ends = np.array(spans).T
        copy_of = np.repeat(np.arange(len(spans)), ends - starts)
        places = np.arange(len(rows))
        before = [self._state.carried.get(stream, {}).get(conn, {}) for stream, conn in copies]
        after: list[dict[str, str]] = [{} for _ in copies]
        for bit, name in enumerate(names):
            column = table[name].combine_chunks()
            if column.null_count == len(column) and not any(name in values for values in before):
                continue
            # Each row takes its value from the last that had one, or else from the end of the batch before.
            given = np.maximum.accumulate(np.where(absent >> bit & 1, -1, places))
            source: Indices = np.arange(len(table))
            source[rows] = np.where(given >= starts[copy_of], rows[given], len(table) + copy_of)
            earlier = _from_text([values.get(name) for values in before], column.type)
            filled = pa.concat_arrays([column, earlier]).take(source)
            table = table.set_column(table.column_names.index(name), name, filled)
            for values, text in zip(after, _to_text(filled.take(rows[ends - 1])), strict=True):
                values.update({} if text is None else {name: text})
        for (stream, conn), values in zip(copies, after, strict=True):
            self._state.carried.setdefault(stream, {})[conn] = values
        return table.set_column(table.column_names.index(ABSENT), ABSENT, pa.nulls(len(table), pa.int64()))

    def finish(self) -> None:
        state = self._state
        for stream, copies in list(state.carried.items()):
            for conn in list(copies):
                reached = self._reached.get((stream, conn), 0)
                if not state.is_open(conn) or any(ts >= reached for ts in self._losses((stream, conn))):
                    del copies[conn]
            if not copies:
                del state.carried[stream]

    def _losses(self, copy: Copy) -> list[int]:
        stream, conn = copy
        own = [change.ts for change in self._changes.get(stream, ()) if change.loss and change.conn == conn]
        return own + [ts for ts, lost_on in self._nameless if lost_on == conn]


def _nameless_losses(notes: Sequence[Note]) -> Iterator[tuple[int, int]]:
    """The time and connection of each frame that was lost without showing its stream."""
    for ts, source, what in notes:
        if isinstance(what, Failure) and what.stream is None:
            yield ts, what.conn
        elif isinstance(what, events.Refused):
            yield ts, conn_base(source) + what.conn


def _to_text(values: Array) -> list[str | None]:
    """Text outlasts a change of the archive's kind of numbers."""
    plain = values.cast(pa.int64()) if pa.types.is_timestamp(values.type) else values
    return plain.cast(pa.string()).to_pylist()


def _from_text(texts: list[str | None], kind: pa.DataType) -> Array:
    array: Array = pa.array(texts, pa.string())
    if kind == DECIMAL:
        return parse_numbers(array, "decimal")
    return (array.cast(pa.int64()) if pa.types.is_timestamp(kind) else array).cast(kind)
