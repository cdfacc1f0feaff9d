"""A history segment: one day of one stream, from a file that the venue publishes.

It holds a `HistoryLayout`, then the file's lines in time order, many to a record, and last a `HistorySpan`.
The records' own times only put them in order.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from recorder.base import durable
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, MILLISECOND
from recorder.journal import events
from recorder.journal.blocks import FORMAT, Kind, Run, encode_block, fast_compressor, read_blocks
from recorder.journal.reader import Damage, segment_pieces
from recorder.journal.segments import Segment


class HistoryLayout(msgspec.Struct, frozen=True):
    stream: Stream
    file: str  # its name
    table: str
    columns: tuple[str, ...] = ()  # see `venues.history_csv`
    interval: str | None = None  # of candles


class HistorySpan(NamedTuple):
    """The time [start, end) in which a stream's rows come from a file, and have no receive time."""

    stream: Stream
    start: int
    end: int
    file: str


class HistoryWriter:
    """Writes one segment to a file of the caller's, which is open only during a call."""

    def __init__(self, path: Path, journal: str, layout: HistoryLayout, first_time: int) -> None:
        self._path = path
        self._journal = journal
        self._layout = layout
        self._day_end = first_time - first_time % DAY + DAY
        self._first = min(first_time, self._day_end - MILLISECOND)  # which leaves room for the records
        self._last = self._first + 1  # the header and the layout are put before the rest at the end

    def add(self, lines: bytes) -> None:
        block = encode_block([(self._last + 1, 0, Kind.HISTORY_LINES, [lines])], self._last, 1, {})
        self._last += 1
        with self._path.open("ab") as file:
            file.write(fast_compressor().compress(block))

    def finish(self, root: Path, source: str, start: int, end: int) -> Segment:
        """Write the whole segment below `root`. It vouches for the stream from `start` to `end`."""
        span = HistorySpan(self._layout.stream, start, end, self._layout.file)
        last = max(self._last + 2, min(end, self._day_end) - 1)
        opening: list[Run] = [
            (self._first, 0, Kind.EVENT, [events.encode_event(events.Header(FORMAT, source))]),
            (self._first + 1, 0, Kind.HISTORY_LAYOUT, [msgspec.json.encode(self._layout)]),
        ]
        closing: list[Run] = [
            (self._last + 1, 0, Kind.HISTORY_SPAN, [msgspec.json.encode(span)]),
            (last, 0, Kind.EVENT, [events.encode_event(events.Sealed())]),
        ]
        segment = Segment(self._first, last, source, self._journal)
        target = root / segment.path
        durable.make_folder(target.parent)
        compressor = fast_compressor()
        self._path.touch()
        with target.open("wb") as file, self._path.open("rb") as lines:
            file.write(compressor.compress(encode_block(opening, self._first - 1, 1, {})))
            while data := lines.read(2**22):
                file.write(data)
            file.write(compressor.compress(encode_block(closing, self._last, 1, {})))
        durable.sync(target)
        self._path.unlink()
        return segment


def read_history(folder: Folder, segment: Segment) -> Iterator[HistoryLayout | bytes | HistorySpan | Damage]:
    """What it holds, a block at a time. One whose import was undone holds nothing."""
    reached = segment.first - 1
    for piece in segment_pieces(folder, segment, 1):
        for block in read_blocks(piece):
            if block.last <= reached:
                continue
            if block.index.after > reached:
                yield Damage(reached, block.index.after)
            reached = block.last
            for record in block.records():
                if record.kind == Kind.HISTORY_LAYOUT:
                    yield msgspec.json.decode(record.payload, type=HistoryLayout)
                elif record.kind == Kind.HISTORY_LINES:
                    yield record.payload
                elif record.kind == Kind.HISTORY_SPAN:
                    yield msgspec.json.decode(record.payload, type=HistorySpan)
    if reached < segment.last:
        yield Damage(reached, segment.last)


def layout_of(folder: Folder, segment: Segment) -> HistoryLayout | Damage | None:
    first = next(read_history(folder, segment), None)
    return first if isinstance(first, HistoryLayout | Damage) else None
