"""Seals the segments that a dead process left open."""

import logging
import os

from recorder.base import durable
from recorder.base.storage.folder import LocalFolder
from recorder.journal.blocks import read_blocks, split_blocks
from recorder.journal.segments import Segment, list_days, list_segments

log = logging.getLogger(__name__)


def intact_end(data: bytes) -> tuple[int, int] | None:
    """The size up to the end of the last intact block, and the time of its last record."""
    offset = len(data)
    for piece in reversed(list(split_blocks(data, 1))):
        offset -= len(piece)
        if blocks := list(read_blocks(piece)):
            return offset + blocks[-1].end, blocks[-1].last
    return None


def recover(folder: LocalFolder, journal: str, days: list[str] | None = None) -> None:
    """Needs no free space, so it also works on a full disk."""
    if days is None:
        days = list_days(folder, journal)
    for day in days:
        for segment in list_segments(folder, journal, day):
            if segment.is_open:
                _seal(folder, segment)


def _seal(folder: LocalFolder, segment: Segment) -> None:
    path = folder.root / segment.path
    try:
        file = path.open("r+b")
    except FileNotFoundError:
        return
    with file:
        if not durable.try_lock(file.fileno()) or not path.exists():
            return
        data = file.read()
        size, last = intact_end(data) or (len(data), segment.first)
        file.truncate(size)
        os.fsync(file.fileno())
        path.rename(folder.root / segment._replace(last=last).path)
        durable.sync(path.parent)
    log.warning("recovered %s after an unclean stop; cut %d torn bytes", segment.path, len(data) - size)


def newest_time(folder: LocalFolder, journal: str, role: str) -> int:
    """When the last sealed segment of a role's runs ends, or 0."""
    for day in reversed(list_days(folder, journal)):
        segments = list_segments(folder, journal, day)
        if ends := [s.last for s in segments if not s.is_open and s.source.rpartition("-")[0] == role]:
            return max(ends)
    return 0
