"""Finds rows by the venue's time. What was fetched afterwards can lie in any later day."""

from collections.abc import Iterator
from dataclasses import replace

from recorder.base.streams import Stream
from recorder.base.times import FOREVER, MINUTE, day_of
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts, selected_extents
from recorder.read.scan.journal_index import DayContents
from recorder.read.scan.parts import Chunk, Columns
from recorder.read.select import Selection


def chunks_by_venue_time(
    index: ArchiveIndex, table: str, selection: Selection, columns: Columns, time: str = "ts_event"
) -> Iterator[Chunk]:
    """The selection's span applies to the column `time`. Reading may raise FileNotFoundError."""
    for contents in _days(index, table, selection):
        for part, where in matching_parts(contents, [table], _received(selection)):
            yield from part.chunks(
                replace(where, start=selection.start, end=selection.end, time=time), columns
            )


def selected_streams(index: ArchiveIndex, table: str, selection: Selection) -> set[tuple[str, Stream]]:
    """With their exchanges, those that may have rows in the span by the venue's time."""
    return index.retrying(
        lambda: {
            (contents.exchange, extent.stream)
            for contents in _days(index, table, selection)
            for extent in selected_extents(contents, [table], selection)
        }
    )


def _received(selection: Selection) -> Selection:
    return selection.during(selection.start - MINUTE, FOREVER)  # a venue's clock can be ahead of ours


def _days(index: ArchiveIndex, table: str, selection: Selection) -> Iterator[DayContents]:
    last_of_span = day_of(max(selection.start, selection.end - 1))
    for journal in sorted(index.journals(selection, [table]), key=lambda journal: journal.name):
        days = days_of(journal, _received(selection))
        later = journal.days_reaching([day for day in days if day > last_of_span], table, selection.end)
        for day in (*(day for day in days if day <= last_of_span), *later):
            yield journal.contents(day, FOREVER, selection.filter)
