"""One incremental book, assembled from the connections that carry a copy of it.

Each copy has its own chain. A frame from an intact copy lands if it is ahead of what has landed, which
is enough: that copy's earlier frames are then all accounted for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from recorder.base.streams import Reason
from recorder.base.times import SECOND
from recorder.book.chains import Broken, Chain, Update
from recorder.roll.stitch.coverage import Coverage, EndedGap, Loss


class BookCopy(msgspec.Struct):
    chain: Chain
    source: str
    good: int = 0  # when its last sound frame came


class BookRecord(msgspec.Struct):
    copies: dict[int, BookCopy] = msgspec.field(default_factory=dict, name="lanes")  # by connection
    leader: int = 0  # the copy of the frame that landed last
    ts: int = 0
    sequence: int | None = None
    event: int = 0
    levels: bytes | None = None  # see `depth`; None while the book is unknown


class Headers(NamedTuple):
    """Per frame of a batch; a time or sequence that is absent is 0 or None."""

    ts: list[int]
    conn: list[int]
    is_snapshot: list[bool]
    sequence: list[int | None]
    previous: list[int | None]
    event: list[int]


@dataclass
class KnownSpan:
    """Frames that landed while the book was known."""

    from_snapshot: bool
    frames: list[int] = field(default_factory=list)
    end: int | None = None


class BookMerge:
    """Takes one book through a batch."""

    def __init__(
        self,
        book: BookRecord,
        coverage: Coverage,
        rule: type[Chain],
        frames: Headers,
        overlapped: Callable[[int, int], bool],
    ) -> None:
        self.book, self.coverage, self._rule, self._frames = book, coverage, rule, frames
        self._overlapped = overlapped
        self.landed: list[int] = []
        self.unsound: list[int] = []  # those of them that fall in a gap
        self.restamped: dict[int, int] = {}
        self.gaps: list[EndedGap] = []
        self.spans = [KnownSpan(False)] if book.levels is not None else []

    @property
    def known(self) -> bool:
        return bool(self.spans) and self.spans[-1].end is None

    def frames(self, rows: list[int], new_copy: Callable[[int], BookCopy]) -> None:
        frames, copies = self._frames, self.book.copies
        for at in rows:
            conn = frames.conn[at]
            copy = copies.get(conn) or copies.setdefault(conn, new_copy(conn))
            if copy.chain.early:
                self._expire(conn, copy, frames.ts[at])
            if frames.is_snapshot[at]:
                self._snapshot(conn, copy, at)
            else:
                update = Update(frames.sequence[at], frames.ts[at], at, previous=frames.previous[at])
                self._update(conn, copy, update)

    def smooth(self, rows: list[int]) -> None:
        """Updates known to continue the leader's chain."""
        last, frames, book = rows[-1], self._frames, self.book
        copy = book.copies[book.leader]
        copy.chain.skip_to(frames.sequence[last])
        copy.good = frames.ts[last]
        book.ts, book.sequence, book.event = frames.ts[last], frames.sequence[last], frames.event[last]
        self.landed += rows
        self.spans[-1].frames += rows

    def down(self, conn: int, ts: int, loss: Loss) -> None:
        if copy := self.book.copies.get(conn):
            self._expire(conn, copy, ts, everything=True)
            copy.chain.lose()
        self.gaps += self.coverage.down(conn, ts, loss)
        if self.known and not self.coverage.live:
            self.spans[-1].end = ts

    def settle(self, ts: int, *, everything: bool) -> None:
        for conn, copy in self.book.copies.items():
            self._expire(conn, copy, ts, everything=everything)

    def held(self) -> Iterator[tuple[Chain, int]]:
        for copy in self.book.copies.values():
            yield from ((copy.chain, position) for position in range(len(copy.chain.early)))

    def _expire(self, conn: int, copy: BookCopy, ts: int, *, everything: bool = False) -> None:
        for update in copy.chain.stop_waiting(ts, everything=everything):
            if not self.coverage.live:
                loss = Loss(update.ts - 1, Reason.SEQUENCE_GAP, "no snapshot has come yet", copy.source)
                self.gaps += self.coverage.down(conn, update.ts, loss)
            self._land_unsound(conn, update)
        try:
            for update in copy.chain.skip_overdue(ts, everything=everything):
                self._apply(conn, copy, [update])
        except Broken as broken:
            self._break(conn, copy, ts, str(broken))

    def _snapshot(self, conn: int, copy: BookCopy, at: int) -> None:
        ts, sequence = self._frames.ts[at], self._frames.sequence[at]
        if not self._rule.fetches_snapshot:
            self._expire(conn, copy, ts, everything=True)
        if (following := copy.chain.take_snapshot(sequence, ts)) is not None:
            self._restart(conn, copy, at)
            for update in following:
                self._update(conn, copy, update)

    def _restart(self, conn: int, copy: BookCopy, at: int) -> None:
        frames, book = self._frames, self.book
        ts, sequence, event = frames.ts[at], frames.sequence[at], frames.event[at]
        copy.good = ts
        behind = conn != book.leader and not self._is_ahead(sequence, event)
        if behind and self.known and event > book.event + SECOND and sequence != book.sequence:
            # Later in time but lower in sequence: the venue restarted its count.
            for other in [other for other in self.coverage.live if other != conn]:
                self._break(other, book.copies[other], ts, "the venue's sequence restarted")
        elif behind and self.known:
            self.gaps += self.coverage.up(conn, ts)
            return
        elif behind and self._lags(conn, sequence, event):
            return  # the copy joins with its first update that is ahead
        self.gaps += self.coverage.up(conn, ts)
        if self.known:
            self.spans[-1].end = ts
        self.spans.append(KnownSpan(True))
        self._land(conn, Update(sequence, ts, at))

    def _lags(self, conn: int, sequence: int | None, event: int) -> bool:
        """A slower copy of a book that its leader left whole must not take it back in time."""
        book, gap = self.book, self.coverage.gap
        return (
            gap is not None
            and not self._rule.fetches_snapshot  # whose waiting updates bring it up to date at once
            and gap.reason in (Reason.DISCONNECT, Reason.STALL, Reason.NOT_RUNNING)
            and self._overlapped(book.leader, conn)
            and event < book.event
            and sequence != book.sequence
        )

    def _update(self, conn: int, copy: BookCopy, update: Update) -> None:
        chain = copy.chain
        try:
            self._apply(conn, copy, chain.take_update(update))
        except Broken as broken:
            was_held = any(held.item == update.item for held in chain.early)
            self._break(conn, copy, update.ts, str(broken))
            if not broken.stale and not was_held:
                self._land_unsound(conn, update)

    def _apply(self, conn: int, copy: BookCopy, updates: list[Update]) -> None:
        book = self.book
        for update in updates:
            event = self._frames.event[update.item]
            follows = update.previous is not None and update.previous == book.sequence != update.sequence
            if conn != book.leader and not follows and not self._is_ahead(update.sequence, event):
                if event > book.event + SECOND and book.event and update.sequence != book.sequence:
                    raise Broken("its sequence differs from the other connection's", stale=True)
            else:
                if not self.known:  # a copy that lagged has caught up, too late to vouch for the book
                    raise Broken("the connection that had the book closed")
                before = book.sequence
                ts = self._land(conn, update)
                if update.jumped and before is not None and update.sequence != before + 1:
                    detail = f"update {update.sequence} follows {before}"
                    self.gaps.append(EndedGap(ts, ts, Reason.SEQUENCE_JUMP, detail))
            copy.good = max(copy.good, update.ts)

    def _break(self, conn: int, copy: BookCopy, ts: int, detail: str) -> None:
        held = copy.chain.drop_waiting()
        self.down(conn, ts, Loss(copy.good or ts - 1, Reason.SEQUENCE_GAP, detail, copy.source))
        for update in held:
            self._land_unsound(conn, update)

    def _land_unsound(self, conn: int, update: Update) -> None:
        """Inside a gap an update is still what the venue said, so it lands; the gap says not to trust it."""
        book = self.book
        if not self.coverage.live and (
            conn == book.leader
            or not self._overlapped(book.leader, conn)
            or self._is_ahead(update.sequence, self._frames.event[update.item])
        ):
            self._land(conn, update)

    def _is_ahead(self, sequence: int | None, event: int) -> bool:
        book = self.book
        if sequence is None or book.sequence is None:
            return event > book.event or not book.ts
        # Higher but older: it is from before the venue started its count again.
        return sequence > book.sequence and not (self._rule.may_restart_count and 0 < event < book.event)

    def _land(self, conn: int, update: Update) -> int:
        book, ts = self.book, max(update.ts, self.book.ts + 1)
        if ts != self._frames.ts[update.item]:
            self.restamped[update.item] = ts
        book.leader, book.ts, book.sequence, book.event = (
            conn,
            ts,
            update.sequence,
            self._frames.event[update.item],
        )
        self.landed.append(update.item)
        if self.known:
            self.spans[-1].frames.append(update.item)
        else:
            self.unsound.append(update.item)
        return ts
