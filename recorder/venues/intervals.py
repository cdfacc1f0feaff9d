"""Candle intervals, in the project's spelling: 1m, 4h, 1d, 1w, 1M."""

import re
from collections.abc import Sequence

from recorder.base.errors import UsageError, unknown
from recorder.base.times import DAY, HOUR, MINUTE, SECOND

_UNITS = {
    "s": "s", "m": "m", "min": "m", "h": "h", "hour": "h", "d": "d", "day": "d", "w": "w", "week": "w",
    "mo": "M", "mon": "M", "month": "M",
}  # fmt: skip
_LENGTHS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY, "M": 28 * DAY}


def standard_interval(text: str) -> str | None:
    """Any venue's spelling in ours: `60min` and `1H` are `1h`."""
    match = re.fullmatch(r"(\d+)([a-zA-Z]+?)(?:utc)?", text)
    if match is None:
        return None
    count = int(match[1])
    unit = "M" if match[2] == "M" else _UNITS.get(match[2].lower())
    if unit is None:
        return None
    if unit == "m" and count % 60 == 0:
        return f"{count // 60}h"
    return f"{count}{unit}"


def interval_length(interval: str) -> int:
    """In ns; for a month, the shortest."""
    return int(interval[:-1]) * _LENGTHS[interval[-1]]


def choose_interval(text: str, valid: Sequence[str]) -> str:
    if not text:
        raise UsageError(f"candles need an interval, as in 'candles:1m' (valid: {', '.join(valid)})")
    standard = standard_interval(text)
    # "5M" can only be five minutes in capitals where the venue has no five-month bar.
    for candidate in (standard, standard_interval(text.lower())):
        if candidate in valid:
            return str(candidate)
    raise unknown("candle interval", text, valid)
