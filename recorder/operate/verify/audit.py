"""Runs every check on each day of each journal."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from recorder.base.collector import collector_paused
from recorder.base.errors import RecorderError
from recorder.base.settings import read_settings
from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, day_of, day_start
from recorder.catalog.checkpoint import (
    Checkpoint,
    DamagedCheckpoint,
    fingerprint,
    list_checkpoints,
    read_checkpoint,
)
from recorder.catalog.days import Day, read_day
from recorder.catalog.row_groups import open_listed, row_groups
from recorder.journal.segments import exchange_of, list_days, list_segments
from recorder.operate.verify.book_checksums import BookChecksums
from recorder.operate.verify.findings import Audit, Finding
from recorder.operate.verify.journal import LOSSES, check_segment, missing_segments
from recorder.operate.verify.parquet import FILES, Chains, file_problem, stray_files
from recorder.operate.verify.row_digests import Digests, differences, restitch
from recorder.read.select import Selection
from recorder.roll.stitch.resume import load_state

DAYS = "days equal in journal and Parquet"
_TRIES = 3


class _Replaced(Exception):
    """A running daemon changed the day's files meanwhile."""


def journals_of(folder: Folder, selection: Selection) -> list[str]:
    names = {*folder.names("journal"), *folder.names("checkpoints"), *folder.names("parquet")}
    return sorted(name for name in names if exchange_of(name) in selection.exchanges)


def audit_archive(folder: Folder, selection: Selection, progress: Callable[[int], None]) -> Audit:
    """`progress` is told of every byte of journal twice: when it is checked, and when it is stitched."""
    audit = Audit()
    for journal in journals_of(folder, selection):
        _JournalAudit(folder, journal, audit, progress).run(
            day_of(selection.start), day_of(selection.end - 1)
        )
    return audit


