"""The gaps that overlap a span of time. The `gaps` table alone will not do: a row is stamped at its end."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from recorder.base.streams import HARMLESS, Stream
from recorder.base.times import FOREVER, MINUTE, day_of
from recorder.read.holdings import Holdings, matching_parts
from recorder.read.selection import Selection
from recorder.read.shelf import Shelf
from recorder.roll.stitch.groups import integers
from recorder.venues.levels import Indices

_HINDSIGHT = 2 * MINUTE  # a stall is dated back by up to this long


class Outage(NamedTuple):
    start: int
    end: int  # FOREVER while it lasts
    reason: str
    detail: str


class Outages(NamedTuple):
    """Of one exchange."""

    by_stream: dict[Stream, list[Outage]]
    through: int  # nothing is known of later times

    def of(self, stream: Stream) -> list[Outage]:
        """Those in which something of the stream may be missing."""
        return [outage for outage in self.by_stream.get(stream, []) if outage.reason not in HARMLESS]


def find_outages(holdings: Holdings, exchange: str, selection: Selection) -> Outages:
    shelves = [shelf for shelf in holdings.shelves(selection) if shelf.journal == exchange]
    return holdings.steadily(lambda: _find(shelves[0], selection)) if shelves else Outages({}, 0)


def _find(shelf: Shelf, selection: Selection) -> Outages:
    until = min(selection.end + _HINDSIGHT, FOREVER)
    days = [day for day in shelf.days() if day <= day_of(until)]
    found: list[tuple[Stream, Outage]] = []
    through = 0
    for day in [day for day in days if day >= day_of(selection.start)] or days[-1:]:
        contents = shelf.contents(day, until)
        for part, where in matching_parts(contents, ["gaps"], selection.during(selection.start, FOREVER)):
            for chunk in part.chunks(where, None):
                found += _rows(chunk.read())
        if day == days[-1]:
            through = contents.through
            for gap in (gap for gap in contents.open_gaps if selection.matches(gap.stream)):
                found.append((gap.stream, Outage(gap.start, FOREVER, gap.reason, gap.detail)))
    by_stream: dict[Stream, list[Outage]] = {}
    for stream, outage in sorted(found):
        if outage.start < selection.end:
            by_stream.setdefault(stream, []).append(outage)
    return Outages(by_stream, through)


def _rows(table: Any) -> Iterable[tuple[Stream, Outage]]:
    names = [
        [value or "" for value in table[name].to_pylist()] for name in (*Stream._fields, "reason", "detail")
    ]
    times = [integers(table, name).tolist() for name in ("ts_start", "ts_end")]
    return zip(map(Stream, *names[:3]), map(Outage, *times, *names[3:]), strict=True)


def overlaps(outages: Iterable[Outage], after: Indices, until: Indices) -> Any:
    """For each span (after, until], whether an outage falls in it."""
    # An outage's start is the last sound moment, unless it has no length.
    spans = sorted((min(outage.start + 1, outage.end), outage.end) for outage in outages)
    starts, ends = np.array([(0, 0), *spans], np.int64).T
    return np.maximum.accumulate(ends)[np.searchsorted(starts, until, "right") - 1] > after


def lost_time(outages: Iterable[Outage], start: int, end: int) -> int:
    total = 0
    for outage in sorted(outages):
        total += max(0, min(outage.end, end) - max(outage.start, start))
        start = max(start, outage.end)
    return total
