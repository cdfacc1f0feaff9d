"""The journalled frames whose rows landed, in the order in which they landed.

Going by the rows gives one copy of each event where there were several connections, and leaves out what
was undecodable or fell inside a gap.
"""

import heapq
import logging
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from decimal import Context, Decimal
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND, SECOND, show_time
from recorder.book.chains import REORDER_WAIT
from recorder.journal.blocks import Record
from recorder.read.order.time_merge import slices
from recorder.read.present.raw_frames import envelope, received
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import frame_bounds
from recorder.read.select import Selection
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.instruments import INSTRUMENTS

log = logging.getLogger(__name__)

SERVED_TABLES = tuple(
    dict.fromkeys(
        name
        for exchange in EXCHANGES
        for name, table in decoder_of(exchange).tables.items()
        if not table.private and name not in ("gaps", INSTRUMENTS)
    )
)
_COLUMNS = (*Stream._fields, "sequence", "is_snapshot", "is_keyframe", "in_gap")
_WIDE = Context(prec=38)
_RESTAMPED_WITHIN = REORDER_WAIT + SECOND


class Frame(NamedTuple):
    ts: int
    exchange: str
    stream: Stream
    is_update: bool  # of an incremental book
    payload: bytes
    is_partial: bool = False  # it leaves out values that are unchanged


def played_frames(
    index: ArchiveIndex, keys: Collection[tuple[str, Stream]], start: int, end: int
) -> Iterator[Frame]:
    exchanges = {exchange for exchange, _ in keys}
    return heapq.merge(
        *(_frames(index, e, {s for each, s in keys if each == e}, start, end) for e in exchanges)
    )


def _landed(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> Iterator[tuple[int, Stream, bool, int | None]]:
    """A frame that has rows of several symbols comes once, under the stream that is subscribed to."""
    venue, selection = venue_of(exchange), Selection.of(exchange, streams).during(start, end)
    if any(stream.channel in venue.market_wide for stream in streams):
        selection = replace(selection, symbols=None)
    for piece in slices(index, SERVED_TABLES, selection, _COLUMNS):
        found = []
        for table in piece.tables.values():
            heads = table.take(frame_bounds(table)[:-1])
            heads = heads.filter(integers(heads, "is_keyframe") + integers(heads, "in_gap") == 0)
            names = (heads[name].cast(pa.string()).to_pylist() for name in Stream._fields)
            found.append(
                zip(
                    integers(heads, "ts_recv").tolist(),
                    map(venue.carrier, map(Stream, *names)),
                    (integers(heads, "is_snapshot") != 0).tolist(),
                    heads["sequence"].to_pylist()
                    if "sequence" in heads.column_names
                    else [None] * len(heads),
                    strict=True,
                )
            )
        merged = heapq.merge(*found, key=lambda each: each[0])
        yield from (each for each, _ in groupby(merged) if each[1] in streams)


def _frames(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> Iterator[Frame]:
    records = (
        record for _, record in received(index.folder, exchange, max(0, start - _RESTAMPED_WITHIN), end)
    )
    recent: deque[Record] = deque()
    venue = venue_of(exchange)
    carrying = {name for name, table in decoder_of(exchange).tables.items() if table.carried}
    upcoming, warned = next(records, None), False
    for ts, stream, is_snapshot, sequence in _landed(index, exchange, streams, start, end):
        while upcoming and upcoming.ts <= ts:
            recent.appendleft(upcoming)
            upcoming = next(records, None)
            while recent and recent[-1].ts < ts - _RESTAMPED_WITHIN:
                recent.pop()
        is_incremental = venue.is_incremental(stream.channel)
        for record in recent:
            if record.ts < ts and not is_incremental:
                break  # a REST reply made these rows
            data = envelope(exchange, record)
            if (
                data
                and data.stream == stream
                and (not is_incremental or (data.is_snapshot, data.sequence) == (is_snapshot, sequence))
            ):
                is_partial = not data.is_snapshot and venue.table(stream.channel) in carrying
                yield Frame(
                    ts, exchange, stream, is_incremental and not is_snapshot, record.payload, is_partial
                )
                break
        else:
            if is_incremental and not warned:
                log.warning("the %s journal lacks the frames around %s", exchange, show_time(ts))
                warned = True


def row_of(index: ArchiveIndex, frame: Frame) -> dict[str, str]:
    """The values that a partial frame's row has, as text. Times are in ms."""
    selection = Selection.of(frame.exchange, [frame.stream]).during(frame.ts, frame.ts + 1)
    rows = load_table(index, venue_of(frame.exchange).table(frame.stream.channel) or "", selection)
    row = {}
    for name in (name for name in rows.column_names if rows[name][0].is_valid):
        if pa.types.is_timestamp(rows[name].type):
            row[name] = str(integers(rows, name)[0] // MILLISECOND)
        else:
            value = rows[name][0].as_py()
            row[name] = value if isinstance(value, str) else f"{Decimal(str(value)).normalize(_WIDE):f}"
    return row
