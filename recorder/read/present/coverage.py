"""How much of each stream there is, and how much is missing."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from recorder.base.spans import Span
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, FOREVER, SECOND
from recorder.catalog.bare_parquet import count_streams
from recorder.catalog.checkpoint import Extent
from recorder.catalog.extents import Extents
from recorder.read.order.time_merge import slices
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, lost_time
from recorder.read.present.tables import schema_of
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, stream_tables
from recorder.venues import venue_of
from recorder.venues.schema import IDENTITY, TIMESTAMP

_COVERAGE = schema_of(
    (pa.string(), [*IDENTITY, "table"]),
    (pa.int64(), ["rows"]),
    (TIMESTAMP, ["first", "last"]),
    (pa.int64(), ["gaps"]),
    (pa.float64(), ["gap_seconds", "coverage"]),
)


def stream_extents(index: ArchiveIndex, exchange: str, selection: Selection) -> list[Extent]:
    """Of the public streams, exactly within the selection's span."""
    tables = stream_tables()
    selection = selection.only(exchange)
    if selection.start % DAY == 0 and (selection.end == FOREVER or selection.end % DAY == 0):
        return [extent for _, extent in index.extents(selection, tables)]
    extents = Extents()
    for piece in slices(index, tables, selection, Stream._fields):
        for (_, table), rows in piece.tables.items():
            for extent in count_streams(table, rows):
                extents.include(extent)
    return extents.listed()


class StreamCoverage(NamedTuple):
    exchange: str
    stream: Stream
    table: str | None
    extent: Extent | None
    start: int  # as asked for, or else its first row or gap
    end: int  # as asked for, or else the last stop of the recorder
    gaps: list[GapSpan]

    @property
    def lost(self) -> int:
        return lost_time(self.gaps, self.start, self.end)

    @property
    def share(self) -> float:
        if self.end <= self.start:
            return 1.0 if self.extent else 0.0
        return 1 - self.lost / (self.end - self.start)

    def row(self) -> dict[str, object]:
        """As `Archive.coverage` gives it."""
        extent = self.extent
        return {
            "exchange": self.exchange,
            **self.stream._asdict(),
            "table": self.table,
            "rows": extent.rows if extent else 0,
            "first": extent.first if extent else None,
            "last": extent.last if extent else None,
            "gaps": len(self.gaps),
            "gap_seconds": self.lost / SECOND,
            "coverage": self.share,
        }


def watched_span(
    gaps: Gaps, stream: Stream, own: list[GapSpan], selection: Selection
) -> tuple[Span, list[GapSpan]]:
    """The time that a stream is judged on, and those of its gaps that lie in it.

    A bound that was asked for holds, though not beyond the present. An open side ends with the stream's data.
    """
    first_known = gaps.first_known(stream)
    start = selection.start or first_known
    if start < first_known:
        own = [GapSpan(start, first_known, Reason.NOT_RUNNING, "before the recording began"), *own]
    stop = next((gap for gap in own if gap.is_final_stop), None)
    if selection.end == FOREVER:
        end = stop.start if stop else gaps.through
    elif any(gap.end == FOREVER for gap in own):
        end = min(selection.end, max(time.time_ns(), gaps.through))
    else:
        end = min(selection.end, gaps.through + 1)
    inside = [gap for gap in own if gap.start < end or gap.end <= end]
    return Span(start, end), [gap for gap in inside if gap.end > start or gap.start >= start]


def stream_coverage(
    index: ArchiveIndex, exchange: str, selection: Selection, gaps: Gaps
) -> Iterator[StreamCoverage]:
    extents = {extent.stream: extent for extent in stream_extents(index, exchange, selection)}
    for stream in sorted({*extents, *gaps.streams()}):
        extent = extents.get(stream)
        (start, end), own = watched_span(gaps, stream, gaps.of(stream), selection)
        if extent or start < end or own:
            table = venue_of(exchange).table(stream.channel)
            yield StreamCoverage(exchange, stream, table, extent, start, end, own)


def coverage(index: ArchiveIndex, selection: Selection) -> pa.Table:
    rows = []
    for exchange in index.exchanges(selection):
        gaps = find_gaps(index, exchange, selection)
        rows += [stream.row() for stream in stream_coverage(index, exchange, selection, gaps)]
    return pa.Table.from_pylist(rows, _COVERAGE)
