"""Finds rows by the venue's time. What was fetched afterwards can lie in any later day."""

from collections.abc import Iterator
from dataclasses import replace

from recorder.base.times import FOREVER, MINUTE
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts
from recorder.read.scan.parts import Chunk, Columns
from recorder.read.select import Selection


def chunks_by_venue_time(
    index: ArchiveIndex, table: str, selection: Selection, columns: Columns, time: str = "ts_event"
) -> Iterator[Chunk]:
    """The selection's span applies to the column `time`. Reading may raise FileNotFoundError."""
    received = selection.during(selection.start - MINUTE, FOREVER)  # a venue's clock can be ahead of ours
    for journal in sorted(index.journals(selection, [table]), key=lambda journal: journal.name):
        for day in days_of(journal, received):
            for part, where in matching_parts(journal.contents(day), [table], received):
                yield from part.chunks(
                    replace(where, start=selection.start, end=selection.end, time=time), columns
                )
