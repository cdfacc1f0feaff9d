"""Lets each trade through once, however often it is sent, and keeps twins that are really two."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import NamedTuple, TypeAlias

import msgspec

from recorder.base.times import MINUTE, SECOND

Key: TypeAlias = tuple[int, float, float, bool]  # time, price, size, is a buy
# The ids already published for a time span, inclusive.
Published: TypeAlias = Callable[[int, int], set[str]]

_AT_LEAST, _AT_MOST = 200, 20_000


class TradeIds(msgspec.Struct):
    """Recent trade ids. A trade no newer than `floor` may have been forgotten, so it is looked up."""

    recent: dict[str, int] = {}
    floor: int = 0

    def repeats(self, ids: list[str], times: list[int], now: int, published: Published) -> list[int]:
        """The positions of trades that were seen before."""
        recent, floor = self.recent, self.floor
        old: set[str] = set()
        if min(times) <= floor:
            doubtful = [ts for ts, each in zip(times, ids, strict=True) if ts <= floor and each not in recent]
            old = published(min(doubtful), max(doubtful)) if doubtful else old
        new = dict(zip(ids, times, strict=True))
        repeats = []
        if len(new) == len(ids) and recent.keys().isdisjoint(new) and old.isdisjoint(new):
            recent.update(new)
        else:
            for at, (each, ts) in enumerate(zip(ids, times, strict=True)):
                if each in recent or each in old:
                    repeats.append(at)
                else:
                    recent[each] = ts
        if len(recent) > 2 * _AT_LEAST:
            self._forget(now)
        return repeats

    def _forget(self, now: int) -> None:
        times = list(self.recent.values())
        count, cutoff = max(0, len(times) - _AT_MOST), times[-1] - 10 * SECOND
        while count < len(times) - _AT_LEAST and times[count] < cutoff:
            count += 1
        if count:
            # One trade dated far ahead must not send every later one to the archive.
            self.floor = max(self.floor, min(max(times[:count]), now + MINUTE))
            self.recent = dict(islice(self.recent.items(), count, None))


class _Sent(msgspec.Struct):
    """What one connection has sent."""

    counts: dict[Key, int] = {}
    window: list[Key] = []
    windows: int = 0

    def go_on_from(self, other: "_Sent", first: list[Key]) -> None:
        """Take over another connection's counts, so that twins it saw slide out are not forgotten."""
        if not _overlap(other.window, first) and (shared := _overlap(first, other.window)):
            # The other is ahead, so go back to before this window.
            self.counts = dict(Counter(other.counts) - Counter(first + other.window[shared:]))
        else:
            self.counts, self.window = dict(other.counts), other.window


class WindowResult(NamedTuple):
    new: list[int]  # positions in the frame
    is_first: bool  # the first window that this connection sent
    lost_since: int | None  # the window does not reach back to the one received at this time


