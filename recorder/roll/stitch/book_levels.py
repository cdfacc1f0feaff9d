"""Applies the frames that land to one book's levels, and sees where it is crossed and needs a keyframe.

A crossed book is in a gap, but its chain is intact and its levels are kept. The frame that uncrosses it ends
the gap, and gets a keyframe. None of this depends on where a batch ends.
"""

from dataclasses import dataclass, field

import numpy as np

from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Reason
from recorder.base.times import HOUR
from recorder.book import array_book, edges
from recorder.book.array_book import Levels
from recorder.book.edges import Reach
from recorder.book.many_books import fold_books
from recorder.roll.stitch import far_deletions
from recorder.roll.stitch.book_batch import BookBatch
from recorder.roll.stitch.book_record import BookRecord, keyframe_allowance
from recorder.roll.stitch.coverage import BegunGap, EndedGap, GapNews
from recorder.roll.stitch.keyframes import WholeBook

CROSSED = "the best bid is at or above the best ask"


@dataclass
class BookNotes:
    """What a batch's books give besides their own frames."""

    gaps: list[tuple[int, GapNews]] = field(default_factory=list)  # with their streams
    keyframes: list[WholeBook] = field(default_factory=list)
    snapshots: list[WholeBook] = field(default_factory=list)  # the fetched ones


