"""What an archive holds, for `recorder ls`."""

from collections import Counter
from contextlib import suppress

import msgspec

from recorder.base.times import SECOND
from recorder.journal.segments import exchange_of, list_segments
from recorder.read.present.coverage import stream_coverage
from recorder.read.present.gaps import find_gaps
from recorder.read.scan.archive_index import ArchiveIndex, days_of
from recorder.read.scan.parts import FilePart
from recorder.read.select import Selection


class ListedStream(msgspec.Struct):
    exchange: str
    market: str
    symbol: str
    channel: str
    table: str | None
    rows: int
    first: int | None
    last: int | None
    bytes: int  # its table's Parquet, shared out by rows
    gaps: int
    gap_seconds: float
    coverage: float


class Listing(msgspec.Struct):
    streams: list[ListedStream]
    # Of the selected exchanges and days, whatever the other filters.
    parquet_bytes: int
    journal_bytes: int


def list_archive(index: ArchiveIndex, selection: Selection) -> Listing:
    sizes, rows, listing = (
        Counter[tuple[str, str | None]](),
        Counter[tuple[str, str | None]](),
        Listing([], 0, 0),
    )
    for journal in index.journals(selection):
        exchange = exchange_of(journal.name)
        for day in days_of(journal, selection):
            contents = index.contents(journal, day, selection.end)
            for part in (part for part in contents.parts if isinstance(part, FilePart)):
                sizes[(exchange, part.table)] += part.file.size
            for extent in contents.extents:
                rows[(exchange, extent.table)] += extent.rows
            for segment in list_segments(index.folder, journal.name, day):
                with suppress(FileNotFoundError):  # sealed or packed meanwhile
                    listing.journal_bytes += index.folder.size(segment.path)
        for each in stream_coverage(index, exchange, selection, find_gaps(index, exchange, selection)):
            count, first, last = each.extent[2:] if each.extent else (0, None, None)
            table = (exchange, each.table)
            size = sizes[table] * count // (rows[table] or 1)
            coverage = len(each.gaps), each.lost / SECOND, each.share
            listing.streams.append(
                ListedStream(exchange, *each.stream, each.table, count, first, last, size, *coverage)
            )
    listing.parquet_bytes = sizes.total()
    return listing
