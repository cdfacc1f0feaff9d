"""Tells a stream that has gone mute from a market that is quiet.

A stream *owes* data if it opens with a snapshot, if the venue sends it at a fixed pace, or if the other
streams of its symbol show trades that it must reflect. Beyond that, it is judged by its own past.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from recorder.venues.protocol import Pace

_BUSY_INTERVAL = 2  # seconds between frames, on average
_BUSY_FRAMES = 20  # the evidence needed, with _BUSY_TICKS
_BUSY_TICKS = 3
_AVERAGED_TICKS = 20
_FADING = 0.9999  # of the longest silence, each time that one ends
_ALONE_PATIENCE = 10  # times `stall_after`, for one mute stream among others that flow
_MISSED_PERIODS = 3
# Several streams tell of one trade, and not at the same moment. Only signs this far apart are other trades.
_DISTINCT_SECONDS = 2
_ENOUGH_TRADES = 3
_STOPPED_SECONDS = 300


class Debt(Enum):
    """Why a stream owes data. The values are what the operator is told."""

    SNAPSHOT = "it is acknowledged, but no snapshot follows"
    PERIODIC = "nothing comes, though the venue sends it at a fixed pace"
    TRADING = "nothing comes, though other streams of its symbol show trades"


class Trading:
    """Signs that one symbol trades, from all of its streams."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=_ENOUGH_TRADES)

    def note(self, after: float) -> None:
        """There was a trade at some time after this one."""
        if not self._times or after >= self._times[-1] + _DISTINCT_SECONDS:
            self._times.append(after)

    def is_shown_after(self, time: float) -> bool:
        return len(self._times) == _ENOUGH_TRADES and self._times[0] > time

    def has_stopped(self, now: float) -> bool:
        return not self._times or now - self._times[-1] > _STOPPED_SECONDS


@dataclass(slots=True)
class Activity:
    """Outlives connections, so that a false alarm teaches patience."""

    trading: Trading
    frames: int = 0
    silent: float = 0  # seconds since the last frame
    heard: int = 0  # the tick before the one that saw the last frame, in journal time
    _counted: int = 0  # frames, at the last tick
    _ticks: int = 0  # that saw a frame
    _interval: float = 0  # between those ticks, on average
    _longest: float = 0
    _owed_from: float | None = None  # when trades were found that it has not reflected
    _price: bytes = b""  # the last price in its latest sample
    _price_at: float = 0

    def tick(self, elapsed: float, previous_tick: int) -> float:
        """Returns `silent`. It runs twice a second for every stream, and so calls nothing."""
        silent = self.silent = self.silent + elapsed
        if self.frames == self._counted:
            return silent
        ticks = self._ticks = self._ticks + 1
        self._interval += (silent - self._interval) / (ticks if ticks < _AVERAGED_TICKS else _AVERAGED_TICKS)
        self._longest = silent if silent > self._longest else self._longest * _FADING
        self._counted = self.frames
        self.heard = previous_tick
        self.silent = 0
        return 0

    def note_price(self, price: bytes, at: float) -> None:
        """A last price that differs from the one before shows a trade in between."""
        if self._price and price != self._price:
            self.trading.note(self._price_at)
        self._price = price
        self._price_at = at

    def overdue_debt(self, pace: Pace, patience: float, now: float) -> Debt | None:
        if self.silent <= patience:
            return None
        if pace.every is not None and self.silent > _MISSED_PERIODS * pace.every:
            return Debt.PERIODIC
        silent_since = now - self.silent
        if pace.after_trade is None or not self.trading.is_shown_after(silent_since):
            return None
        if self._owed_from is None or self._owed_from < silent_since:
            self._owed_from = now
        return Debt.TRADING if now - self._owed_from >= pace.after_trade else None

    def excuse(self) -> None:
        """Accept the present silence as something that this stream does."""
        self._longest = max(self._longest * _FADING, self.silent)
        self.silent = 0

    @property
    def is_busy(self) -> bool:
        return self.frames >= _BUSY_FRAMES and self._ticks >= _BUSY_TICKS and self._interval <= _BUSY_INTERVAL

    def is_overdue(self, least: float) -> bool:
        return self.silent > max(least, 3 * self._longest)

    def is_mute_alone(self, patience: float) -> bool:
        """Whether it was busy, and has been silent for too long even though other streams may flow."""
        return self.is_busy and self.is_overdue(_ALONE_PATIENCE * patience)


def mute_streams(activities: Iterable[Activity], least: float) -> list[Activity]:
    """The busy streams, if every one of them is overdue."""
    busy = []
    for activity in activities:
        if activity.is_busy:
            if not activity.is_overdue(least):
                return []
            busy.append(activity)
    return busy
