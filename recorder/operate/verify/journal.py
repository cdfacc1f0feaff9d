"""The journal's files: their blocks' checksums, and every segment's presence."""

from collections.abc import Iterator

from recorder.base.storage.folder import Folder
from recorder.catalog.days import Day
from recorder.journal.blocks import read_blocks
from recorder.journal.segments import Segment, read_segment
from recorder.operate.verify.findings import Finding, Verification

SEGMENTS = "journal segments"
_DAMAGED_BLOCK = "a block is damaged"
_DAMAGED_END = "its end is damaged or cut off"
LOSSES = (_DAMAGED_BLOCK, _DAMAGED_END)  # the problems that cost frames


def check_segment(folder: Folder, segment: Segment, result: Verification) -> int:
    """Returns its size."""
    data = read_segment(folder, segment)
    found = []
    reached = segment.first - 1  # the time of the last record read
    end = 0  # and the offset after its block
    for block in read_blocks(data):
        if block.index.after > reached:
            found.append(Finding(segment.path, reached + 1, block.index.after, _DAMAGED_BLOCK))
        elif block.start > end or block.index.after < reached:
            found.append(Finding(segment.path, reached, reached, "it holds stray bytes; no frame is lost"))
        reached = max(reached, block.last)
        end = block.end
    if not segment.is_open and (reached < segment.last or end < len(data)):
        problem = _DAMAGED_END if reached < segment.last else "it ends in stray bytes"
        found.append(Finding(segment.path, min(reached + 1, segment.last), segment.last, problem))
    result.judge(SEGMENTS, found)
    return len(data)


def missing_segments(day: Day) -> Iterator[Finding]:
    """Those that were rolled and are gone, and holes between a source's segments."""
    rolled = day.missing_segments()
    for segment in rolled:
        yield Finding(segment.path, segment.first, segment.last, "it is missing")
    ends: dict[str, int] = {}
    for segment in sorted([*day.segments, *rolled]):
        if ends.get(segment.source, segment.first) < segment.first - 1:
            lost = segment._replace(first=ends[segment.source] + 1, last=segment.first - 1)
            yield Finding(lost.path, lost.first, lost.last, "it is missing")
        ends[segment.source] = segment.last
