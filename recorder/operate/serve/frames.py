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
from operator import attrgetter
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
from recorder.read.select import Selection, StreamFilter
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.protocol import Venue
from recorder.venues.schema import GAP_TABLES

log = logging.getLogger(__name__)

SERVED_TABLES = tuple(
    dict.fromkeys(
        name
        for exchange in EXCHANGES
        for name, table in decoder_of(exchange).tables.items()
        if not table.private and name not in (*GAP_TABLES, INSTRUMENTS)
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
    by_exchange: dict[str, set[Stream]] = {}
    for exchange, stream in keys:
        by_exchange.setdefault(exchange, set()).add(stream)
    return heapq.merge(*(_frames(index, name, streams, start, end) for name, streams in by_exchange.items()))


class _Landed(NamedTuple):
    """A frame, as its rows show it."""

    ts: int
    stream: Stream  # the one that is subscribed to, where a frame has rows of several symbols
    is_snapshot: bool
    sequence: int | None


def _landed(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> Iterator[_Landed]:
    venue = venue_of(exchange)
    selection = Selection.of(exchange, streams).during(start, end)
    if any(stream.channel in venue.market_wide for stream in streams):
        selection = replace(
            selection,
            filter=StreamFilter(
                selection.filter.markets, channels=tuple({stream.channel for stream in streams})
            ),
        )
    for piece in slices(index, SERVED_TABLES, selection, _COLUMNS):
        by_table = [_landed_in(table, venue) for table in piece.tables.values()]
        for frame, _ in groupby(heapq.merge(*by_table, key=attrgetter("ts"))):
            if frame.stream in streams:
                yield frame


def _landed_in(table: pa.Table, venue: Venue) -> Iterator[_Landed]:
    """The frames that the venue sent, outside gaps."""
    heads = table.take(frame_bounds(table)[:-1])
    heads = heads.filter((integers(heads, "is_keyframe") == 0) & (integers(heads, "in_gap") == 0))
    names = (heads[name].cast(pa.string()).to_pylist() for name in Stream._fields)
    sequences = heads["sequence"].to_pylist() if "sequence" in heads.column_names else [None] * len(heads)
    return map(
        _Landed,
        integers(heads, "ts_recv").tolist(),
        map(venue.carrier, map(Stream, *names)),
        (integers(heads, "is_snapshot") != 0).tolist(),
        sequences,
    )


def _frames(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> Iterator[Frame]:
    journalled = received(index.folder, exchange, max(0, start - _RESTAMPED_WITHIN), end)
    records = (record for _, record in journalled)
    upcoming = next(records, None)
    recent: deque[Record] = deque()  # newest first
    has_warned = False
    for landed in _landed(index, exchange, streams, start, end):
        while upcoming and upcoming.ts <= landed.ts:
            recent.appendleft(upcoming)
            upcoming = next(records, None)
            while recent and recent[-1].ts < landed.ts - _RESTAMPED_WITHIN:
                recent.pop()
        if frame := _find_frame(exchange, landed, recent):
            yield frame
        elif not has_warned and venue_of(exchange).is_incremental(landed.stream.channel):
            log.warning("the %s journal lacks the frames around %s", exchange, show_time(landed.ts))
            has_warned = True


def _find_frame(exchange: str, landed: _Landed, recent: deque[Record]) -> Frame | None:
    """The roll may stamp a book's update later than it came, so that one is found by its sequence."""
    venue = venue_of(exchange)
    is_incremental = venue.is_incremental(landed.stream.channel)
    for record in recent:
        if record.ts < landed.ts and not is_incremental:
            return None  # a REST reply made these rows
        found = envelope(exchange, record)
        if found is None or found.stream != landed.stream:
            continue
        if is_incremental and (found.is_snapshot, found.sequence) != (landed.is_snapshot, landed.sequence):
            continue
        table = decoder_of(exchange).tables.get(venue.table(found.stream.channel) or "")
        is_partial = not found.is_snapshot and bool(table and table.carried)
        is_update = is_incremental and not found.is_snapshot
        return Frame(landed.ts, exchange, found.stream, is_update, record.payload, is_partial)
    return None


def row_of(index: ArchiveIndex, frame: Frame) -> dict[str, str]:
    """The values that a partial frame's row has, as text. Times are in ms."""
    selection = Selection.of(frame.exchange, [frame.stream]).during(frame.ts, frame.ts + 1)
    rows = load_table(index, venue_of(frame.exchange).table(frame.stream.channel) or "", selection)
    row = {}
    for name in rows.column_names:
        if not rows[name][0].is_valid:
            continue
        if pa.types.is_timestamp(rows[name].type):
            row[name] = str(integers(rows, name)[0] // MILLISECOND)
        else:
            value = rows[name][0].as_py()
            row[name] = value if isinstance(value, str) else f"{Decimal(str(value)).normalize(_WIDE):f}"
    return row
