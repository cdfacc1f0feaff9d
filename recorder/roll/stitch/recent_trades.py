"""Remembers a series' latest trades by id, so that each lands once however often it is sent."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import msgspec

from recorder.base.times import MINUTE, SECOND
from recorder.roll.stitch.copies import is_copy

AT_LEAST = 200  # trades are always remembered
_AT_MOST = 20_000
_RECENT = 10 * SECOND


class Arrivals(NamedTuple):
    """Trades of one series, in order of arrival. Each list has an entry for each."""

    ids: list[str]
    times: list[int]
    contents: list[int]
    is_fetched: list[bool]


class Verdicts(NamedTuple):
    """Places among the arrivals."""

    repeats: list[int]
    reuses: list[int]  # the first of each run of new trades that have the id of a recent one


class _Displaced(NamedTuple):
    id: str
    time: int
    content: int | None


class TradeIds(msgspec.Struct):
    """A trade no newer than `floor` may have been forgotten, so it has to be looked up in the archive."""

    recent: dict[str, int] = {}  # each id's time, oldest arrival first
    floor: int = 0
    contents: dict[str, int] = {}  # and its content; checkpoints of older versions lack them
    displaced: list[_Displaced] = []  # trades whose id a later one has taken
    is_reusing: bool = False  # the last new trade took the id of another

    def admit(self, arrivals: Arrivals) -> Verdicts:
        verdicts = Verdicts([], [])
        new = dict(zip(arrivals.ids, arrivals.times, strict=True))
        if len(new) == len(arrivals.ids) and not self.displaced and self.recent.keys().isdisjoint(new):
            self.recent.update(new)
            self.contents.update(zip(arrivals.ids, arrivals.contents, strict=True))
            self.is_reusing = False
            return verdicts
        for at, (trade_id, time, content, is_fetched) in enumerate(zip(*arrivals, strict=True)):
            if self._has(trade_id, time, content, is_fetched):
                verdicts.repeats.append(at)
                continue
            is_reuse = trade_id in self.recent and self._displace(trade_id)
            if is_reuse and not self.is_reusing:
                verdicts.reuses.append(at)
            self.is_reusing = is_reuse
            self.recent[trade_id] = time
            self.contents[trade_id] = content
        return verdicts

    def _has(self, trade_id: str, time: int, content: int, is_fetched: bool) -> bool:
        known = self.recent.get(trade_id)
        if known is not None and is_copy(
            time - known, self.contents.get(trade_id, content) == content, is_fetched
        ):
            return True
        return bool(self.displaced) and any(
            old.id == trade_id and is_copy(time - old.time, old.content in (None, content), is_fetched)
            for old in self.displaced
        )

    def _displace(self, trade_id: str) -> bool:
        """Make room for another trade with this id. Returns whether the old one was among the very latest.

        Only those are sure to be remembered wherever a batch ends, so only they may lead to a note.
        """
        is_latest = trade_id in islice(reversed(self.recent), AT_LEAST)
        self.displaced.append(
            _Displaced(trade_id, self.recent.pop(trade_id), self.contents.pop(trade_id, None))
        )
        if len(self.displaced) > AT_LEAST:
            self.floor = max(self.floor, self.displaced.pop(0).time)
        return is_latest

    def forget_old(self, now: int) -> None:
        if len(self.recent) <= 2 * AT_LEAST:
            return
        cutoff = next(reversed(self.recent.values())) - _RECENT
        too_many = len(self.recent) - _AT_MOST
        old_ids: list[str] = []
        for trade_id, time in islice(self.recent.items(), len(self.recent) - AT_LEAST):
            if time >= cutoff and len(old_ids) >= too_many:
                break
            old_ids.append(trade_id)
        if not old_ids:
            return
        # One trade dated far ahead must not send every later one to the archive.
        newest_old = max(map(self.recent.__getitem__, old_ids))
        self.floor = max(self.floor, min(newest_old, now + MINUTE))
        self._drop(old_ids)
        self.displaced = [old for old in self.displaced if old.time > self.floor]

    def forget(self, ids: set[str]) -> None:
        self._drop(ids & self.recent.keys())
        self.displaced = [old for old in self.displaced if old.id not in ids]

    def _drop(self, ids: Iterable[str]) -> None:
        for trade_id in ids:
            del self.recent[trade_id]
            self.contents.pop(trade_id, None)

    def include(self, other: "TradeIds") -> None:
        """A trade that either has seen is no news."""
        self.recent = other.recent | self.recent
        self.contents = other.contents | self.contents
        self.displaced = other.displaced + self.displaced
        self.floor = max(other.floor, self.floor)
