"""What became of a stream after it stopped being recorded: it was taken up again, or it was forgotten."""

from collections.abc import Collection, Iterable

from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER
from recorder.catalog.checkpoint import Extent
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.schema import GAP_TABLES


def recorded_streams(extents: Iterable[Extent]) -> set[Stream]:
    """Those that a day shows to have been recorded.

    A gap row that is stamped at midnight shows nothing of its day, since it closes the days before.
    """
    return {extent.stream for extent in extents if extent.table not in GAP_TABLES or extent.last % DAY}


def recorded_after(
    index: ArchiveIndex, journal: JournalIndex, streams: Collection[Stream], day: str
) -> set[Stream]:
    """Those of the streams that are recorded on some later day."""
    venue = venue_of(journal.name)
    unseen = set(streams)
    wanted = Selection.of(journal.name, unseen).filter
    for later in journal.days():
        if later > day and unseen:
            extents = index.contents(journal, later, FOREVER, wanted).recorded_extents
            seen = unseen.intersection(map(venue.carrier, recorded_streams(extents)))
            if seen:
                unseen -= seen
                wanted = Selection.of(journal.name, unseen).filter
    return set(streams) - unseen
