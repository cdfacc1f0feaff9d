"""Reads records back in time order, across the sources of a journal."""

import heapq
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import FOREVER
from recorder.journal.blocks import Record, read_blocks, split_blocks, split_file
from recorder.journal.segments import Segment, all_segments, read_segment


class Damage(NamedTuple):
    """Records after `start`, up to and including `end`, are unreadable."""

    start: int
    end: int


def _time_of(record: Record | Damage) -> int:
    return record.ts if isinstance(record, Record) else record.start


def segment_pieces(folder: Folder, segment: Segment, inflated_size: int) -> Iterator[bytes]:
    """As `split_blocks` cuts it. A sealed segment on a disk is never in memory as a whole."""
    if segment.is_open or not isinstance(folder, LocalFolder):
        yield from split_blocks(read_segment(folder, segment), inflated_size)
        return
    with open(folder.source(segment.path), "rb") as file:  # it stays readable if packing replaces it
        yield from split_file(file, inflated_size)


def segment_records(folder: Folder, segment: Segment, after: int = 0) -> Iterator[Record | Damage]:
    """The records later than `after`, and the holes between them."""
    reached = segment.first - 1
    for block in read_blocks(read_segment(folder, segment)):
        if block.last <= reached:
            continue
        if block.index.after > max(reached, after):
            yield Damage(reached, block.index.after)
        reached = block.last
        if reached > after:
            yield from (record for record in block.records() if record.ts > after)
    if not segment.is_open and segment.last > max(reached, after):
        yield Damage(reached, segment.last)


def merged_records(
    folder: Folder, segments: Iterable[Segment], after: int = 0
) -> Iterator[tuple[Segment, Record | Damage]]:
    """The records of segments given by start time. Only those that overlap are in memory at once."""
    waiting = iter(segments)
    upcoming = next(waiting, None)
    heap: list[tuple[int, Segment, Record | Damage, Iterator[Record | Damage]]] = []

    def push(segment: Segment, records: Iterator[Record | Damage]) -> None:
        if (record := next(records, None)) is not None:
            heapq.heappush(heap, (_time_of(record), segment, record, records))

    while heap or upcoming:
        if upcoming and (not heap or upcoming.first <= heap[0][0]):
            push(upcoming, segment_records(folder, upcoming, after))
            upcoming = next(waiting, None)
        else:
            _, segment, record, records = heapq.heappop(heap)
            yield segment, record
            push(segment, records)


def journal_records(
    folder: Folder, journal: str, start: int = 0, end: int = FOREVER
) -> Iterator[tuple[Segment, Record | Damage]]:
    """Everything in [start, end), with the segment that holds it."""
    for segment, record in merged_records(folder, all_segments(folder, journal, start, end), start - 1):
        if _time_of(record) >= end:
            return
        yield segment, record
