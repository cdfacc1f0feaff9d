"""How long, and how much of, the journal and the Parquet are kept."""

import re
from dataclasses import dataclass
from decimal import Decimal

from recorder.base.errors import UsageError
from recorder.base.times import DAY, parse_duration

# The longest that each can be, so that nothing goes sooner than was asked.
_CALENDAR = {"mo": 31 * DAY, "y": 366 * DAY}
_CALENDAR_PART = re.compile(r"(?i)(\d+(?:\.\d+)?|\.\d+)\s*(mo(?:nth)?s?|y(?:ea)?rs?|y)(?![a-z])")


@dataclass(frozen=True)
class Retention:
    """Ages in ns and sizes in bytes; None keeps everything."""

    journal_age: int | None = None
    journal_size: int | None = None
    parquet_age: int | None = None
    parquet_size: int | None = None


def parse_age(value: object) -> int:
    """`90d`, `2w`, `6mo`, `1y`. What it deletes is gone for good, so a guess is refused."""
    text = str(value).strip()
    if re.fullmatch(r"\d+(\.\d*)?", text):
        raise UsageError(
            f'{value!r} is ambiguous: it could be {text} seconds or {text} days; write "{text}s" or "{text}d"'
        )
    if capital := re.search(r"([\d.]+)\s*M(?![A-Za-z])", text):
        count = capital[1]
        raise UsageError(
            f"{value!r} is ambiguous: it could be {count} minutes or {count} months; "
            f'write "{count}min" or "{count}mo"'
        )
    age = sum(
        int(Decimal(count) * _CALENDAR["y" if unit[0] in "yY" else "mo"])
        for count, unit in _CALENDAR_PART.findall(text)
    )
    rest = _CALENDAR_PART.sub("", text).strip()
    try:
        age += parse_duration(rest) if rest else 0
    except UsageError:
        age = 0
    if age <= 0 or not text[-1].isalpha():
        raise UsageError(f'{value!r} is not an age; write it like "36h", "90d", "2w", "6mo" or "1y"')
    return age