class BookLevels:
    """Updates are gathered, and applied together when the levels are next needed."""

    def __init__(self, stream: int, book: BookRecord, batch: BookBatch, notes: BookNotes) -> None:
        self._stream = stream
        self._book = book
        self._batch = batch
        self._notes = notes
        self._gathered: list[int] = []
        # Of the last frame that is applied:
        self._event = book.event
        self._sequence = book.sequence

    @property
    def are_kept(self) -> bool:
        """True from a snapshot until the chain is lost."""
        return self._book.levels is not None

    def is_crossed(self) -> bool:
        self.apply_gathered()
        return bool(self._book.crossed_since)

    def take_updates(self, frames: list[int]) -> None:
        self._gathered += frames

    def take_snapshot(self, frame: int, ts: int) -> None:
        self.lose(ts)
        book = self._book
        snapshot = self._batch.frame_levels(frame)
        levels = array_book.fold(snapshot)
        book.levels = levels.tobytes()
        book.keyframe_in = keyframe_allowance(len(levels))
        self._note_applied(frame)
        if array_book.is_crossed(levels):
            self._begin_crossing(ts)
            self._batch.in_gap[frame] = True
        if self._batch.rule.fetches_snapshot:
            book.edges = self._edges_of(frame).tobytes()
            far_deletions.forget(book, self._sequence)
            self._notes.snapshots.append(self._whole_book(ts))

    def lose(self, ts: int) -> None:
        self.apply_gathered()
        self._end_crossing(ts)
        self._book.levels = None

    def can_merge(self, frame: int) -> bool:
        """Whether a fetched snapshot, which is not ahead of the book, is better merged than taken alone."""
        book = self._book
        if not self.are_kept or book.edges is None or self.is_crossed():
            return False
        sequence = int(self._batch.sequence[frame])
        if sequence == book.sequence:
            return len(self._edges_of(frame)) > 0
        return book.deletions_after <= sequence < (book.sequence or 0)

    def merge_snapshot(self, frame: int) -> None:
        """Widen the reach with no gap. What results lands as a keyframe."""
        book = self._book
        snapshot = self._batch.frame_levels(frame)
        old_edges = array_book.from_bytes(book.edges or b"", self._batch.width)
        new_edges = edges.wider_edges(old_edges, self._edges_of(frame))
        if self._batch.sequence[frame] == book.sequence:
            levels = edges.with_current_snapshot(self._levels(), snapshot, Reach.of(self._edges_of(frame)))
        elif Reach.of(new_edges) != Reach.of(old_edges):
            deleted = far_deletions.deleted_keys(book)
            levels = edges.with_older_snapshot(self._levels(), Reach.of(old_edges), snapshot, deleted)
        else:
            return
        if array_book.is_crossed(levels):  # the snapshot is not of this book
            return
        book.levels = levels.tobytes()
        book.edges = new_edges.tobytes()
        book.keyframe_in = keyframe_allowance(len(levels))
        book.ts = max(int(self._batch.ts[frame]), book.ts + 1)
        if book.ts % HOUR == 0:  # that instant has its own keyframe
            book.ts += 1
        self._notes.keyframes.append(self._whole_book(book.ts))

    def apply_gathered(self) -> None:
        if not self._gathered:
            return
        book = self._book
        frames = np.array(self._gathered, np.int64)
        self._gathered = []
        while len(frames):
            levels_through = np.cumsum(self._batch.level_counts(frames))
            if levels_through[0] > book.keyframe_in:
                if not book.crossed_since:
                    self._notes.keyframes.append(self._whole_book(int(self._batch.ts[frames[0]])))
                book.keyframe_in = max(keyframe_allowance(len(self._levels())), int(levels_through[0]))
            count = int(np.searchsorted(levels_through, book.keyframe_in, "right"))
            book.keyframe_in -= int(levels_through[count - 1])
            self._apply(frames[:count])
            frames = frames[count:]

    def _apply(self, frames: Indices) -> None:
        before = self._levels()
        sizes = self._batch.level_counts(frames)
        updates = self._batch.levels(frames)
        folded = fold_books(before, np.array([len(before)]), updates, sizes, np.array([len(frames)]))
        if self._book.crossed_since or folded.is_crossed.any():
            self._note_crossings(frames, folded.is_crossed)
        self._book.levels = folded.levels.tobytes()
        self._note_applied(int(frames[-1]))
        far_deletions.remember(self._book, self._batch, frames, sizes, updates)

    def _note_crossings(self, frames: Indices, is_crossed: Flags) -> None:
        book = self._book
        self._batch.in_gap[frames[is_crossed]] = True
        was_crossed = np.concatenate(([book.crossed_since > 0], is_crossed[:-1]))
        applied = 0
        for turn in np.flatnonzero(is_crossed != was_crossed).tolist():
            ts = int(self._batch.ts[frames[turn]])
            if is_crossed[turn]:
                self._begin_crossing(ts)
                continue
            # The keyframe comes just before the update that uncrosses the book, and already includes it.
            updates = self._batch.levels(frames[applied : turn + 1])
            book.levels = array_book.fold(np.concatenate((self._levels(), updates))).tobytes()
            applied = turn + 1
            self._note_applied(int(frames[turn]))
            self._end_crossing(ts)
            self._notes.keyframes.append(self._whole_book(ts))

    def _begin_crossing(self, ts: int) -> None:
        self._book.crossed_since = ts - 1
        self._notes.gaps.append((self._stream, BegunGap(ts - 1, ts, Reason.CROSSED_BOOK, CROSSED)))

    def _end_crossing(self, ts: int) -> None:
        if since := self._book.crossed_since:
            self._notes.gaps.append((self._stream, EndedGap(since, ts, Reason.CROSSED_BOOK, CROSSED)))
            self._book.crossed_since = 0

    def _note_applied(self, frame: int) -> None:
        self._event = self._batch.headers.event[frame]
        self._sequence = self._batch.headers.sequence[frame]

    def _levels(self) -> Levels:
        return array_book.from_bytes(self._book.levels or b"", self._batch.width)

    def _edges_of(self, snapshot: int) -> Levels:
        return edges.edges_of(self._batch.frame_levels(snapshot), int(self._batch.limit[snapshot]))

    def _whole_book(self, ts: int) -> WholeBook:
        book = self._book
        return WholeBook(self._stream, ts, self._event, self._sequence, book.levels or b"", book.edges)
