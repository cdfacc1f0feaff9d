"""How much of each stream there is, and how much is missing."""

from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from recorder.base.streams import Reason, Stream
from recorder.base.times import FOREVER, SECOND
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
    tables, selection = stream_tables(), selection.only(exchange)
    if selection.start == 0 and selection.end == FOREVER:
        return [extent for _, extent in index.extents(selection, tables)]
    pieces = slices(index, tables, selection, Stream._fields)
    return Extents(
        e for p in pieces for (_, name), rows in p.tables.items() for e in count_streams(name, rows)
    ).listed()


class StreamCoverage(NamedTuple):
    exchange: str
    stream: Stream
    table: str | None
    extent: Extent | None
    start: int  # from its first row or gap
    end: int  # to the last stop of the recorder
    gaps: list[GapSpan]

    @property
    def lost(self) -> int:
        return lost_time(self.gaps, self.start, self.end)

    @property
    def share(self) -> float:
        return 1 - self.lost / (self.end - self.start) if self.end > self.start else float(bool(self.extent))


def stream_coverage(
    index: ArchiveIndex, exchange: str, selection: Selection, gaps: Gaps
) -> Iterator[StreamCoverage]:
    extents = {extent.stream: extent for extent in stream_extents(index, exchange, selection)}
    for stream in sorted(
        {
            *extents,
            *(stream for stream in gaps.by_stream if stream.symbol and selection.matches(exchange, stream)),
        }
    ):
        own, extent, end = gaps.of(stream), extents.get(stream), min(gaps.through, selection.end)
        if own and own[-1].end == FOREVER and own[-1].reason == Reason.NOT_RUNNING:
            end = min(end, own.pop().start)
        start = max(selection.start, min([extent.first if extent else end, *(each.start for each in own)]))
        if extent or own:
            yield StreamCoverage(
                exchange, stream, venue_of(exchange).table(stream.channel), extent, start, end, own
            )


def coverage(index: ArchiveIndex, selection: Selection) -> pa.Table:
    rows = [
        (exchange, *each.stream, each.table, *(each.extent[2:] if each.extent else (0, None, None)),
         len(each.gaps), each.lost / SECOND, each.share)
        for exchange in index.exchanges(selection)
        for gaps in [find_gaps(index, exchange, selection)]
        for each in stream_coverage(index, exchange, selection, gaps)
    ]  # fmt: skip
    return pa.Table.from_pylist([dict(zip(_COVERAGE.names, row, strict=True)) for row in rows], _COVERAGE)
