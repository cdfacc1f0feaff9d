"""Rows of the `books` table, as frames of array levels."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import offsets, ranges
from recorder.arrays.levels import taken
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Stream
from recorder.book.array_book import Levels
from recorder.read.order.time_merge import slices
from recorder.read.present.book_reach import ReachFinder, row_levels
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_stream, frame_bounds
from recorder.read.select import Selection

_LEVEL_COLUMNS = ("side", "price", "size")
_FRAME_COLUMNS = ("is_snapshot", "is_keyframe", "in_gap")


@dataclass
class BookFrames:
    """Frame `i` has the rows `bounds[i] : bounds[i + 1]` of `levels`."""

    heads: pa.Table  # a row per frame, with the columns that do not differ by level
    bounds: Indices
    levels: Levels
    edges: dict[int, Levels] = field(default_factory=dict)  # by frame, for a fetched book's snapshots
    opens_source: bool = False  # the frames before were of another stream, or there were none
    opens_crossed: bool = False  # it is one keyframe, of an incremental book that is crossed

    def __post_init__(self) -> None:
        self.ts: Indices = integers(self.heads, "ts_recv")
        self.event: Indices = integers(self.heads, "ts_event")
        self.is_snapshot: Flags = integers(self.heads, "is_snapshot") != 0
        self.is_keyframe: Flags = integers(self.heads, "is_keyframe") != 0
        self.in_gap: Flags = integers(self.heads, "in_gap") != 0

    def __len__(self) -> int:
        return len(self.ts)

    @classmethod
    def of_rows(
        cls, rows: pa.Table, reaches: ReachFinder | None, stream: Stream | None = None
    ) -> "BookFrames":
        """`stream` is that of rows that do not name it."""
        bounds = frame_bounds(rows)
        heads = taken(rows.drop_columns(list(_LEVEL_COLUMNS)), bounds[:-1])
        edges = reaches.edges(rows, bounds, stream) if reaches else {}
        return cls(heads, bounds, row_levels(rows), edges)

    def take(self, frames: Indices) -> "BookFrames":
        """Some of the frames, in order, with only the heads that a book is made from."""
        if len(frames) == len(self):
            return self
        edges = {}
        if self.edges:
            edges = {at: self.edges[frame] for at, frame in enumerate(frames.tolist()) if frame in self.edges}
        return BookFrames(self._book_heads.take(frames), *self.levels_of(frames), edges)

    @cached_property
    def _book_heads(self) -> pa.Table:
        return self.heads.select(["ts_recv", "ts_event", *_FRAME_COLUMNS])

    def levels_of(self, frames: Indices) -> tuple[Indices, Levels]:
        """The bounds and levels of some of the frames."""
        counts = self.bounds[frames + 1] - self.bounds[frames]
        return offsets(counts), self.levels.take(ranges(self.bounds[frames], counts), axis=0)


def stream_frames(
    index: ArchiveIndex,
    exchange: str,
    streams: Collection[Stream],
    start: int,
    end: int,
    more_columns: Sequence[str] = (),
    reaches: ReachFinder | None = None,
) -> Iterator[tuple[Stream, BookFrames]]:
    """The frames have `edges` only if `reaches` is given."""
    selection = Selection.of(exchange, streams).during(start, end)
    columns = [*_FRAME_COLUMNS, *_LEVEL_COLUMNS, *more_columns]
    if len(streams) > 1:
        columns += Stream._fields
    for piece in slices(index, ["books"], selection, columns):
        rows = piece.tables[exchange, "books"]
        if len(streams) == 1:
            (only,) = streams
            yield only, BookFrames.of_rows(rows, reaches, only)
        else:
            yield from _split_by_stream(rows, reaches)


def _split_by_stream(rows: pa.Table, reaches: ReachFinder | None) -> Iterator[tuple[Stream, BookFrames]]:
    if reaches:
        reaches.look_up(rows)
    for stream, own in by_stream(rows):
        yield stream, BookFrames.of_rows(own, reaches, stream)


def opening_frame(ts: int, event: int, levels: Levels, edges: Levels | None, *, is_known: bool) -> BookFrames:
    """A keyframe, or else an empty frame in a gap."""
    heads: dict[str, list[int]] = {
        "ts_recv": [ts],
        "ts_event": [event],
        "is_snapshot": [is_known],
        "is_keyframe": [is_known],
        "in_gap": [not is_known],
    }
    if is_known and not len(levels):
        levels = np.zeros((1, levels.shape[1]))  # as the row of an empty snapshot
    edges_by_frame = {} if edges is None else {0: edges}
    return BookFrames(pa.table(heads), np.array([0, len(levels)]), levels, edges_by_frame)
