"""Hands out a replay at a multiple of the recorded pace."""

import math
import time
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import TypeVar

from recorder.base.errors import UsageError
from recorder.base.times import SECOND

T = TypeVar("T")

_LONGEST_SLEEP = 0.2  # seconds; then an empty batch comes, so that whoever waits can be cancelled

_time = attrgetter("ts_recv")


def parse_speed(value: str | float) -> float | None:
    """`10` or `10x`. None, for `max` or 0, is flat out."""
    word = str(value).strip().lower()
    try:
        speed = math.inf if word == "max" else float(word.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed >= 0:
        raise UsageError(
            f"{value!r} is not a speed; 1 is real time, 10 is ten times as fast, and max is flat out"
        )
    return speed if 0 < speed < math.inf else None


def paced(batches: Iterable[Sequence[T]], speed: float | None) -> Iterator[Sequence[T]]:
    """Every item is timed from the first, so that delays do not add up."""
    if speed is None:
        yield from batches
        return
    origin: tuple[float, int] | None = None
    for batch in batches:
        done = 0
        if not batch:
            yield batch
        while done < len(batch):
            began, first = origin = origin or (time.monotonic(), _time(batch[0]))
            played = int((time.monotonic() - began) * speed * SECOND)
            due = bisect_right(batch, first + played, done, key=_time)
            if due == done:
                time.sleep(min((_time(batch[done]) - first - played) / speed / SECOND, _LONGEST_SLEEP))
                yield ()
            else:
                yield batch[done:due]
                done = due
