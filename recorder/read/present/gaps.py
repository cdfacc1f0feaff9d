"""The gaps that overlap a span of time. The `gaps` table alone will not do: a row is stamped at its end."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import HARMLESS, Stream
from recorder.base.times import FOREVER, MINUTE, day_of
from recorder.read.scan.archive_index import ArchiveIndex, matching_parts
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.select import Selection
from recorder.venues import venue_of

_HINDSIGHT = 2 * MINUTE  # a stall is dated back by up to this long


class GapSpan(NamedTuple):
    start: int
    end: int  # FOREVER while it lasts
    reason: str
    detail: str


class Gaps(NamedTuple):
    """Of one exchange."""

    exchange: str
    by_stream: dict[Stream, list[GapSpan]]
    through: int  # nothing is known of later times

    def of(self, stream: Stream) -> list[GapSpan]:
        """Those in which something of the stream may be missing."""
        return [gap for gap in self.with_notes(stream) if gap.reason not in HARMLESS]

    def with_notes(self, stream: Stream) -> list[GapSpan]:
        return self.by_stream.get(venue_of(self.exchange).carrier(stream), [])


def find_gaps(index: ArchiveIndex, exchange: str, selection: Selection) -> Gaps:
    journals = [journal for journal in index.journals(selection) if journal.name == exchange]
    return index.retrying(lambda: _find(journals[0], selection)) if journals else Gaps(exchange, {}, 0)


def _find(journal: JournalIndex, selection: Selection) -> Gaps:
    until = min(selection.end + _HINDSIGHT, FOREVER)
    days = [day for day in journal.days() if day <= day_of(until)]
    found: list[tuple[Stream, GapSpan]] = []
    through = 0
    for day in [day for day in days if day >= day_of(selection.start)] or days[-1:]:
        contents = journal.contents(day, until)
        for part, where in matching_parts(contents, ["gaps"], selection.during(selection.start, FOREVER)):
            for chunk in part.chunks(where, None):
                found += _rows(chunk.read())
        if day == days[-1]:
            through = contents.through
            for each in (
                each for each in contents.open_gaps if selection.may_concern(contents.exchange, each.stream)
            ):
                found.append((each.stream, GapSpan(each.start, FOREVER, each.reason, each.detail)))
    by_stream: dict[Stream, list[GapSpan]] = {}
    for stream, gap in sorted(found):
        if gap.start < selection.end:
            by_stream.setdefault(stream, []).append(gap)
    return Gaps(journal.name, by_stream, through)


def _rows(table: pa.Table) -> Iterable[tuple[Stream, GapSpan]]:
    names = [
        [value or "" for value in table[name].to_pylist()] for name in (*Stream._fields, "reason", "detail")
    ]
    times = [integers(table, name).tolist() for name in ("ts_start", "ts_end")]
    return zip(map(Stream, *names[:3]), map(GapSpan, *times, *names[3:]), strict=True)


def overlaps(gaps: Iterable[GapSpan], after: Indices, until: Indices) -> Flags:
    """For each span (after, until], whether a gap falls in it."""
    # A gap's start is the last sound moment, unless it has no length.
    spans = sorted((min(gap.start + 1, gap.end), gap.end) for gap in gaps)
    starts, ends = np.array([(0, 0), *spans], np.int64).T
    reached: Indices = np.maximum.accumulate(ends)[np.searchsorted(starts, until, "right") - 1]
    return reached > after


def lost_time(gaps: Iterable[GapSpan], start: int, end: int) -> int:
    total = 0
    for gap in sorted(gaps):
        total += max(0, min(gap.end, end) - max(gap.start, start))
        start = max(start, gap.end)
    return total
