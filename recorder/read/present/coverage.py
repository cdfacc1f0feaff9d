"""How much of each stream there is, and how much is missing."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from recorder.base.streams import Reason, Stream
from recorder.base.times import FOREVER, SECOND
from recorder.read.order.time_merge import slices
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, lost_time
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, all_tables
from recorder.roll.catalog.bare_parquet import count_streams
from recorder.roll.catalog.checkpoint import Extent
from recorder.roll.stitch.extents import Extents
from recorder.venues import decoder_of, venue_of
from recorder.venues.schema import IDENTITY, TIMESTAMP

_COVERAGE = pa.schema(
    [
        *((name, pa.string()) for name in (*IDENTITY, "table")),
        ("rows", pa.int64()),
        *((name, TIMESTAMP) for name in ("first", "last")),
        ("gaps", pa.int64()),
        *((name, pa.float64()) for name in ("gap_seconds", "coverage")),
    ]
)


def stream_extents(index: ArchiveIndex, exchange: str, selection: Selection) -> list[Extent]:
    """Of the public tables but `gaps`, exactly within the selection's span."""
    known = decoder_of(exchange).tables
    tables = [name for name in all_tables() if name in known and not known[name].private and name != "gaps"]
    selection = selection.only(exchange)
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
    for stream in sorted({*extents, *(stream for stream in gaps.by_stream if stream.symbol)}):
        own, extent, end = gaps.of(stream), extents.get(stream), min(gaps.through, selection.end)
        if own and own[-1].end == FOREVER and own[-1].reason == Reason.NOT_RUNNING:
            end = min(end, own.pop().start)
        start = max(selection.start, min([extent.first if extent else end, *(each.start for each in own)]))
        if extent or own:
            yield StreamCoverage(
                exchange, stream, venue_of(exchange).table(stream.channel), extent, start, end, own
            )


def coverage(index: ArchiveIndex, selection: Selection) -> Any:
    rows = [
        (exchange, *each.stream, each.table, *(each.extent[2:] if each.extent else (0, None, None)),
         len(each.gaps), each.lost / SECOND, each.share)
        for exchange in index.exchanges(selection)
        for gaps in [find_gaps(index, exchange, selection)]
        for each in stream_coverage(index, exchange, selection, gaps)
    ]  # fmt: skip
    return pa.Table.from_pylist([dict(zip(_COVERAGE.names, row, strict=True)) for row in rows], _COVERAGE)
