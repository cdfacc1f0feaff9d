"""Times and durations as people type them. Inside the program both are integer nanoseconds, UTC."""

import numbers
import re
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias, Union

from recorder.base.errors import UsageError, choose

if TYPE_CHECKING:
    import numpy as np

MILLISECOND = 10**6
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
FOREVER = 2**63 - 1

TimeLike: TypeAlias = Union[str, int, float, datetime, date, "np.datetime64"]
DurationLike: TypeAlias = Union[str, float, timedelta, "np.timedelta64"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTH = "mo mon month months"
_YEAR = "y yr yrs year years"
_UNITS = {
    spelling: length
    for length, spellings in {
        1: "ns nanosecond nanoseconds",
        1000: "us \u00b5s \u03bcs microsecond microseconds",
        MILLISECOND: "ms millisecond milliseconds",
        SECOND: "s sec secs second seconds",
        MINUTE: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "w week weeks",
        30 * DAY: _MONTH,
        365 * DAY: _YEAR,
    }.items()
    for spelling in spellings.split()
}
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_PART = re.compile(r"(\d+(?:\.\d+)?|\.\d+)\s*([^\W\d_]+)\s*")
_NUMBER = re.compile(r"\d+(\.\d+)?(e[+-]?\d\d?)?")
_CALENDAR = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
    r"(?:(?:t|,?\s+)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(?:([ap])\.?m\b\.?)?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?"
    r"\s*\[?([a-z_]+(?:/[\w+-]+)+)?\]?"
)
_RELATIVE = re.compile(r"(?i)(now|today|yesterday|(?=-))\s*(?:([+-])(.*[^\W\d_]))?")
_COMPACT = re.compile(r"(20\d\d)([01]\d)([0-3]\d)(?:[t ](\d\d)(\d\d)?(\d\d)?)?(?![\d:])")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_WITH_NAME = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?{start},?[ -]+(?P<year>\d{{4}})\b")
    for start in (rf"{_DAY}[ -]+{_NAME}", rf"{_NAME}[ -]+{_DAY}", _NAME)
]
_EXAMPLES = "write it like 2026-12-20, '2026-12-20 12:00:00.5', 2026-12-20T20:00+08:00, 1797768000 or -1h"


def parse_duration(value: DurationLike) -> int:
    """`90s`, `1h30m`, `5 min`; a bare number is seconds. Case is ignored. `1mo` is 30 days, and `1y` 365."""
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1) * 1000 + int(getattr(value, "nanoseconds", 0))
    text = str(value).strip().lower()
    if _NUMBER.fullmatch(text):
        return int(Decimal(text) * SECOND)
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in _UNITS for _, unit in parts):
        raise UsageError(f"{value!r} is not a duration; write it like 500ms, 30s, 5m, 1h30m or 7d")
    return sum(int(Decimal(amount) * _UNITS[unit]) for amount, unit in parts)


def whole_months(value: DurationLike) -> int:
    """How many months `3mo` or `1y` is, or `1M` as candles are named; 0 for any other duration."""
    match = re.fullmatch(r"(\d+)\s*([a-zA-Z]+)", str(value).strip())
    if match is None:
        return 0
    if match[2] == "M" or match[2].lower() in _MONTH.split():
        return int(match[1])
    return 12 * int(match[1]) if match[2].lower() in _YEAR.split() else 0


def parse_interval(value: DurationLike) -> int:
    """As `parse_duration`, where candles' names may be expected: `1m` is a minute, and `1M` a month."""
    return parse_duration(re.sub(r"^\s*(\d+)\s*M\s*$", r"\1mo", value) if isinstance(value, str) else value)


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
    typed = (str(int(value)) if isinstance(value, numbers.Integral) else str(value)).strip()
    if relative := _RELATIVE.fullmatch(typed):
        return _from_now(*relative.groups())
    text = _with_iso_date(typed.lower())
    if _NUMBER.fullmatch(text):
        return _from_epoch(text)
    if match := _CALENDAR.fullmatch(text):
        return _from_calendar(match, value)
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text):
        raise UsageError(f"{value!r} is ambiguous: day or month could come first; write it as YYYY-MM-DD")
    if re.fullmatch(r"\d\d?:\d\d[\d:.]*\s*([ap]m)?", text):
        raise UsageError(f"{value!r} is ambiguous: it has no date; {_EXAMPLES}")
    if (zone := re.fullmatch(r"(.*\d|.*m )\s*([a-z]{3,5})", text)) and _CALENDAR.fullmatch(zone[1]):
        raise UsageError(
            f"{value!r} is ambiguous: zone names such as {zone[2].upper()} mean different things in "
            "different places; give an offset such as +08:00, or a place such as Asia/Taipei"
        )
    raise UsageError(f"{value!r} is not a time; {_EXAMPLES}")


def _from_now(word: str, sign: str | None, length: str) -> int:
    """`now`, `-1h` or `yesterday+9h`."""
    now = time.time_ns()
    midnight = now - now % DAY
    ts = {"today": midnight, "yesterday": midnight - DAY}.get(word.lower(), now)
    if sign == "-":
        ts -= parse_interval(length)
    elif sign == "+":
        ts += parse_interval(length)
    return max(0, min(ts, FOREVER))


def _with_iso_date(text: str) -> str:
    """Respells `20261220T1200`, `2026-12` and `20 Dec 2026`, and leaves anything else."""
    if match := _COMPACT.match(text):
        clock = ":".join(filter(None, match.groups()[3:]))
        day = "-".join(match.groups()[:3])
        return f"{day} {clock}".rstrip() + text[match.end() :]
    if re.fullmatch(r"\d{4}[-/]\d\d?", text):
        return f"{text}-01"
    for match in filter(None, (pattern.match(text) for pattern in _WITH_NAME)):
        for number, name in enumerate(_MONTH_NAMES, 1):
            if name.startswith(match["month"]):
                return f"{match['year']}-{number}-{match.groupdict().get('day', 1)}{text[match.end() :]}"
    return text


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
    fraction, half_day, sign, zone_hours, zone_minutes, place = match.groups()[6:]
    if half_day:
        if not 1 <= hour <= 12:
            raise UsageError(f"{value!r} is not a time: with am or pm, the hour is from 1 to 12")
        hour = hour % 12 + (12 if half_day == "p" else 0)
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError as error:
        raise UsageError(f"{value!r} is not a time: {error}") from None
    offset = int(zone_hours or 0) * HOUR + int(zone_minutes or 0) * MINUTE
    if offset > 14 * HOUR or (sign and match[4] is None):
        raise UsageError(f"{value!r} is ambiguous: an offset follows a time of day and is at most 14:00")
    if place and not sign:
        moment = _in_place(moment, place, value)
    result = parse_time(moment) + int((fraction or "").ljust(9, "0")) + (offset if sign == "-" else -offset)
    return max(0, min(result, FOREVER))


def _in_place(moment: datetime, place: str, value: object) -> datetime:
    import zoneinfo

    moment = moment.replace(
        tzinfo=zoneinfo.ZoneInfo(choose("time zone", place, zoneinfo.available_timezones()))
    )
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise UsageError(f"{value!r} is ambiguous: the clocks changed there in that hour; give an offset")
    return moment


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
