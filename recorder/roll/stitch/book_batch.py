"""A batch's book frames as arrays, and what the stitcher decides about each."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, optional_integers
from recorder.arrays.groups import ranges
from recorder.arrays.levels import bid_flags, levels_of
from recorder.arrays.types import Flags, Indices
from recorder.book import array_book
from recorder.book.array_book import Levels
from recorder.book.chains import Chain


class Headers(NamedTuple):
    """Per frame, as Python values for the frame-by-frame path. An absent time is 0."""

    ts: list[int]
    conn: list[int]
    is_snapshot: list[bool]
    sequence: list[int | None]
    previous: list[int | None]
    event: list[int]


def level_width(schema: pa.Schema) -> int:
    """Of the array books of a table in working layout."""
    return array_book.width(schema.field("levels").type.value_type.field("price").type)


class BookBatch:
    """`table` is in working layout. A frame is known by its row."""

    def __init__(self, table: pa.Table, rule: type[Chain]) -> None:
        self.table = table
        self.rule = rule
        self.width = level_width(table.schema)
        self.conn = integers(table, "conn")
        self.is_snapshot = integers(table, "is_snapshot") != 0
        self.sequence = integers(table, "sequence")
        self.event = integers(table, "ts_event")
        self.limit = integers(table, "limit")
        self.predecessor = rule.predecessor(self.sequence, integers(table, "prev_sequence"))
        # The verdicts
        self.ts = integers(table, "ts_recv").copy()  # later than it came, for a frame that had to wait
        self.landed = np.zeros(table.num_rows, bool)
        self.in_gap = np.zeros(table.num_rows, bool)

    @cached_property
    def headers(self) -> Headers:
        return Headers(
            integers(self.table, "ts_recv").tolist(),
            self.conn.tolist(),
            self.is_snapshot.tolist(),
            optional_integers(self.table, "sequence"),
            optional_integers(self.table, "prev_sequence"),
            self.event.tolist(),
        )

    @cached_property
    def _levels(self) -> tuple[Indices, Levels]:
        bounds, fields = levels_of(self.table)
        return bounds, array_book.to_levels(fields["price"], fields["size"], bid_flags(self.table, bounds))

    def sequences_of(self, frames: Indices) -> Sequence[int | None]:
        if self.table["sequence"].null_count:
            return [self.headers.sequence[frame] for frame in frames.tolist()]
        sequences: list[int] = self.sequence[frames].tolist()
        return sequences

    def level_counts(self, frames: Indices) -> Indices:
        bounds, _ = self._levels
        return bounds[frames + 1] - bounds[frames]

    def levels(self, frames: Indices) -> Levels:
        """Those of the frames, end to end."""
        bounds, levels = self._levels
        return levels.take(ranges(bounds[frames], self.level_counts(frames)), axis=0)

    def frame_levels(self, frame: int) -> Levels:
        bounds, levels = self._levels
        return levels[bounds[frame] : bounds[frame + 1]]

    def continue_each_other(self, frames: Indices) -> Flags:
        """For each of `frames` but the first: whether it is the update that follows the one before it."""
        earlier = frames[:-1]
        later = frames[1:]
        follows: Flags = self.predecessor[later] == self.sequence[earlier]
        follows &= self.conn[later] == self.conn[earlier]
        follows &= ~self.is_snapshot[later]
        return follows
