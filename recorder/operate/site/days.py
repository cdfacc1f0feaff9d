"""Coverage as the site shows it: of the time from a stream's first row to the end of the archive."""

from collections.abc import Iterable

from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import Extent
from recorder.read.present.coverage import StreamCoverage, watched_span
from recorder.read.present.gaps import Gaps
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import venue_of


def recorded_days(index: ArchiveIndex, selection: Selection) -> list[str]:
    return sorted({day for journal in index.journals(selection) for day in journal.days()})


def watched_streams(
    gaps: Gaps, selection: Selection, extents: Iterable[Extent], *, is_archives_end: bool
) -> list[StreamCoverage]:
    """A stream that stopped before the span, while others went on, is left out."""
    by_stream = {extent.stream: extent for extent in extents}
    venue = venue_of(gaps.exchange)
    found = []
    for stream in sorted({*by_stream, *gaps.streams()}):
        own = gaps.of(stream)
        stop = min((gap.start for gap in own if gap.is_final_stop), default=FOREVER)
        if stop < selection.start and stream not in by_stream and by_stream:
            continue
        start = max(selection.start, gaps.first_known(stream))
        end = min(selection.end, stop, gaps.through + 1) if is_archives_end else selection.end
        if start < end:
            span, inside = watched_span(gaps, stream, own, selection.during(start, end))
            found.append(
                StreamCoverage(
                    gaps.exchange, stream, venue.table(stream.channel), by_stream.get(stream), *span, inside
                )
            )
    return found
