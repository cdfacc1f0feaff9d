"""Deletes whole past days, oldest first, and only what is rolled and, with a store, uploaded."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from recorder.base import durable
from recorder.base.retention import Retention
from recorder.base.sizes import show_size
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_start, show_duration
from recorder.journal.segments import list_days, list_segments
from recorder.roll.catalog.checkpoint import Checkpoint, list_checkpoints, read_checkpoint
from recorder.roll.catalog.days import Day
from recorder.roll.jobs import journals_in
from recorder.roll.publishing import commit
from recorder.roll.roller import exclusively
from recorder.roll.stitch.resume import successions

log = logging.getLogger(__name__)

# Whether the store has a checked copy of the segment at this path, or of the checkpoint and its files.
IsSafe = Callable[[str], bool]


class _StoredDay(NamedTuple):
    day: str
    journal: str
    size: int

    def is_due(self, age: int | None, over_size: bool, now: int) -> bool:
        ended = day_start(self.day) + DAY
        return ended <= now and (over_size or bool(age and now - ended >= age))


def apply_retention(
    folder: LocalFolder, retention: Retention, is_safe: IsSafe | None, now: int | None = None
) -> None:
    now = now or time.time_ns()
    for age, size, find, delete in (
        (retention.journal_age, retention.journal_size, _journal_days, _delete_journal),
        (retention.parquet_age, retention.parquet_size, _parquet_days, _delete_parquet),
    ):
        held = sorted(find(folder)) if age or size else []
        total, blocked = sum(each.size for each in held), set()
        for each in held:
            if each.is_due(age, bool(size and total > size), now) and each.journal not in blocked:
                with exclusively(folder, each.journal):
                    day = _rolled_day(folder, each)
                    if day and delete(folder, day, is_safe or (lambda path: True)):
                        total -= each.size
                    else:
                        blocked.add(each.journal)  # what is kept stays one unbroken run of days


def describe_retention(folder: LocalFolder, retention: Retention, now: int | None = None) -> list[str]:
    """A line per rule, with what it would delete now, once that is rolled and uploaded. It changes nothing."""
    now, lines = now or time.time_ns(), []
    for kind, age, size, find in (
        ("journal", retention.journal_age, retention.journal_size, _journal_days),
        ("parquet", retention.parquet_age, retention.parquet_size, _parquet_days),
    ):
        held = sorted(find(folder)) if age or size else []
        if age:
            rule = f"{kind}_age keeps {show_duration(age).replace('.0', '')}"
            lines.append(f"{rule}; {_describe_due(held, age, None, now)}")
        if size:
            lines.append(f"{kind}_size keeps {show_size(size)}; {_describe_due(held, None, size, now)}")
    return lines or ["everything is kept"]


def _describe_due(held: list[_StoredDay], age: int | None, size: int | None, now: int) -> str:
    total, due = sum(each.size for each in held), []
    for each in held:
        if each.is_due(age, bool(size and total > size), now):
            due.append(each)
            total -= each.size
    if not due:
        return "it would delete nothing now"
    days, journals = len({each.day for each in due}), ", ".join(sorted({each.journal for each in due}))
    span = f"{days} days, {due[0].day} to {due[-1].day}," if days > 1 else due[0].day
    return f"it would now delete {span} of {journals} ({show_size(sum(each.size for each in due))})"


def _journal_days(folder: LocalFolder) -> Iterator[_StoredDay]:
    for journal in journals_in(folder):
        for day in list_days(folder, journal):
            size = 0
            for segment in list_segments(folder, journal, day):
                with suppress(FileNotFoundError):  # sealed meanwhile
                    size += folder.size(segment.path)
            yield _StoredDay(day, journal, size)


def _parquet_days(folder: LocalFolder) -> Iterator[_StoredDay]:
    for journal in folder.names("checkpoints"):
        for day, paths in list_checkpoints(folder, journal).items():
            if size := sum(file.size for path in paths for file in read_checkpoint(folder, path).files):
                yield _StoredDay(day, journal, size)


def _rolled_day(folder: LocalFolder, held: _StoredDay) -> Day | None:
    paths = list_checkpoints(folder, held.journal).get(held.day, [])
    segments = successions(folder, list_segments(folder, held.journal, held.day))
    day = Day(held.journal, held.day, segments, [read_checkpoint(folder, path) for path in paths], [])
    return day if len(paths) == 1 and not day.unrolled() else None


def _delete_journal(folder: LocalFolder, day: Day, is_safe: IsSafe) -> bool:
    checkpoint = day.checkpoints[0]
    if not all(is_safe(segment.path) for segment in day.segments) or not _is_intact(folder, checkpoint):
        return False
    path = folder.root / "journal" / day.journal / day.name
    doomed = path.with_name(".deleting")  # renamed first, so that a crash leaves no half of a day
    shutil.rmtree(doomed, ignore_errors=True)
    path.rename(doomed)
    durable.sync(path.parent)
    shutil.rmtree(doomed)
    log.info("retention deleted the journal of %s %s", day.journal, day.name)
    return True


def _is_intact(folder: LocalFolder, checkpoint: Checkpoint) -> bool:
    """The Parquet is about to become the only copy."""
    for file in checkpoint.files:
        path = checkpoint.file_path(file)
        if not (folder.root / path).exists() or file_crc32(folder.source(path)) != file.crc32:
            log.error(
                "retention keeps the journal of %s, because %s is damaged or missing", checkpoint.day, path
            )
            return False
    return True


def _delete_parquet(folder: LocalFolder, day: Day, is_safe: IsSafe) -> bool:
    checkpoint = day.checkpoints[0]
    if not is_safe(checkpoint.path):
        return False
    size = sum(file.size for file in checkpoint.files)
    checkpoint.files, checkpoint.extents, checkpoint.expired = [], [], True
    commit(folder, checkpoint)
    log.info("retention deleted the Parquet of %s %s (%s)", day.journal, day.name, show_size(size))
    return True
