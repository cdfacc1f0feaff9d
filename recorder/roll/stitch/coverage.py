"""Which connections have a stream, and the gaps where none had.

A connection can be found dead long after it fell silent, so a loss is dated back to `since`, and only
the part of that time which no other connection covered becomes a gap.
"""

from typing import NamedTuple, TypeAlias

import msgspec

from recorder.base.streams import Reason

_REMEMBERED_SPANS = 32


class EndedGap(NamedTuple):
    start: int
    end: int
    reason: str
    detail: str


class BegunGap(NamedTuple):
    start: int
    known_at: int
    reason: str
    detail: str


GapNews: TypeAlias = EndedGap | BegunGap


class GapStart(NamedTuple):
    since: int
    reason: str
    detail: str
    source: str


class Coverage(msgspec.Struct):
    wanted: set[int] = set()
    live: dict[int, int] = {}  # connection: since when
    past: list[tuple[int, int]] = []  # spans covered by connections that have gone
    gap: GapStart | None = None

    def up(self, conn: int, ts: int) -> list[EndedGap]:
        self.live.setdefault(conn, ts)
        return self.end_gap(ts)

    def down(self, conn: int, ts: int, loss: GapStart, doubt_from: int | None = None) -> list[GapNews]:
        """`doubt_from` moves the start of a new gap back, over what may have been in flight."""
        began = self.live.pop(conn, None)
        if began is None:
            return [] if self.live else self._fail_again(ts, loss)
        since = min(max(loss.since, began), ts)
        self.past = [*self.past[1 - _REMEMBERED_SPANS :], (began, since)]
        gaps: list[GapNews] = []
        reached = since
        for start, end in sorted([*self.past, *((start, ts) for start in self.live.values())]):
            if start > reached:
                gaps.append(EndedGap(reached, start, loss.reason, loss.detail))
                self.past.append((reached, start))  # accounted for, so that it is not reported twice
            reached = max(reached, end)
        if not self.live:
            if reached == since and doubt_from is not None:
                reached = max(began, min(reached, doubt_from))
            gaps.append(self._begin_gap(loss._replace(since=reached), ts))
        return gaps

    def _begin_gap(self, loss: GapStart, ts: int) -> BegunGap:
        self.gap = loss
        return BegunGap(loss.since, ts, loss.reason, loss.detail)

    def _fail_again(self, ts: int, loss: GapStart) -> list[GapNews]:
        """A gap keeps its first reason, unless the recorder stops or starts or the venue refuses."""
        gap = self.gap
        if gap is None:
            return [self._begin_gap(loss._replace(since=min(loss.since, ts)), ts)]
        telling = (Reason.NOT_RUNNING, Reason.REJECTED)
        if gap.reason == loss.reason or not (loss.reason in telling or gap.reason == Reason.NOT_RUNNING):
            return []
        change = min(max(loss.since, gap.since), ts) if gap.reason == Reason.NOT_RUNNING else ts
        return [*self.end_gap(change), self._begin_gap(loss._replace(since=change), ts)]

    def end_gap(self, ts: int) -> list[EndedGap]:
        gap = self.gap
        self.gap = None
        return [] if gap is None else [EndedGap(gap.since, ts, gap.reason, gap.detail)]
