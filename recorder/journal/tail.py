"""Reads open segments as they grow, without going over their old blocks again."""

from bisect import bisect_right
from typing import NamedTuple

from recorder.base.storage.folder import Folder
from recorder.base.times import FOREVER
from recorder.journal.blocks import read_blocks
from recorder.journal.segments import Segment, read_segment


class _BlockEnd(NamedTuple):
    last: int  # the time of its last record
    offset: int


class Tail:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._blocks: dict[Segment, list[_BlockEnd]] = {}

    def last(self, segment: Segment) -> int:
        """The time of the newest record that the segment holds now."""
        if not segment.is_open:
            return segment.last
        if segment not in self._blocks:
            self._blocks = {s: blocks for s, blocks in self._blocks.items() if s.source != segment.source}
        blocks = self._blocks.setdefault(segment, [_BlockEnd(segment.first - 1, 0)])
        offset = blocks[-1].offset
        try:
            data = self._folder.read(segment.path, offset)
        except FileNotFoundError:  # sealed since it was listed, and perhaps packed
            return max((block.last for block in read_blocks(read_segment(self._folder, segment))), default=0)
        blocks += [_BlockEnd(block.last, offset + block.end) for block in read_blocks(data)]
        return blocks[-1].last

    def read(self, segment: Segment, after: int) -> bytes:
        """At least the blocks that hold records later than `after`."""
        blocks = self._blocks.get(segment, [])
        done = bisect_right(blocks, after, key=lambda block: block.last)
        try:
            return self._folder.read(segment.path, blocks[done - 1].offset if done else 0)
        except FileNotFoundError:
            return read_segment(self._folder, segment)

    def first_after(self, segment: Segment, after: int) -> int:
        """The time of the first record later than `after`, or FOREVER."""
        if segment.last > after:
            for block in read_blocks(self.read(segment, after)):
                if block.last > after:
                    return next(record.ts for record in block.records() if record.ts > after)
        return FOREVER
