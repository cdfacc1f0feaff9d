"""Takes the incremental books through a batch.

The *regular* books, whose updates plainly follow on, are taken together in arrays. Only the others go through
`BookMerge`, frame by frame.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from recorder.arrays.groups import Groups, lengths, offsets, ranges, slices
from recorder.arrays.types import Indices
from recorder.base.streams import Reason
from recorder.base.times import HOUR
from recorder.book import array_book
from recorder.book.many_books import fold_books
from recorder.roll.stitch import far_deletions
from recorder.roll.stitch.book_batch import BookBatch
from recorder.roll.stitch.book_levels import BookNotes
from recorder.roll.stitch.book_merge import BookMerge
from recorder.roll.stitch.book_record import BookRecord
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.outages import Change
from recorder.roll.stitch.state import State

_NO_FRAMES = np.empty(0, np.int64)
_LEVELS_AT_ONCE = 2**15  # so that they stay in the processor's cache
_WORTH_A_RUN = 5  # frames


class _RegularBooks(NamedTuple):
    streams: list[int]
    books: list[BookRecord]
    frames: Indices  # of each book in turn
    frame_counts: Indices


class IncrementalBooks:
    """`batch` starts with the frames that were held over from the last batch, and ends at `end`."""

    def __init__(self, state: State, batch: BookBatch, end: int) -> None:
        self._state = state
        self._batch = batch
        self._end = end
        self.notes = BookNotes()
        self.held: list[int] = []  # the frames that wait for the next batch

    def stitch(self, frames: Groups, changes: Mapping[int, list[Change]]) -> None:
        """`changes` has a key for every book that has any, or that has frames held over."""
        done = self._take_regular(self._find_regular(frames, changes)) if len(frames.rows) else set()
        rest = {stream: frames.rows[start:end] for stream, start, end in frames.spans() if stream not in done}
        for stream in sorted({*rest, *changes}):
            self._merge(stream, rest.get(stream, _NO_FRAMES), changes.get(stream, []))

    def _find_regular(self, frames: Groups, changes: Mapping[int, list[Change]]) -> _RegularBooks:
        batch = self._batch
        first = frames.rows[frames.starts]
        is_unbroken = (
            frames.all_after_first(batch.continue_each_other(frames.rows)) & ~batch.is_snapshot[first]
        )
        level_counts = np.add.reduceat(batch.level_counts(frames.rows), frames.starts)
        columns = (frames.keys, batch.conn[first], batch.ts[first], batch.predecessor[first], level_counts)
        candidates = np.column_stack((np.arange(len(first)), *columns))[is_unbroken]
        regular = {}
        for group, stream, conn, ts, predecessor, level_count in candidates.tolist():
            book = self._state.books.get(stream)
            if stream in changes or not book or level_count > book.keyframe_in:
                continue
            if _awaits(book, conn, ts, predecessor):
                regular[group] = book
        groups = np.fromiter(regular, np.int64)
        counts = (frames.ends - frames.starts)[groups]
        rows = frames.rows[ranges(frames.starts[groups], counts)]
        return _RegularBooks(frames.keys[groups].tolist(), list(regular.values()), rows, counts)

    def _take_regular(self, regular: _RegularBooks) -> set[int]:
        """Returns the streams that it took. A book that any frame crosses is left as it was."""
        if not regular.books:
            return set()
        batch = self._batch
        frame_bounds = offsets(regular.frame_counts)
        last = regular.frames[frame_bounds[1:] - 1]
        last_times = batch.ts[last].tolist()
        last_events = batch.event[last].tolist()
        last_sequences = batch.sequences_of(last)
        is_taken = np.array(self._fold_regular(regular), bool)
        for at in np.flatnonzero(is_taken).tolist():
            book = regular.books[at]
            book.ts = last_times[at]
            book.event = last_events[at]
            book.sequence = last_sequences[at]
            copy = book.copies[book.leader]
            copy.good = book.ts
            copy.chain.skip_to(book.sequence)
        batch.landed[regular.frames[np.repeat(is_taken, regular.frame_counts)]] = True
        return set(np.array(regular.streams)[is_taken].tolist())

    def _fold_regular(self, regular: _RegularBooks) -> list[bool]:
        """Apply the frames to the levels of each book that they never cross, and say which those are."""
        batch = self._batch
        level_bytes = 8 * batch.width
        contents = [book.levels or b"" for book in regular.books]
        book_sizes = lengths(contents) // level_bytes
        frame_bounds = offsets(regular.frame_counts)
        frame_sizes = batch.level_counts(regular.frames)
        update_counts = np.add.reduceat(frame_sizes, frame_bounds[:-1])
        is_sound: list[bool] = []
        for part in slices(book_sizes + update_counts + 1, _LEVELS_AT_ONCE):
            own = slice(frame_bounds[part.start], frame_bounds[part.stop])
            frames = regular.frames[own]
            sizes = frame_sizes[own]
            before = array_book.from_bytes(b"".join(contents[part]), batch.width)
            updates = batch.levels(frames)
            folded = fold_books(before, book_sizes[part], updates, sizes, regular.frame_counts[part])
            frame_cuts = offsets(regular.frame_counts[part])
            is_crossed = np.logical_or.reduceat(folded.is_crossed, frame_cuts[:-1])
            content = folded.levels.tobytes()
            byte_cuts = (folded.bounds * level_bytes).tolist()
            update_cuts = offsets(update_counts[part]).tolist()
            for at in np.flatnonzero(~is_crossed).tolist():
                book = regular.books[part.start + at]
                book.levels = content[byte_cuts[at] : byte_cuts[at + 1]]
                book.keyframe_in -= update_cuts[at + 1] - update_cuts[at]
                if book.edges:
                    of_book = slice(frame_cuts[at], frame_cuts[at + 1])
                    levels = updates[update_cuts[at] : update_cuts[at + 1]]
                    far_deletions.remember(book, batch, frames[of_book], sizes[of_book], levels)
            is_sound += (~is_crossed).tolist()
        return is_sound

    def _merge(self, stream: int, frames: Indices, changes: list[Change]) -> None:
        merge = BookMerge(self._state, stream, self._batch, self.notes)
        received = self._batch.ts[frames]
        taken = 0
        for change in changes:
            if change.loss is None:  # a book is only gained by a snapshot
                continue
            before_loss = int(np.searchsorted(received, change.ts, "right"))
            self._take_frames(merge, frames[taken:before_loss])
            taken = before_loss
            had_gap = merge.coverage.gap is not None
            merge.lose(change.conn, change.ts, change.loss)
            if change.loss.reason == Reason.UNDECODABLE and had_gap:
                merge.gaps.append(EndedGap(change.ts, change.ts, Reason.UNDECODABLE, change.loss.detail))
        self._take_frames(merge, frames[taken:])
        # A keyframe must follow every frame of the hour before it, so nothing waits across the hour.
        merge.finish(self._end, stop_waiting=(self._end + 1) % HOUR == 0)
        self._hold_over(merge.book)
        self.notes.gaps += [(stream, gap) for gap in merge.gaps]

    def _take_frames(self, merge: BookMerge, frames: Indices) -> None:
        """Step through the frames up to the last irregular one. The rest is a run."""
        run_start = len(frames)
        if len(frames) >= _WORTH_A_RUN:
            irregular = np.flatnonzero(~self._batch.continue_each_other(frames)) + 1
            run_start = int(irregular.max(initial=0)) + 1
        merge.take_frames(frames[:run_start].tolist())
        if run_start < len(frames):
            merge.take_run(frames[run_start:].tolist())

    def _hold_over(self, book: BookRecord) -> None:
        """Keep the frames that wait, under the rows that they will have. Forget the copies that are gone."""
        for conn, copy in list(book.copies.items()):
            for position, update in enumerate(copy.chain.early):
                copy.chain.early[position] = update._replace(item=len(self.held))
                self.held.append(update.item)
            if not (copy.chain.intact or self._state.is_open(conn)):
                del book.copies[conn]


def _awaits(book: BookRecord, conn: int, ts: int, predecessor: int) -> bool:
    """Whether an update with that predecessor is simply the next one of a known book."""
    if book.levels is None or book.crossed_since or book.leader != conn or book.ts >= ts:
        return False
    return len(book.copies) == 1 and conn in book.copies and book.copies[conn].chain.expects(predecessor)
