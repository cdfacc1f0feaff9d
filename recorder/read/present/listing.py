"""What an archive holds, for `recorder ls`."""

from collections import Counter
from contextlib import suppress

import msgspec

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
    bytes: int  # its rows, at the average size of a row in its table's Parquet
    gaps: int
    gap_seconds: float
    coverage: float


class Listing(msgspec.Struct):
    streams: list[ListedStream]
    # Of the selected exchanges and days, whatever the other filters.
    parquet_bytes: int
    journal_bytes: int


def list_archive(index: ArchiveIndex, selection: Selection) -> Listing:
    listing = Listing([], 0, 0)
    for journal in index.journals(selection):
        exchange = exchange_of(journal.name)
        table_bytes: Counter[str | None] = Counter()
        table_rows: Counter[str | None] = Counter()
        for day in days_of(journal, selection):
            contents = index.contents(journal, day, selection.end, selection.filter)
            for part in contents.parts:
                if isinstance(part, FilePart):
                    table_bytes[part.table] += part.file.size
                    table_rows[part.table] += part.file.rows
            for segment in list_segments(index.folder, journal.name, day):
                with suppress(FileNotFoundError):  # sealed or packed meanwhile
                    listing.journal_bytes += index.folder.size(segment.path)
        listing.parquet_bytes += table_bytes.total()
        for stream in stream_coverage(index, exchange, selection, find_gaps(index, exchange, selection)):
            rows = stream.extent.rows if stream.extent else 0
            size = table_bytes[stream.table] * rows // (table_rows[stream.table] or 1)
            listing.streams.append(msgspec.convert(stream.row() | {"bytes": size}, ListedStream))
    return listing
