"""For `replay(depth=)`: each book's frames, turned into snapshots of its best levels."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import column, to_arrow
from recorder.arrays.levels import taken
from recorder.arrays.types import Array, Flags
from recorder.base.streams import Stream
from recorder.book import array_book
from recorder.book.array_book import SIZE
from recorder.read.order.time_merge import by_time
from recorder.read.present.book_changes import repeats_book
from recorder.read.present.book_frames import BookFrames
from recorder.read.present.book_reach import ReachFinder
from recorder.read.present.book_steps import BookFollower, ChangeFilter, Steps, require_depth
from recorder.read.scan.columns import stream_rows

_MOST_LEVELS = 2**15  # of steps that wait to be made into rows together
_SIDES = pa.array(["ask", "bid"])


class BestFrames:
    """A frame comes out if it changes the best levels. One with `in_gap` says that they became unknown."""

    def __init__(self, depth: int, *, beyond_reach: bool) -> None:
        require_depth(depth)
        self._depth = depth
        self._beyond_reach = beyond_reach
        self._books: dict[tuple[str, Stream], tuple[BookFollower, ChangeFilter]] = {}

    def rows(self, exchange: str, rows: pa.Table, reaches: ReachFinder) -> pa.Table:
        """Of the books table, in order of time."""
        frames = BookFrames.of_rows(rows, reaches)
        tables = []
        parts: list[Steps] = []
        levels = 0  # in `parts`, where each step has room for `depth` levels, however few it holds
        for stream, own in stream_rows(frames.heads):
            for steps in self._due_steps(exchange, stream, frames.take(own)):
                if levels > _MOST_LEVELS:
                    tables.append(_snapshot_rows(frames, Steps.joined(parts)))
                    parts = []
                    levels = 0
                steps.frame = own[steps.frame]
                parts.append(steps)
                levels += len(steps) * self._depth
        tables.append(_snapshot_rows(frames, Steps.joined(parts)))
        return by_time(pa.concat_tables(tables))[1]

    def _due_steps(self, exchange: str, stream: Stream, frames: BookFrames) -> Iterator[Steps]:
        if (exchange, stream) not in self._books:
            self._books[exchange, stream] = BookFollower(self._depth), ChangeFilter()
        follower, changes = self._books[exchange, stream]
        # A gap makes an `OrderBook` forget, so the snapshot after it must come out, changed or not.
        may_end_gap: Flags = frames.is_snapshot & ~repeats_book(frames)
        for steps in follower.follow(frames):
            if not self._beyond_reach:
                steps.hide_beyond_reach(needs_both_sides=True)
            is_due = changes.changes(steps) | (may_end_gap[steps.frame] & steps.is_known)
            yield steps.take(np.flatnonzero(is_due))


def _snapshot_rows(frames: BookFrames, steps: Steps) -> pa.Table:
    levels = steps.best.reshape(len(steps), 2 * steps.best.shape[2], steps.best.shape[3])
    is_row = levels[:, :, SIZE] != 0
    is_row[:, 0] |= ~is_row.any(axis=1)  # an empty snapshot is one row
    step = np.nonzero(is_row)[0]
    levels = levels[is_row]
    is_blank = levels[:, SIZE] == 0
    heads = taken(frames.heads, steps.frame[step])
    columns: dict[str, Array] = {name: column(heads, name) for name in heads.column_names}
    columns["is_snapshot"] = columns["is_keyframe"] = pa.repeat(True, len(step))
    columns["in_gap"] = to_arrow(~steps.is_known[step])
    columns["side"] = pa.DictionaryArray.from_arrays(
        to_arrow(array_book.are_bids(levels).astype(np.int32), is_blank), _SIDES
    )
    columns["price"], columns["size"] = array_book.from_levels(levels, is_blank)
    return pa.table(columns)