class TradeCounts(msgspec.Struct):
    """Trades without ids. The nth equal trade on a connection is new if fewer than n have landed."""

    landed: dict[Key, int] = {}
    by_conn: dict[int, _Sent] = {}
    floor: int = 0
    last_window: int = 0
    latest: _Sent | None = None  # the sender of the last window, which a new connection goes on from
    rounded: list[Key] = []  # the last window that was not a connection's first

    def increment(self, conn: int, keys: Sequence[Key]) -> list[int]:
        """A frame of trades that this connection has not sent before."""
        seen = self.by_conn.get(conn) or self.by_conn.setdefault(conn, _Sent())
        # What is too old to compare is new if no other connection can have brought it.
        return list(self._count(seen, keys, 0, keep_old=len(self.by_conn) == 1))

    def window(self, conn: int, ts: int, keys: list[Key]) -> WindowResult:
        """A frame of the latest trades, oldest first, whether or not they were sent before."""
        seen = self.by_conn.setdefault(conn, _Sent())
        if seen.windows < 2:
            self._adopt_rounding(keys)
        if not seen.windows and self.latest:
            seen.go_on_from(self.latest, keys)
        overlap = _overlap(seen.window, keys)
        is_beyond = not overlap and _is_beyond(seen.window, keys)
        unseen = (is_beyond and len(self.by_conn) == 1) or not any(key in self.landed for key in keys)
        lost_since = self.last_window if seen.windows and unseen and keys[-1][0] >= self.floor else None
        if seen.window and not overlap and not is_beyond:
            seen.counts = {}
        new = list(self._count(seen, keys, overlap, keep_old=False))
        seen.window, seen.windows, self.last_window = keys, seen.windows + 1, ts
        self.latest, self.rounded = seen, keys if seen.windows > 1 else self.rounded
        return WindowResult(new, seen.windows == 1, lost_since)

    def _count(self, seen: _Sent, keys: Sequence[Key], start: int, *, keep_old: bool) -> Iterator[int]:
        counts, landed = seen.counts, self.landed
        for at in range(start, len(keys)):
            key = keys[at]
            if key[0] < self.floor:
                if keep_old:
                    yield at
                continue
            count = counts[key] = counts.get(key, 0) + 1
            if count > landed.get(key, 0):
                landed[key] = count
                yield at

    def _adopt_rounding(self, keys: list[Key]) -> None:
        """A connection's first window may have exact sizes, and later ones rounded sizes."""
        present = set(keys)
        gone: dict[tuple[int, float, bool], list[Key]] = {}
        for key in self.landed:
            if key not in present:
                gone.setdefault((key[0], key[1], key[3]), []).append(key)
        if not gone:
            return
        places, old_places = _places(keys), _places(self.rounded or keys)
        for key in dict.fromkeys(keys):
            alike = [
                old
                for old in gone.get((key[0], key[1], key[3]), ())
                if _rounds(old, key, places) or _rounds(key, old, old_places)
            ]
            if alike:
                self.landed[key] = max(self.landed.get(key, 0), sum(self.landed[old] for old in alike))

    def forget(self, is_open: Callable[[int], bool]) -> None:
        windows = [seen.window[0][0] for seen in self.by_conn.values() if seen.window]
        self.by_conn = {conn: seen for conn, seen in self.by_conn.items() if is_open(conn)}
        if len(self.landed) > 2 * _AT_LEAST:
            times = sorted(key[0] for key in self.landed)
            self.floor = max(self.floor, min(times[-_AT_LEAST], times[-_AT_LEAST // 2] - MINUTE, *windows))
            self.landed = {key: count for key, count in self.landed.items() if key[0] >= self.floor}
            for seen in self.by_conn.values():
                seen.counts = {key: count for key, count in seen.counts.items() if key[0] >= self.floor}


def _overlap(before: list[Key], now: list[Key]) -> int:
    """How many trades a window that grew or slid has kept; 0 if it did anything else.

    Lining windows up finds a twin even when the first of the two has slid out, which counting cannot.
    """
    if now[: len(before)] == before:
        return len(before)
    kept = _slid(before, now) if len(now) == len(before) else 0
    # Within one second, times do not show which end of a window is the newer, so the fit must be better.
    return kept if now[0][0] != now[-1][0] or kept > max(2, _slid(now, before)) else 0


def _slid(before: list[Key], now: list[Key]) -> int:
    for dropped in range(1, len(before)):
        if before[dropped] == now[0] and before[dropped:] == now[:-dropped]:
            return len(before) - dropped
    return 0


def _is_beyond(before: list[Key], now: list[Key]) -> bool:
    """Whether the window has slid past all that it held, so that an equal trade in it is a twin."""
    return (
        len(now) == len(before)
        and before[-1][0] <= now[0][0]
        and before[0][0] < now[-1][0]
        and before[-1] not in now
        and _places(before) == _places(now)
    )


def _rounds(exact: Key, rounded: Key, places: int) -> bool:
    """Whether the second size is the first one, rounded to that many places."""
    error = abs(Decimal(repr(exact[2])) - Decimal(repr(rounded[2])))
    return _places([rounded]) <= places < _places([exact]) and error.scaleb(places) * 2 <= 1


def _places(keys: list[Key]) -> int:
    """Of the sizes. One size says little, as its trailing zeros are lost; a window's longest says more."""
    exponents = (int(Decimal(repr(key[2])).normalize().as_tuple().exponent) for key in keys)
    return -min(0, *exponents)
