"""One incremental book, assembled from the connections (lanes) that carry it.

Each lane has its own chain. A frame from an intact lane lands if it is ahead of what has landed, which
is enough: that lane's earlier frames are then all accounted for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from recorder.base.streams import Reason
from recorder.base.times import SECOND
from recorder.roll.stitch.coverage import Cover, Hole, Loss
from recorder.venues.chain import Broken, Chain, ChainRule, Link


class Lane(msgspec.Struct):
    chain: Chain
    source: str
    good: int = 0  # when its last sound frame came


class Book(msgspec.Struct):
    lanes: dict[int, Lane] = {}
    leader: int = 0  # the lane of the frame that landed last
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
class Spell:
    """Frames that landed while the book was known."""

    from_snapshot: bool
    frames: list[int] = field(default_factory=list)
    end: int | None = None


class Walk:
    """Takes one book through a batch."""

    def __init__(
        self,
        book: Book,
        cover: Cover,
        rule: ChainRule,
        frames: Headers,
        overlapped: Callable[[int, int], bool],
    ) -> None:
        self.book, self.cover, self._rule, self._frames = book, cover, rule, frames
        self._overlapped = overlapped
        self.landed: list[int] = []
        self.unsound: list[int] = []  # those of them that fall in a gap
        self.restamped: dict[int, int] = {}
        self.holes: list[Hole] = []
        self.spells = [Spell(False)] if book.levels is not None else []

    @property
    def known(self) -> bool:
        return bool(self.spells) and self.spells[-1].end is None

    def frames(self, span: list[int], lane_of: Callable[[int], Lane]) -> None:
        frames, lanes = self._frames, self.book.lanes
        for at in span:
            conn = frames.conn[at]
            lane = lanes.get(conn) or lanes.setdefault(conn, lane_of(conn))
            if lane.chain.early:
                self._expire(conn, lane, frames.ts[at])
            if frames.is_snapshot[at]:
                self._snapshot(conn, lane, at)
            else:
                self._update(conn, lane, at)

    def smooth(self, span: list[int]) -> None:
        """Updates known to continue the leader's chain."""
        last, frames, book = span[-1], self._frames, self.book
        lane = book.lanes[book.leader]
        lane.chain.sequence, lane.chain.fresh, lane.good = frames.sequence[last], False, frames.ts[last]
        book.ts, book.sequence, book.event = frames.ts[last], frames.sequence[last], frames.event[last]
        self.landed += span
        self.spells[-1].frames += span

    def down(self, conn: int, ts: int, loss: Loss) -> None:
        if lane := self.book.lanes.get(conn):
            self._expire(conn, lane, ts, everything=True)
            lane.chain.intact = False
        self.holes += self.cover.down(conn, ts, loss)
        if self.known and not self.cover.live:
            self.spells[-1].end = ts

    def settle(self, ts: int, *, everything: bool) -> None:
        for conn, lane in self.book.lanes.items():
            self._expire(conn, lane, ts, everything=everything)

    def held(self) -> Iterator[tuple[Chain, int]]:
        for lane in self.book.lanes.values():
            yield from ((lane.chain, position) for position in range(len(lane.chain.early)))

    def _expire(self, conn: int, lane: Lane, ts: int, *, everything: bool = False) -> None:
        try:
            while lane.chain.early and (everything or lane.chain.is_overdue(ts)):
                self._apply(conn, lane, lane.chain.give_up())
        except Broken as broken:
            self._break(conn, lane, ts, str(broken))

    def _snapshot(self, conn: int, lane: Lane, at: int) -> None:
        frames, book = self._frames, self.book
        ts, sequence, event = frames.ts[at], frames.sequence[at], frames.event[at]
        self._expire(conn, lane, ts, everything=True)
        lane.chain.snapshot(sequence)
        lane.good = ts
        behind = conn != book.leader and not self._is_ahead(sequence, event)
        if behind and self.known and event > book.event + SECOND and sequence != book.sequence:
            # Later in time but lower in sequence: the venue restarted its count.
            for other in [other for other in self.cover.live if other != conn]:
                self._break(other, book.lanes[other], ts, "the venue's sequence restarted")
        elif behind and self.known:
            self.holes += self.cover.up(conn, ts)
            return
        elif behind and self._lags(conn, sequence, event):
            return  # the lane joins with its first update that is ahead
        self.holes += self.cover.up(conn, ts)
        if self.known:
            self.spells[-1].end = ts
        self.spells.append(Spell(True))
        self._land(conn, Link(sequence, ts, at))

    def _lags(self, conn: int, sequence: int | None, event: int) -> bool:
        """A slower copy of a book that its leader left whole must not take it back in time."""
        book, gap = self.book, self.cover.gap
        return (
            gap is not None
            and gap.reason in (Reason.DISCONNECT, Reason.STALL, Reason.NOT_RUNNING)
            and self._overlapped(book.leader, conn)
            and event < book.event
            and sequence != book.sequence
        )

    def _update(self, conn: int, lane: Lane, at: int) -> None:
        frames, chain = self._frames, lane.chain
        link = Link(frames.sequence[at], frames.ts[at], at)
        try:
            if self._rule is ChainRule.COUNTED:
                self._apply(conn, lane, chain.counted(link))
            else:
                chain.linked(link.sequence, frames.previous[at])
                self._apply(conn, lane, [link])
        except Broken as broken:
            was_held = any(held.item == at for held in chain.early)
            self._break(conn, lane, link.ts, str(broken))
            if not broken.stale and not was_held:
                self._land_unsound(conn, link)

    def _apply(self, conn: int, lane: Lane, links: list[Link]) -> None:
        book = self.book
        for link in links:
            event = self._frames.event[link.item]
            if conn != book.leader and not self._is_ahead(link.sequence, event):
                if event > book.event + SECOND and book.event:
                    raise Broken("its sequence differs from the other connection's", stale=True)
            else:
                if not self.known:  # a lane that lagged has caught up, too late to vouch for the book
                    raise Broken("the connection that had the book closed")
                before = book.sequence
                ts = self._land(conn, link)
                if link.jumped and before is not None and link.sequence != before + 1:
                    detail = f"update {link.sequence} follows {before}"
                    self.holes.append(Hole(ts, ts, Reason.SEQUENCE_JUMP, detail))
            lane.good = max(lane.good, link.ts)

    def _break(self, conn: int, lane: Lane, ts: int, detail: str) -> None:
        held, lane.chain.early = lane.chain.early, []
        self.down(conn, ts, Loss(lane.good or ts - 1, Reason.SEQUENCE_GAP, detail, lane.source))
        for link in held:
            self._land_unsound(conn, link)

    def _land_unsound(self, conn: int, link: Link) -> None:
        """Inside a gap an update is still what the venue said, so it lands; the gap says not to trust it."""
        book = self.book
        if not self.cover.live and (
            conn == book.leader
            or not self._overlapped(book.leader, conn)
            or self._is_ahead(link.sequence, self._frames.event[link.item])
        ):
            self._land(conn, link)

    def _is_ahead(self, sequence: int | None, event: int) -> bool:
        book = self.book
        if sequence is None or book.sequence is None:
            return event > book.event or not book.ts
        return sequence > book.sequence

    def _land(self, conn: int, link: Link) -> int:
        book, ts = self.book, max(link.ts, self.book.ts + 1)
        if ts != self._frames.ts[link.item]:
            self.restamped[link.item] = ts
        book.leader, book.ts, book.sequence, book.event = (
            conn,
            ts,
            link.sequence,
            self._frames.event[link.item],
        )
        self.landed.append(link.item)
        if self.known:
            self.spells[-1].frames.append(link.item)
        else:
            self.unsound.append(link.item)
        return ts
