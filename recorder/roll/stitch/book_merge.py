"""One incremental book, assembled frame by frame from the connections that carry a copy of it.

Each copy has its own chain. A frame from an intact copy lands if it is ahead of what has landed, which
is enough: that copy's earlier frames are then all accounted for.
"""

from recorder.base.streams import Reason
from recorder.base.times import SECOND
from recorder.book.chains import Broken, Update
from recorder.roll.stitch.book_batch import BookBatch
from recorder.roll.stitch.book_levels import BookLevels, BookNotes
from recorder.roll.stitch.book_record import BookCopy, BookRecord
from recorder.roll.stitch.coverage import EndedGap, GapNews, GapStart
from recorder.roll.stitch.state import State

_LEFT_WHOLE = (Reason.DISCONNECT, Reason.STALL, Reason.NOT_RUNNING)  # the book was right when it was lost


class BookMerge:
    """Takes one book through a batch. A frame is known by its row in the batch."""

    def __init__(self, state: State, stream: int, batch: BookBatch, notes: BookNotes) -> None:
        self.book = state.books.setdefault(stream, BookRecord())
        self.coverage = state.coverage_of(stream)
        self.gaps: list[GapNews] = []
        self._state = state
        self._batch = batch
        self._headers = batch.headers
        self._levels = BookLevels(stream, self.book, batch, notes)

    def take_frames(self, frames: list[int]) -> None:
        headers = self._headers
        for frame in frames:
            conn = headers.conn[frame]
            ts = headers.ts[frame]
            copy = self.book.copies.get(conn) or self._new_copy(conn)
            if copy.chain.early:
                self._expire(conn, copy, ts)
            if headers.is_snapshot[frame]:
                self._take_snapshot(conn, copy, frame)
            else:
                update = Update(headers.sequence[frame], ts, frame, previous=headers.previous[frame])
                self._take_update(conn, copy, update)

    def take_run(self, frames: list[int]) -> None:
        """Updates of which each follows the one before it, and the first the last frame that was taken."""
        book = self.book
        headers = self._headers
        conn = headers.conn[frames[0]]
        copy = book.copies[conn]
        is_leading = book.leader == conn and book.ts < headers.ts[frames[0]]
        if not (self._levels.are_kept and is_leading and copy.chain.is_steady):
            self.take_frames(frames)
            return
        last = frames[-1]
        copy.chain.skip_to(headers.sequence[last])
        copy.good = headers.ts[last]
        book.ts = headers.ts[last]
        book.sequence = headers.sequence[last]
        book.event = headers.event[last]
        self._batch.landed[frames] = True
        self._levels.take_updates(frames)

    def lose(self, conn: int, ts: int, loss: GapStart) -> None:
        if copy := self.book.copies.get(conn):
            self._expire(conn, copy, ts, everything=True)
            copy.chain.lose()
        self.gaps += self.coverage.down(conn, ts, loss)
        if self._levels.are_kept and not self.coverage.live:
            self._levels.lose(ts)

    def finish(self, ts: int, *, stop_waiting: bool) -> None:
        for conn, copy in self.book.copies.items():
            self._expire(conn, copy, ts, everything=stop_waiting)
        self._levels.apply_gathered()

    def _new_copy(self, conn: int) -> BookCopy:
        if connection := self._state.connections.get(conn):
            copy = BookCopy(self._batch.rule(connection.strict), connection.source)
        else:
            copy = BookCopy(self._batch.rule(), "")
        self.book.copies[conn] = copy
        return copy

    def _expire(self, conn: int, copy: BookCopy, ts: int, *, everything: bool = False) -> None:
        """Deal with the updates that have waited too long."""
        for update in copy.chain.stop_waiting(ts, everything=everything):
            if not self.coverage.live:
                loss = GapStart(update.ts - 1, Reason.SEQUENCE_GAP, "no snapshot has come yet", copy.source)
                self.gaps += self.coverage.down(conn, update.ts, loss)
            self._land_in_gap(conn, update)
        try:
            for update in copy.chain.skip_overdue(ts, everything=everything):
                self._apply(conn, copy, update)
        except Broken as broken:
            self._break(conn, copy, ts, str(broken))

    def _take_snapshot(self, conn: int, copy: BookCopy, frame: int) -> None:
        ts = self._headers.ts[frame]
        if not self._batch.rule.fetches_snapshot:
            self._expire(conn, copy, ts, everything=True)
        elif copy.chain.intact and self._levels.can_merge(frame):
            self._levels.merge_snapshot(frame)
            return
        following = copy.chain.take_snapshot(self._headers.sequence[frame], ts)
        if following is not None:
            self._start_copy(conn, copy, frame)
            for update in following:
                self._take_update(conn, copy, update)

    def _start_copy(self, conn: int, copy: BookCopy, snapshot: int) -> None:
        book = self.book
        ts = self._headers.ts[snapshot]
        sequence = self._headers.sequence[snapshot]
        event = self._headers.event[snapshot]
        copy.good = ts
        is_behind = conn != book.leader and not self._is_ahead(sequence, event)
        if is_behind and self._levels.are_kept:
            if event > book.event + SECOND and sequence != book.sequence:  # later, but lower in sequence
                self._break_others(conn, ts, "the venue's sequence restarted")
            elif self._levels.is_crossed():
                self._break_others(conn, ts, "its book was crossed, and another connection's took its place")
            else:
                self.gaps += self.coverage.up(conn, ts)
                if self._batch.rule.fetches_snapshot and self._levels.can_merge(snapshot):
                    self._levels.merge_snapshot(snapshot)
                return
        elif is_behind and self._lags(conn, sequence, event):
            return  # the copy joins with its first update that is ahead
        self.gaps += self.coverage.up(conn, ts)
        self._levels.take_snapshot(snapshot, self._land(conn, Update(sequence, ts, snapshot)))

    def _lags(self, conn: int, sequence: int | None, event: int) -> bool:
        """A slower copy of a book that its leader left whole must not take it back in time."""
        book = self.book
        gap = self.coverage.gap
        return (
            gap is not None
            and not self._batch.rule.fetches_snapshot  # whose waiting updates bring it up to date at once
            and gap.reason in _LEFT_WHOLE
            and self._state.overlapped(book.leader, conn)
            and event < book.event
            and sequence != book.sequence
        )

    def _take_update(self, conn: int, copy: BookCopy, update: Update) -> None:
        try:
            for ready in copy.chain.take_update(update):
                self._apply(conn, copy, ready)
        except Broken as broken:
            was_waiting = any(waiting.item == update.item for waiting in copy.chain.early)
            self._break(conn, copy, update.ts, str(broken))
            if not broken.stale and not was_waiting:
                self._land_in_gap(conn, update)

    def _apply(self, conn: int, copy: BookCopy, update: Update) -> None:
        """Land an update that its own chain has passed, unless another copy has supplied it."""
        book = self.book
        event = self._headers.event[update.item]
        is_new_sequence = update.sequence != book.sequence
        follows = update.previous is not None and update.previous == book.sequence and is_new_sequence
        if conn == book.leader or follows or self._is_ahead(update.sequence, event):
            if not self._levels.are_kept:  # a copy that lagged has caught up, too late to vouch for the book
                raise Broken("the connection that had the book closed")
            before = book.sequence
            ts = self._land(conn, update)
            self._levels.take_updates([update.item])
            if update.jumped and before is not None and update.sequence != before + 1:
                detail = f"update {update.sequence} follows {before}"
                self.gaps.append(EndedGap(ts, ts, Reason.SEQUENCE_JUMP, detail))
        elif book.event and event > book.event + SECOND and is_new_sequence:
            raise Broken("its sequence differs from the other connection's", stale=True)
        copy.good = max(copy.good, update.ts)

    def _break_others(self, conn: int, ts: int, detail: str) -> None:
        for other in list(self.coverage.live):
            if other != conn:
                self._break(other, self.book.copies[other], ts, detail)

    def _break(self, conn: int, copy: BookCopy, ts: int, detail: str) -> None:
        waiting = copy.chain.drop_waiting()
        self.lose(conn, ts, GapStart(copy.good or ts - 1, Reason.SEQUENCE_GAP, detail, copy.source))
        for update in waiting:
            self._land_in_gap(conn, update)

    def _land_in_gap(self, conn: int, update: Update) -> None:
        """Inside a gap an update is still what the venue said, so it lands; the gap says not to trust it."""
        if self.coverage.live:
            return
        leader = self.book.leader
        is_second_copy = conn != leader and self._state.overlapped(leader, conn)
        if not is_second_copy or self._is_ahead(update.sequence, self._headers.event[update.item]):
            self._land(conn, update)
            self._batch.in_gap[update.item] = True

    def _is_ahead(self, sequence: int | None, event: int) -> bool:
        book = self.book
        if sequence is None or book.sequence is None:
            return event > book.event or not book.ts
        is_from_before_restart = self._batch.rule.may_restart_count and 0 < event < book.event
        return sequence > book.sequence and not is_from_before_restart

    def _land(self, conn: int, update: Update) -> int:
        """Returns the time that the frame gets."""
        book = self.book
        book.leader = conn
        book.ts = max(update.ts, book.ts + 1)
        book.sequence = update.sequence
        book.event = self._headers.event[update.item]
        self._batch.ts[update.item] = book.ts
        self._batch.landed[update.item] = True
        return book.ts
