"""Candles: made from a market's trades once it is open, and from a formula for all earlier time."""

import math
import zlib
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime

MINUTE = 60_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_UNITS = {"s": 1000, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY, "M": 0}
_FIRST_MONDAY = 4 * DAY


@dataclass(frozen=True, slots=True)
class Interval:
    length: int  # ms; 0 is a calendar month
    zone: int  # ms east of UTC at which its days begin

    @classmethod
    def of(cls, text: str, utc_offset: int = 0) -> "Interval":
        """From `5m`, `4h`, `1d`, `1w` or `1M`, and the zone's offset in hours."""
        return cls(int(text[:-1]) * _UNITS[text[-1]], utc_offset * HOUR)

    def span(self, ms: int) -> tuple[int, int]:
        """The start and the end of the period that holds `ms`."""
        if self.length:
            origin = _FIRST_MONDAY if self.length == _UNITS["w"] else 0
            start = ms - (ms + self.zone - origin) % self.length
            return start, start + self.length
        day = datetime.fromtimestamp((ms + self.zone) // 1000, UTC)
        first = datetime(day.year, day.month, 1, tzinfo=UTC)
        following = datetime(day.year + day.month // 12, day.month % 12 + 1, 1, tzinfo=UTC)
        return int(first.timestamp()) * 1000 - self.zone, int(following.timestamp()) * 1000 - self.zone


@dataclass(slots=True)
class Bar:
    """Times in ms, prices in ticks, volume in lots, turnover in ticks times lots."""

    start: int
    end: int
    open: int
    high: int
    low: int
    close: int
    volume: int = 0
    turnover: int = 0
    count: int = 0

    def absorb(self, later: "Bar") -> None:
        if not self.count:
            self.open = later.open
            self.high = later.high
            self.low = later.low
        self.high = max(self.high, later.high)
        self.low = min(self.low, later.low)
        self.close = later.close
        self.volume += later.volume
        self.turnover += later.turnover
        self.count += later.count


class Candles:
    def __init__(self, seed: str, anchor: int, lot: int, opened_ms: int) -> None:
        self._salt = zlib.crc32(seed.encode())
        self._anchor = anchor
        self._lot = lot
        self._opened_ms = opened_ms
        self._minutes: list[Bar] = []
        self._forming: dict[Interval, Bar] = {}
        # What tickers report: an invented day before the opening, and every trade since.
        self.day = self._invent(opened_ms - DAY, opened_ms)
        self.day.absorb(Bar(opened_ms, opened_ms, anchor, anchor, anchor, anchor))

    def add(self, ms: int, price: int, lots: int) -> None:
        start = ms - ms % MINUTE
        trade = Bar(start, start + MINUTE, price, price, price, price, lots, price * lots, 1)
        self.day.absorb(trade)
        for bar in self._forming.values():
            if bar.start <= ms < bar.end:
                bar.absorb(trade)
        if self._minutes and self._minutes[-1].start == start:
            self._minutes[-1].absorb(trade)
        else:
            self._minutes.append(trade)

    def forget_before(self, ms: int) -> None:
        self._minutes = [bar for bar in self._minutes if bar.end > ms]

    def forming(self, interval: Interval, now_ms: int) -> Bar:
        bar = self._forming.get(interval)
        if bar is None or now_ms >= bar.end:
            bar = self._forming[interval] = self._bar(*interval.span(now_ms))
        return bar

    def between(self, interval: Interval, first_ms: int, last_ms: int, limit: int) -> list[Bar]:
        """The newest `limit` bars that start within the inclusive range, oldest first."""
        bars: list[Bar] = []
        while len(bars) < limit and last_ms >= max(first_ms, 0):
            start, end = interval.span(last_ms)
            if start >= first_ms:
                bars.append(self._bar(start, end))
            last_ms = start - 1
        return bars[::-1]

    def _bar(self, start: int, end: int) -> Bar:
        if end <= self._opened_ms:
            return self._invent(start, end)
        first, last = (bisect_left(self._minutes, ms, key=lambda bar: bar.start) for ms in (start, end))
        flat = self._minutes[first - 1].close if first else self._anchor
        bar = Bar(start, end, flat, flat, flat, flat)
        for minute in self._minutes[first:last]:
            bar.absorb(minute)
        return bar

    def _past_price(self, ms: int) -> int:
        phase = ms / MINUTE + self._salt % 10_000
        swing = 0.006 * math.sin(phase / 700) + 0.002 * math.sin(phase / 37) + 0.0004 * math.sin(phase / 1.7)
        return round(self._anchor * (1 + swing))

    def _invent(self, start: int, end: int) -> Bar:
        noise = zlib.crc32(b"%d %d" % (start, end), self._salt)
        first = self._past_price(start)
        last = self._past_price(end)
        minutes = (end - start) // MINUTE
        wick = int(self._anchor * 0.0002 * math.sqrt(minutes))
        high = max(first, last) + wick * (noise % 101) // 100
        low = min(first, last) - wick * (noise % 103) // 100
        count = minutes * (20 + noise % 60)
        volume = count * self._lot + noise % self._lot
        return Bar(start, end, first, high, low, last, volume, volume * (first + last) // 2, count)
