"""Lets each trade without an id through once, however often it is sent, and keeps twins that are two."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

import msgspec

from recorder.base.times import MINUTE
from recorder.roll.stitch.recent_trades import AT_LEAST


class TradeKey(NamedTuple):
    time: int
    price: float
    size: float
    is_buy: bool


class _Sent(msgspec.Struct):
    """What one connection has sent."""

    counts: dict[TradeKey, int] = {}
    window: list[TradeKey] = []
    windows: int = 0

    def go_on_from(self, other: "_Sent", first: list[TradeKey]) -> None:
        """Take over another connection's counts, so that twins it saw slide out are not forgotten."""
        if not _overlap(other.window, first) and (shared := _overlap(first, other.window)):
            # The other is ahead, so go back to before this window.
            self.counts = dict(Counter(other.counts) - Counter(first + other.window[shared:]))
        else:
            self.counts = dict(other.counts)
            self.window = other.window


class WindowResult(NamedTuple):
    new: list[int]  # positions in the frame
    is_first: bool  # the first window that this connection sent
    lost_since: int | None  # the window does not reach back to the one received at this time


class TradeCounts(msgspec.Struct):
    """Trades without ids. The nth equal trade on a connection is new if fewer than n have landed."""

    landed: dict[TradeKey, int] = {}
    by_conn: dict[int, _Sent] = {}
    floor: int = 0
    last_window: int = 0
    latest: _Sent | None = None  # the sender of the last window, which a new connection goes on from
    rounded: list[TradeKey] = []  # the last window that was not a connection's first

    def increment(self, conn: int, keys: Sequence[TradeKey]) -> list[int]:
        """A frame of trades that this connection has not sent before."""
        seen = self.by_conn.get(conn) or self.by_conn.setdefault(conn, _Sent())
        # What is too old to compare is new if no other connection can have brought it.
        return list(self._count(seen, keys, 0, keep_old=len(self.by_conn) == 1))

    def window(self, conn: int, ts: int, keys: list[TradeKey]) -> WindowResult:
        """A frame of the latest trades, oldest first, whether or not they were sent before."""
        seen = self.by_conn.setdefault(conn, _Sent())
        if seen.windows < 2:
            self._adopt_rounding(keys)
        if not seen.windows and self.latest:
            seen.go_on_from(self.latest, keys)
        overlap = _overlap(seen.window, keys)
        is_beyond = not overlap and _is_beyond(seen.window, keys)
        unseen = (is_beyond and len(self.by_conn) == 1) or not any(key in self.landed for key in keys)
        lost_since = self.last_window if seen.windows and unseen and keys[-1].time >= self.floor else None
        if seen.window and not overlap and not is_beyond:
            seen.counts = {}
        new = list(self._count(seen, keys, overlap, keep_old=False))
        seen.window = keys
        seen.windows += 1
        self.last_window = ts
        self.latest = seen
        if seen.windows > 1:
            self.rounded = keys
        return WindowResult(new, seen.windows == 1, lost_since)

    def _count(self, seen: _Sent, keys: Sequence[TradeKey], start: int, *, keep_old: bool) -> Iterator[int]:
        counts = seen.counts
        landed = self.landed
        for at in range(start, len(keys)):
            key = keys[at]
            if key.time < self.floor:
                if keep_old:
                    yield at
                continue
            count = counts[key] = counts.get(key, 0) + 1
            if count > landed.get(key, 0):
                landed[key] = count
                yield at

    def _adopt_rounding(self, keys: list[TradeKey]) -> None:
        """A connection's first window may have exact sizes, and later ones rounded sizes."""
        present = set(keys)
        gone: dict[tuple[int, float, bool], list[TradeKey]] = {}
        for key in self.landed:
            if key not in present:
                gone.setdefault((key.time, key.price, key.is_buy), []).append(key)
        if not gone:
            return
        places = _places(keys)
        old_places = _places(self.rounded or keys)
        for key in dict.fromkeys(keys):
            alike = [
                old
                for old in gone.get((key.time, key.price, key.is_buy), ())
                if _rounds(old, key, places) or _rounds(key, old, old_places)
            ]
            if alike:
                self.landed[key] = max(self.landed.get(key, 0), sum(self.landed[old] for old in alike))

    def forget(self, is_open: Callable[[int], bool]) -> None:
        windows = [seen.window[0].time for seen in self.by_conn.values() if seen.window]
        self.by_conn = {conn: seen for conn, seen in self.by_conn.items() if is_open(conn)}
        if len(self.landed) > 2 * AT_LEAST:
            times = sorted(key.time for key in self.landed)
            self.floor = max(self.floor, min(times[-AT_LEAST], times[-AT_LEAST // 2] - MINUTE, *windows))
            self.landed = {key: count for key, count in self.landed.items() if key.time >= self.floor}
            for seen in self.by_conn.values():
                seen.counts = {key: count for key, count in seen.counts.items() if key.time >= self.floor}


def _overlap(before: list[TradeKey], now: list[TradeKey]) -> int:
    """How many trades a window that grew or slid has kept; 0 if it did anything else.

    Lining windows up finds a twin even when the first of the two has slid out, which counting cannot.
    """
    if now[: len(before)] == before:
        return len(before)
    kept = _slid(before, now) if len(now) == len(before) else 0
    # Within one second, times do not show which end of a window is the newer, so the fit must be better.
    return kept if now[0].time != now[-1].time or kept > max(2, _slid(now, before)) else 0


def _slid(before: list[TradeKey], now: list[TradeKey]) -> int:
    for dropped in range(1, len(before)):
        if before[dropped] == now[0] and before[dropped:] == now[:-dropped]:
            return len(before) - dropped
    return 0


def _is_beyond(before: list[TradeKey], now: list[TradeKey]) -> bool:
    """Whether the window has slid past all that it held, so that an equal trade in it is a twin."""
    return (
        len(now) == len(before)
        and before[-1].time <= now[0].time
        and before[0].time < now[-1].time
        and before[-1] not in now
        and _places(before) == _places(now)
    )


def _rounds(exact: TradeKey, rounded: TradeKey, places: int) -> bool:
    """Whether the second size is the first one, rounded to that many places."""
    error = abs(Decimal(repr(exact.size)) - Decimal(repr(rounded.size)))
    return _places([rounded]) <= places < _places([exact]) and error.scaleb(places) * 2 <= 1


def _places(keys: list[TradeKey]) -> int:
    """The most decimal places among the sizes. One size alone says little, as its trailing zeros are lost."""
    exponents = (int(Decimal(repr(key.size)).normalize().as_tuple().exponent) for key in keys)
    return -min(0, *exponents)
