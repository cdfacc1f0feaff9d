"""The frames of the public journals, as they were received."""

import base64
import heapq
import logging
import time
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import islice

import msgspec

from recorder.base.storage.folder import Folder
from recorder.base.streams import Origin, Stream
from recorder.base.times import show_time
from recorder.journal.blocks import Kind, Record, read_blocks
from recorder.journal.reader import Damage, journal_records
from recorder.journal.segments import Segment, all_segments
from recorder.journal.tail import Tail
from recorder.read.order.follow import WRITE_DELAY
from recorder.read.order.live import POLL_SECONDS
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.client import UNREADABLE, ClientProtocol, Envelope

log = logging.getLogger(__name__)


class RawFrame(msgspec.Struct, gc=False, omit_defaults=True):
    ts_recv: int
    exchange: str
    payload: str
    encoding: str = ""  # base64, if the frame is not UTF-8


@lru_cache(maxsize=256)
def _client(exchange: str, origin: Origin) -> ClientProtocol:
    return venue_of(exchange).client(origin)


def envelope(exchange: str, record: Record) -> Envelope | None:
    """The stream and sequence of a data frame."""
    try:
        frame = _client(exchange, record.origin).read(record.payload)
    except UNREADABLE:
        return None
    return frame if isinstance(frame, Envelope) else None


def received(folder: Folder, exchange: str, start: int, end: int) -> Iterator[tuple[Segment, Record]]:
    for segment, record in journal_records(folder, exchange, start, end):
        if isinstance(record, Damage):
            span = f"{show_time(record.start)} to {show_time(record.end)}"
            log.warning("%s is damaged: the frames from %s are lost", segment.path, span)
        elif record.kind < Kind.REPLY:
            yield segment, record


def _is_selected(selection: Selection, exchange: str, stream: Stream) -> bool:
    """The journal does not say ahead which channels it has, so the word `trades` means aggregates too."""
    return selection.matches(exchange, stream) or bool(selection.filter.stand_ins(exchange, [stream]))


def raw_frames(
    folder: Folder,
    selection: Selection,
    tables: Collection[str] | None,
    *,
    follow: bool = False,
    warns: bool = True,
) -> Iterator[list[RawFrame]]:
    """With a filter on streams or tables, frames that belong to no stream are left out."""
    filtered = tables is not None or selection.is_filtered
    unheard = set(selection.filter.symbols or ())

    def frames(exchange: str, records: Iterator[Record]) -> Iterator[RawFrame]:
        venue = venue_of(exchange)
        for record in records:
            if filtered:
                data = envelope(exchange, record)
                if not (data and _is_selected(selection, exchange, data.stream)):
                    continue
                if tables is not None and venue.table(data.stream.channel) not in tables:
                    continue
                if unheard:
                    unheard.difference_update(selection.filter.symbol_words_for(exchange, *data.stream[:2]))
            try:
                yield RawFrame(record.ts, exchange, record.payload.decode())
            except UnicodeDecodeError:
                yield RawFrame(record.ts, exchange, base64.b64encode(record.payload).decode(), "base64")

    cursors = {
        exchange: _Cursor(folder, exchange, selection.start) for exchange in sorted(selection.exchanges)
    }
    while True:
        end = min(time.time_ns() - WRITE_DELAY, selection.end) if follow else selection.end
        sources = [frames(exchange, cursor.until(end)) for exchange, cursor in cursors.items()]
        merged = heapq.merge(*sources, key=lambda frame: frame.ts_recv)
        while batch := list(islice(merged, 1024)):
            yield batch
        if end == selection.end:
            if warns:
                for word in sorted(unheard):
                    log.warning("nothing matches the symbol %r", word)
            return
        time.sleep(POLL_SECONDS)


class _Cursor:
    """A place in each source of a journal, so that a source whose disk lags comes late and not never."""

    def __init__(self, folder: Folder, exchange: str, start: int) -> None:
        self._folder = folder
        self._exchange = exchange
        self._start = start
        self._tail = Tail(folder)
        self._reached: dict[str, int] | None = None

    def until(self, end: int) -> Iterator[Record]:
        if self._reached is None:
            self._reached = {}
            found = received(self._folder, self._exchange, self._start, end)
        else:
            segments = all_segments(
                self._folder, self._exchange, max(self._start, end - 600 * WRITE_DELAY), end
            )
            found = heapq.merge(
                *(self._new(segment, end) for segment in segments), key=lambda pair: pair[1].ts
            )
        for segment, record in found:
            self._reached[segment.source] = record.ts
            yield record

    def _new(self, segment: Segment, end: int) -> Iterator[tuple[Segment, Record]]:
        assert self._reached is not None
        after = self._reached.get(segment.source, self._start - 1)
        if self._tail.last(segment) > after:
            for block in read_blocks(self._tail.read(segment, after)):
                records = block.records() if block.last > after else ()
                yield from ((segment, r) for r in records if after < r.ts < end and r.kind < Kind.REPLY)
