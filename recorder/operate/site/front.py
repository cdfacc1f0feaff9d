"""The front page: whether it is recording now, the disk, and the calendar."""

import shutil
import time
from contextlib import suppress
from typing import NamedTuple

import msgspec

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY
from recorder.catalog.checkpoint import DamagedCheckpoint, list_checkpoints, read_checkpoint
from recorder.journal.segments import is_private, list_segments
from recorder.operate.daemon.status import Status, read_statuses
from recorder.operate.site.calendar import Calendar
from recorder.operate.site.query import Query
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection

PARAMETERS = ("page",)
_DAYS_FOR_GROWTH = 2


class Disk(NamedTuple):
    free: int
    growth: float  # bytes a day

    @property
    def days_left(self) -> int:
        return int(self.free / self.growth)


def front_page(index: ArchiveIndex, calendar: Calendar, query: Query) -> dict[str, object]:
    folder = index.folder
    daemons: list[Status] = []
    disk = None
    if isinstance(folder, LocalFolder):
        daemons = list(map(_public_part, read_statuses(folder)))
        with suppress(FileNotFoundError):  # the directory is not there yet
            disk = Disk(shutil.disk_usage(folder.root).free, _growth(index))
    return {
        "is_local": isinstance(folder, LocalFolder),
        "daemons": daemons,
        "running": [daemon for daemon in daemons if daemon.running],
        "problems": [problem for daemon in daemons for problem in daemon.problems],
        "disk": disk,
        "calendar": calendar.page(query.page_number()),
        "page": query.page_number(),
        "now": time.time_ns(),
    }


def _public_part(daemon: Status) -> Status:
    feeds = [feed for feed in daemon.feeds if not feed.private]
    journals = [journal for journal in daemon.journals if not is_private(journal.name)]
    return msgspec.structs.replace(daemon, feeds=feeds, journals=journals).judge(time.time_ns())


def _growth(index: ArchiveIndex) -> float:
    """By the journal and Parquet of each exchange's last days, and the time that they took."""
    growth = 0.0
    for journal in index.journals(Selection()):
        checkpoints = list_checkpoints(index.folder, journal.name)
        size = 0
        length = 0
        for day in journal.days()[-_DAYS_FOR_GROWTH:]:
            sealed = [
                segment for segment in list_segments(index.folder, journal.name, day) if not segment.is_open
            ]
            if not sealed:
                continue
            length += max(segment.last for segment in sealed) - sealed[0].first
            for segment in sealed:
                with suppress(FileNotFoundError):  # packed meanwhile
                    size += index.folder.size(segment.path)
            for path in checkpoints.get(day, []):
                with suppress(DamagedCheckpoint):  # the calendar reads such a day from its journal
                    size += sum(file.size for file in read_checkpoint(index.folder, path).files)
        if length:
            growth += size * DAY / length
    return growth
