"""The journal's files: their blocks' checksums, and every segment's presence."""

from collections.abc import Iterator

from recorder.base.storage.folder import Folder
from recorder.catalog.days import Day
from recorder.journal.blocks import read_blocks
from recorder.journal.segments import Segment, read_segment
from recorder.operate.verify.findings import Audit, Finding

SEGMENTS = "journal segments"
LOSSES = ("a block is damaged", "its end is damaged or cut off")


def check_segment(folder: Folder, segment: Segment, audit: Audit) -> int:
    """Returns its size."""
    data, found = read_segment(folder, segment), []
    reached, end = segment.first - 1, 0
    for block in read_blocks(data):
        if block.index.after > reached:
            found.append(Finding(segment.path, reached + 1, block.index.after, LOSSES[0]))
        elif block.start > end or block.index.after < reached:
            found.append(Finding(segment.path, reached, reached, "it holds stray bytes; no frame is lost"))
        reached, end = max(reached, block.last), block.end
    if not segment.is_open and (reached < segment.last or end < len(data)):
        problem = LOSSES[1] if reached < segment.last else "it ends in stray bytes"
        found.append(Finding(segment.path, min(reached + 1, segment.last), segment.last, problem))
    audit.judge(SEGMENTS, found)
    return len(data)


def missing_segments(day: Day) -> Iterator[Finding]:
    """Those that were rolled and are gone, and holes between a source's segments."""
    rolled = day.missing_segments()
    yield from (Finding(each.path, each.first, each.last, "it is missing") for each in rolled)
    ends: dict[str, int] = {}
    for segment in sorted([*day.segments, *rolled]):
        if ends.get(segment.source, segment.first) < segment.first - 1:
            lost = segment._replace(first=ends[segment.source] + 1, last=segment.first - 1)
            yield Finding(lost.path, lost.first, lost.last, "it is missing")
        ends[segment.source] = segment.last
