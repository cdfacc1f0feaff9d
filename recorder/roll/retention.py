"""Deletes whole past days, oldest first, and only what is rolled and, with a store, uploaded."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from recorder.base import durable
from recorder.base.retention import Retention
from recorder.base.settings import read_settings
from recorder.base.sizes import show_size
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_of, day_start, show_duration
from recorder.catalog.checkpoint import Checkpoint, list_checkpoints, read_checkpoint
from recorder.catalog.days import Day, read_day
from recorder.journal.segments import exchange_of, list_days, list_segments
from recorder.roll.commit import commit, exclusively
from recorder.roll.jobs import journals_in

log = logging.getLogger(__name__)

_EVERY_DAY = "9999-12-31"

# Whether the store has a checked copy of the segment at this path, or of the checkpoint and its files.
IsSafe = Callable[[str], bool]


class _StoredDay(NamedTuple):
    day: str
    journal: str
    size: int

    def is_due(self, age: int | None, over_size: bool, now: int) -> bool:
        ended = day_start(self.day) + DAY
        return ended <= now and (over_size or bool(age and now - ended >= age))


class _Rule(NamedTuple):
    kind: str
    age: int | None
    size: int | None
    find: Callable[[LocalFolder, str], Iterator[_StoredDay]]  # up to a day
    delete: Callable[[LocalFolder, Day, IsSafe], bool]


def _rules(retention: Retention) -> list[_Rule]:
    """Those that are set."""
    rules = [
        _Rule("journal", retention.journal_age, retention.journal_size, _journal_days, _delete_journal),
        _Rule("parquet", retention.parquet_age, retention.parquet_size, _parquet_days, _delete_parquet),
    ]
    return [rule for rule in rules if rule.age or rule.size]


def apply_retention(
    folder: LocalFolder, retention: Retention, is_safe: IsSafe | None, now: int | None = None
) -> None:
    now = now or time.time_ns()
    failure = None
    for rule in reversed(_rules(retention)):  # the Parquet first
        # A rule of age alone concerns only the old days, so the others are not looked at.
        last_day = day_of(now - rule.age) if rule.age and not rule.size else _EVERY_DAY
        held = sorted(rule.find(folder, last_day))
        total = sum(stored.size for stored in held)
        blocked = set()  # journals in which a day has to stay, so that what is kept is one run of days
        for stored in held:
            is_over_size = bool(rule.size and total > rule.size)
            if stored.journal in blocked or not stored.is_due(rule.age, is_over_size, now):
                continue
            with exclusively(folder, stored.journal):
                day = _rolled_day(folder, stored)
                try:
                    is_deleted = day is not None and rule.delete(folder, day, is_safe or (lambda path: True))
                except OSError as error:  # a disk too full for a commit can still lose its journal
                    failure = error
                    is_deleted = False
            if is_deleted:
                total -= stored.size
            else:
                blocked.add(stored.journal)
    if failure:
        raise failure


def describe_retention(folder: LocalFolder, retention: Retention, now: int | None = None) -> list[str]:
    """A line per rule, with what it would delete now, once that is rolled and uploaded."""
    now = now or time.time_ns()
    lines = []
    for kind, age, size, find, _ in _rules(retention):
        held = sorted(find(folder, _EVERY_DAY))
        if age:
            rule = f"{kind}_age keeps {show_duration(age).replace('.0', '')}"
            lines.append(f"{rule}; {_describe_due(held, age, None, now)}")
        if size:
            lines.append(f"{kind}_size keeps {show_size(size)}; {_describe_due(held, None, size, now)}")
    return lines or ["everything is kept"]


def _describe_due(held: list[_StoredDay], age: int | None, size: int | None, now: int) -> str:
    total = sum(stored.size for stored in held)
    due = []
    for stored in held:
        if stored.is_due(age, bool(size and total > size), now):
            due.append(stored)
            total -= stored.size
    if not due:
        return "it would delete nothing now"
    days = len({stored.day for stored in due})
    journals = ", ".join(sorted({stored.journal for stored in due}))
    span = f"{days} days, {due[0].day} to {due[-1].day}," if days > 1 else due[0].day
    return f"it would now delete {span} of {journals} ({show_size(sum(stored.size for stored in due))})"


def _journal_days(folder: LocalFolder, last_day: str) -> Iterator[_StoredDay]:
    for journal in journals_in(folder):
        for day in list_days(folder, journal):
            if day > last_day:
                break
            size = 0
            for segment in list_segments(folder, journal, day):
                with suppress(FileNotFoundError):  # sealed meanwhile
                    size += folder.size(segment.path)
            yield _StoredDay(day, journal, size)


def _parquet_days(folder: LocalFolder, last_day: str) -> Iterator[_StoredDay]:
    for journal in folder.names("checkpoints"):
        tree = f"parquet/{exchange_of(journal)}"
        tables = (f"{tree}/{name}" for name in folder.names(tree))
        dated = {name.removeprefix("date=") for table in tables for name in folder.names(table)}
        for day, paths in list_checkpoints(folder, journal).items():
            if day > last_day or day not in dated:  # an expired day has no folder left
                continue
            if size := sum(file.size for path in paths for file in read_checkpoint(folder, path).files):
                yield _StoredDay(day, journal, size)


def _rolled_day(folder: LocalFolder, held: _StoredDay) -> Day | None:
    """None while a roll has anything left to do to it."""
    day = read_day(folder, held.journal, held.day)
    settings = read_settings(folder)
    if not settings or sum(not checkpoint.is_late for checkpoint in day.checkpoints) > 1 or day.unrolled():
        return None
    plan = day.plan(folder, settings.numbers)
    return None if plan.anew or plan.onward or plan.history or not day.checkpoints else day


def _delete_journal(folder: LocalFolder, day: Day, is_safe: IsSafe) -> bool:
    if not all(is_safe(segment.path) for segment in day.segments):
        return False
    if not all(_is_intact(folder, own) for own in day.checkpoints if own not in day.frozen):
        return False
    for checkpoint in day.checkpoints:
        if checkpoint.frozen:
            continue
        checkpoint.frozen = True
        with suppress(OSError):  # on a full disk: a checkpoint with no segment left counts as frozen too
            commit(folder, checkpoint)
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
    if not all(is_safe(checkpoint.path) for checkpoint in day.checkpoints):
        return False
    size = sum(file.size for checkpoint in day.checkpoints for file in checkpoint.files)
    for checkpoint in day.checkpoints:
        checkpoint.files = []
        checkpoint.extents = []
        checkpoint.history = None
        checkpoint.expired = True
        # With the mark, its commit leaves the other checkpoints of the day alone.
        checkpoint.frozen |= len(day.checkpoints) > 1 and not checkpoint.is_late
        commit(folder, checkpoint)
    log.info("retention deleted the Parquet of %s %s (%s)", day.journal, day.name, show_size(size))
    return True
