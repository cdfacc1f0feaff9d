"""Times and durations as people type them. Inside the program both are integer nanoseconds, UTC."""

import numbers
import re
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import TypeAlias

from recorder.base.errors import UsageError

MILLISECOND = 10**6
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
FOREVER = 2**63 - 1

TimeLike: TypeAlias = str | int | float | datetime | date

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {
    spelling: length
    for length, spellings in {
        MILLISECOND: "ms",
        SECOND: "s sec secs second seconds",
        MINUTE: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "w week weeks",
    }.items()
    for spelling in spellings.split()
}
_PART = re.compile(r"(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*")
_NUMBER = re.compile(r"\d+(\.\d+)?")
_CALENDAR = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
    r"(?:(?:t|\s+)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?"
)
_EXAMPLES = "write it like 2026-12-20, '2026-12-20 12:00:00.5', 2026-12-20T20:00+08:00, 1797768000 or -1h"


def parse_duration(value: str | float | timedelta) -> int:
    """`90s`, `1h30m`, `5 min`; a bare number is seconds."""
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1) * 1000
    text = str(value).strip().lower()
    if _NUMBER.fullmatch(text):
        return int(Decimal(text) * SECOND)
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in _UNITS for _, unit in parts):
        raise UsageError(f"{value!r} is not a duration; write it like 500ms, 30s, 5m, 1h30m or 7d")
    return sum(int(Decimal(amount) * _UNITS[unit]) for amount, unit in parts)


def parse_time(value: TimeLike) -> int:
    """Nanoseconds since the epoch. A time without a zone is UTC."""
    if isinstance(value, datetime):
        if value != value:  # pandas.NaT
            raise UsageError(f"NaT is not a time; {_EXAMPLES}")
        aware = value if value.tzinfo else value.replace(tzinfo=UTC)
        whole = (aware.replace(microsecond=0) - _EPOCH) // timedelta(seconds=1)
        return whole * SECOND + value.microsecond * 1000 + int(getattr(value, "nanosecond", 0))
    if isinstance(value, date):
        return (value - _EPOCH.date()).days * DAY
    text = (str(int(value)) if isinstance(value, numbers.Integral) else str(value)).strip().lower()
    now = time.time_ns()
    named = {"now": now, "today": now - now % DAY, "yesterday": now - now % DAY - DAY}
    if text in named:
        return named[text]
    if _NUMBER.fullmatch(text):
        return _from_epoch(text)
    if text.startswith("-") and text[-1].isalpha():
        return now - parse_duration(text[1:])
    if match := _CALENDAR.fullmatch(text):
        return _from_calendar(match, value)
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text):
        raise UsageError(f"{value!r} is ambiguous: day or month could come first; write it as YYYY-MM-DD")
    if re.fullmatch(r"\d\d?:\d\d[\d:.]*", text):
        raise UsageError(f"{value!r} is ambiguous: it has no date; {_EXAMPLES}")
    if (zone := re.fullmatch(r"(.*\d)\s*([a-z]{3,5})", text)) and _CALENDAR.fullmatch(zone[1]):
        raise UsageError(
            f"{value!r} is ambiguous: zone names such as {zone[2].upper()} mean different things in "
            "different places; give an offset such as +08:00"
        )
    raise UsageError(f"{value!r} is not a time; {_EXAMPLES}")


def _from_epoch(text: str) -> int:
    number = Decimal(text)
    if number == 0:
        return 0
    for unit in (SECOND, MILLISECOND, 1000, 1):
        if 10**18 <= number * unit < 5 * 10**18:  # 2001 to 2128: no two units overlap
            return int(number * unit)
    raise UsageError(
        f"{text!r} is ambiguous: it is no recent epoch time in s, ms, µs or ns (10, 13, 16 or 19 digits); "
        "write a date as YYYY-MM-DD"
    )


def _from_calendar(match: re.Match[str], value: object) -> int:
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    fraction, sign, zone_hours, zone_minutes = match.groups()[6:]
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError as error:
        raise UsageError(f"{value!r} is not a time: {error}") from None
    offset = int(zone_hours or 0) * HOUR + int(zone_minutes or 0) * MINUTE
    if offset > 14 * HOUR or (sign and match[4] is None):
        raise UsageError(f"{value!r} is ambiguous: an offset follows a time of day and is at most 14:00")
    result = parse_time(moment) + int((fraction or "").ljust(9, "0")) + (offset if sign == "-" else -offset)
    return max(0, min(result, FOREVER))


def day_of(ts: int) -> str:
    return (_EPOCH + timedelta(days=ts // DAY)).date().isoformat()


def day_start(day: str) -> int:
    return parse_time(date.fromisoformat(day))


def show_time(ts: int) -> str:
    return (_EPOCH + timedelta(microseconds=ts // 1000)).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3]


def show_duration(length: float) -> str:
    for unit, size in (("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND)):
        if abs(length) >= size:
            return f"{length / size:.1f}{unit}"
    return f"{length / MILLISECOND:.0f}ms"
