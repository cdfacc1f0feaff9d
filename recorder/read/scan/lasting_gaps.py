"""The gaps that last beyond a span. A gap's row is stamped at its end, so the span alone would miss them."""

from collections.abc import Iterator
from itertools import chain

import pyarrow as pa

from recorder.base.streams import Reason
from recorder.base.times import FOREVER, MINUTE, day_of
from recorder.catalog.checkpoint import OpenGap
from recorder.catalog.row_groups import Where, as_read
from recorder.journal.segments import exchange_of
from recorder.read.scan.archive_index import ArchiveIndex, matching_parts
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.select import Selection
from recorder.venues.schema import GAPS

HINDSIGHT = 2 * MINUTE  # a gap is known at most this long after it began


def lasting_gaps(index: ArchiveIndex, table: str, selection: Selection) -> dict[str, pa.Table]:
    """By exchange: the rows that begin before the span's end and are stamped after it, and the open gaps.

    An open gap has no `ts_end`. There are none for any table but those of gaps.
    """
    found = {}
    if table.endswith(GAPS.name):
        for journal in index.journals(selection, [table]):
            parts = index.retrying(lambda: list(_rows(journal, table, selection)))  # noqa: B023
            if any(map(len, parts)):
                found[exchange_of(journal.name)] = pa.concat_tables(parts).sort_by("ts_recv")
    return found


def _rows(journal: JournalIndex, table: str, selection: Selection) -> Iterator[pa.Table]:
    days = journal.days()
    afterwards = selection.during(selection.end, FOREVER)
    begun = Where(end=selection.end, time="ts_start")
    all_known_by = day_of(min(selection.end + HINDSIGHT, FOREVER))
    end_day = day_of(selection.end)
    for day in chain((day for day in days[:-1] if day >= end_day), days[-1:]):
        contents = journal.contents(day)
        for part, where in matching_parts(contents, [table], afterwards):
            yield from (begun.apply(chunk.read()) for chunk in part.chunks(where, None))
        still_open = [
            gap
            for gap in contents.open_gaps
            if gap.start < selection.end and selection.may_concern(contents.exchange, gap.stream)
        ]
        if day == days[-1]:
            wanted = [gap for gap in still_open if _is_asked_for(gap, selection)]
            yield _open_rows(exchange_of(journal.name), wanted, contents.through)
        elif day >= all_known_by and not still_open:
            return


def _is_asked_for(gap: OpenGap, selection: Selection) -> bool:
    """Every recording ends. That is a gap only in a span that asks for time after the end."""
    return gap.reason != Reason.NOT_RUNNING or selection.end < FOREVER or selection.start >= gap.start


def _open_rows(exchange: str, gaps: list[OpenGap], through: int) -> pa.Table:
    rows = [
        {name: word or None for name, word in gap.stream._asdict().items()}
        | {"exchange": exchange, "ts_recv": max(through, gap.start), "ts_start": gap.start}
        | {"reason": gap.reason, "detail": gap.detail}
        for gap in gaps
    ]
    schema = GAPS.arrow("float")
    return pa.Table.from_pylist(rows, schema).cast(as_read(schema))