class _JournalAudit:
    def __init__(self, folder: Folder, journal: str, audit: Audit, progress: Callable[[int], None]) -> None:
        self._folder, self._journal, self._audit, self._progress = folder, journal, audit, progress
        self._gaps: Counter[str] = Counter()
        self._checksums = BookChecksums(folder, journal, audit)

    def run(self, first: str, last: str) -> None:
        folder, journal, audit = self._folder, self._journal, self._audit
        recorded = list_days(folder, journal)
        days = sorted({*recorded, *list_checkpoints(folder, journal)})
        expired = unrolled = 0
        whole: list[Day] = []  # the last so far that has its journal
        for name in (name for name in days if first <= name <= last):
            self._checksums.begin_day(segments := list_segments(folder, journal, name))
            for segment in segments:
                self._progress(check_segment(folder, segment, audit))
            for attempt in range(1, _TRIES + 1):
                try:
                    day = read_day(folder, journal, name)
                    self._check_day(day)
                except (_Replaced, FileNotFoundError):
                    if attempt == _TRIES:
                        raise RecorderError(
                            f"{journal} {name} kept changing during the audit; run it again"
                        ) from None
                    continue
                except DamagedCheckpoint as error:
                    audit.findings.append(
                        Finding(error.path, day_start(name), day_start(name) + DAY - 1, "it is damaged")
                    )
                    break
                # Retention takes the oldest days, whole. A version that left no mark rolled older imports.
                by_retention = all(
                    each.frozen or not any(each.end or not s.is_import for d in whole for s in d.segments)
                    for each in day.frozen
                )
                if day.frozen and by_retention:
                    expired += 1
                    audit.findings += missing_segments(day.late_part())
                else:
                    audit.findings += missing_segments(day)
                if day.segments and day.checkpoints and not day.is_late:
                    whole = [day]
                unrolled += len(day.unrolled())
                break
            self._checksums.finish_day()
        notes = {
            f"{expired} days have no journal any more, so only their Parquet was checked": expired,
            f"{unrolled} segments are not rolled yet": unrolled,
            "its Parquet has no checkpoints or journal to be checked against": not days,
            "recorded gaps: "
            + ", ".join(f"{n:,} {reason}" for reason, n in sorted(self._gaps.items())): self._gaps,
        }
        audit.notes += [f"{journal}: {note}" for note, applies in notes.items() if applies]

    def _checkpoints(self, name: str) -> list[Checkpoint]:
        paths = list_checkpoints(self._folder, self._journal).get(name, [])
        return [read_checkpoint(self._folder, path) for path in paths]

    @collector_paused()
    def _check_day(self, day: Day) -> None:
        audit, gaps = Audit(), Counter[str]()
        settings = read_settings(self._folder)
        for checkpoint in day.checkpoints:
            stored = self._check_files(checkpoint, audit, gaps)
            self._check_state(checkpoint, audit)
            present = {segment.name for segment in day.segments}
            # Against a journal that was damaged after its roll, sound Parquet would look wrong.
            holes = sum(
                each.path.split("/")[1:3] == [day.journal, day.name] and each.problem in LOSSES
                for each in self._audit.findings
            )
            if checkpoint.files and settings and checkpoint.numbers != settings.numbers:
                problem = (
                    f"its Parquet has {checkpoint.numbers} numbers and the archive {settings.numbers}; "
                    "`recorder roll` converts it"
                )
                audit.findings.append(Finding(checkpoint.path, day_start(day.name), day.through, problem))
            if checkpoint.expired or not present.issuperset(checkpoint.segments) or holes > checkpoint.holes:
                continue
            start = self._start_of(day, checkpoint)
            if isinstance(start, str):
                audit.notes.append(f"{day.journal}: {day.name} was not compared, as {start}")
            else:
                derived = restitch(self._folder, checkpoint, start, self._progress, self._checksums)
                found = list(differences(checkpoint, stored, derived, {each.path for each in audit.findings}))
                audit.count(DAYS, not found and not audit.findings)
                audit.findings += found
        if day.checkpoints and (strays := list(stray_files(self._folder, day))):
            now = replace(day, checkpoints=self._checkpoints(day.name))
            if not self._folder.names(day.checkpoints[0].staging):  # else a roll is under way, or was cut off
                audit.findings += [each for each in stray_files(self._folder, now) if each in strays]
        if stream := day.doubled():
            problem = f"several hosts recorded {stream}, so a plain reader sees it twice; roll the store"
            audit.findings.append(Finding(day.checkpoints[0].path, day_start(day.name), day.through, problem))
        self._audit.findings += audit.findings
        self._audit.notes += audit.notes
        self._audit.checked.update(audit.checked)
        self._audit.passed.update(audit.passed)
        self._gaps += gaps

    def _start_of(self, day: Day, checkpoint: Checkpoint) -> Sequence[Checkpoint] | str:
        """What to stitch it again from, or why that would not give the same rows."""
        if checkpoint.horizon or checkpoint.is_late or any(each.expired for each in day.consulted):
            return "it was rolled against days that retention has deleted"
        if any(segment.is_import and segment.first <= checkpoint.through for segment in day.unrolled()):
            return "an import is waiting for `recorder roll`"
        if (start := day.start_of(checkpoint)) is None and checkpoint.base == fingerprint([]):
            start = None if checkpoint.lookback else []
        return "an earlier day has changed since" if start is None else start

    def _check_state(self, checkpoint: Checkpoint, audit: Audit) -> None:
        try:
            load_state(self._folder, [checkpoint])
        except (DamagedCheckpoint, FileNotFoundError):
            if checkpoint.state in [each.state for each in self._checkpoints(checkpoint.day)]:
                problem = "it is damaged or missing"
                audit.findings.append(
                    Finding(checkpoint.state_path, checkpoint.through, checkpoint.through, problem)
                )

    def _check_files(self, checkpoint: Checkpoint, audit: Audit, gaps: Counter[str]) -> Digests:
        folder, stored = self._folder, Digests()
        chains = Chains(exchange_of(self._journal), audit)
        for file in checkpoint.files:
            path, problem = checkpoint.file_path(file), file_problem(folder, checkpoint, file)
            if problem and not any(file in each.files for each in self._checkpoints(checkpoint.day)):
                raise _Replaced
            audit.judge(FILES, [Finding(path, file.first, file.last, problem)] if problem else [])
            for rows in () if problem else row_groups(open_listed(folder, checkpoint, file)):
                stored.add(file.table, rows)
                if file.table == "books":
                    chains.check(path, rows)
                elif "gaps" in file.table:
                    gaps.update(map(str, rows["reason"].to_pylist()))
        return stored
