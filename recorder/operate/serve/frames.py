"""The journalled frames whose rows landed, in the order in which they landed.

Going by the rows gives one copy of each event where there were several connections, and leaves out what
was undecodable or fell inside a gap.
"""

import heapq
import logging
from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa

from recorder.base.streams import Stream
from recorder.base.times import SECOND, show_time
from recorder.journal.blocks import Record
from recorder.read.order.time_merge import slices
from recorder.read.present.raw_frames import envelope, received
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import frame_bounds
from recorder.read.select import Selection
from recorder.roll.stitch.groups import integers
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.chain import REORDER_WAIT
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
_RESTAMPED_WITHIN = REORDER_WAIT + SECOND


class Frame(NamedTuple):
    ts: int
    exchange: str
    stream: Stream
    is_update: bool  # of an incremental book
    payload: bytes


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
    for piece in slices(index, SERVED_TABLES, Selection.of(exchange, streams).during(start, end), _COLUMNS):
        found = []
        for table in piece.tables.values():
            heads = table.take(frame_bounds(table)[:-1])
            heads = heads.filter(integers(heads, "is_keyframe") + integers(heads, "in_gap") == 0)
            found.append(
                zip(
                    integers(heads, "ts_recv").tolist(),
                    map(Stream, *(heads[name].cast(pa.string()).to_pylist() for name in Stream._fields)),
                    (integers(heads, "is_snapshot") != 0).tolist(),
                    heads["sequence"].to_pylist()
                    if "sequence" in heads.column_names
                    else [None] * len(heads),
                    strict=True,
                )
            )
        yield from (each for each in heapq.merge(*found, key=lambda each: each[0]) if each[1] in streams)


def _frames(
    index: ArchiveIndex, exchange: str, streams: set[Stream], start: int, end: int
) -> Iterator[Frame]:
    records = (
        record for _, record in received(index.folder, exchange, max(0, start - _RESTAMPED_WITHIN), end)
    )
    recent: deque[Record] = deque()
    upcoming, warned = next(records, None), False
    for ts, stream, is_snapshot, sequence in _landed(index, exchange, streams, start, end):
        while upcoming and upcoming.ts <= ts:
            recent.appendleft(upcoming)
            upcoming = next(records, None)
            while recent and recent[-1].ts < ts - _RESTAMPED_WITHIN:
                recent.pop()
        is_incremental = venue_of(exchange).is_incremental(stream.channel)
        for record in recent:
            if record.ts < ts and not is_incremental:
                break  # a REST reply made these rows
            data = envelope(exchange, record)
            if data and data[0] == stream and (not is_incremental or data[1:3] == (is_snapshot, sequence)):
                yield Frame(ts, exchange, stream, is_incremental and not is_snapshot, record.payload)
                break
        else:
            if is_incremental and not warned:
                log.warning("the %s journal lacks the frames around %s", exchange, show_time(ts))
                warned = True
