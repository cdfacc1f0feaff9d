"""Runs every check of `verify` on each day of each journal."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from recorder.base.collector import collector_paused
from recorder.base.errors import RecorderError
from recorder.base.settings import read_settings
from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, day_of, day_start
from recorder.catalog.checkpoint import (
    ROLL_RULES,
    Checkpoint,
    DamagedCheckpoint,
    fingerprint,
    list_checkpoints,
    read_checkpoint,
)
from recorder.catalog.days import Day, read_day
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.catalog.row_groups import open_listed, row_groups
from recorder.journal.segments import exchange_of, list_days, list_segments
from recorder.operate.verify.book_checksums import BookChecksums
from recorder.operate.verify.findings import Finding, Verification
from recorder.operate.verify.journal import LOSSES, check_segment, missing_segments
from recorder.operate.verify.parquet import FILES, SequenceCheck, file_problem, stray_files
from recorder.operate.verify.row_digests import Digests, differences, restitch
from recorder.read.select import Selection
from recorder.roll.stitch.resume import load_state
from recorder.venues.schema import BOOK_REACH

DAYS = "days equal in journal and Parquet"
_TRIES = 3


class _FilesReplaced(Exception):
    """A running daemon changed the day's files during the check."""


class _NotComparable(Exception):
    """Stitching the day again would not give the rows that it was rolled to. The message says why."""


def journals_of(folder: Folder, selection: Selection) -> list[str]:
    names = {*folder.names("journal"), *folder.names("checkpoints"), *folder.names("parquet")}
    return sorted(name for name in names if exchange_of(name) in selection.exchanges)


def verify_archive(folder: Folder, selection: Selection, progress: Callable[[int], None]) -> Verification:
    """`progress` is told of every byte of journal twice: when it is checked, and when it is stitched."""
    result = Verification()
    first_day = day_of(selection.start)
    last_day = day_of(selection.end - 1)
    for journal in journals_of(folder, selection):
        _JournalCheck(folder, journal, result, progress).run(first_day, last_day)
    return result


class _JournalCheck:
    def __init__(
        self, folder: Folder, journal: str, result: Verification, progress: Callable[[int], None]
    ) -> None:
        self._folder = folder
        self._journal = journal
        self._result = result
        self._progress = progress
        self._checksums = BookChecksums(folder, journal, result)
        self._copies = RecordedCopies(folder, journal)
        self._gaps: Counter[str] = Counter()  # recorded gaps, by reason
        self._days_without_journal = 0
        self._unrolled_segments = 0
        self._last_whole_day: Day | None = None  # the latest so far that is rolled and has its journal

    def run(self, first_day: str, last_day: str) -> None:
        days = {*list_days(self._folder, self._journal), *list_checkpoints(self._folder, self._journal)}
        for name in sorted(days):
            if first_day <= name <= last_day:
                self._check_day(name)
        if self._days_without_journal:
            count = self._days_without_journal
            self._note(f"{count} days have no journal any more, so only their Parquet was checked")
        if self._unrolled_segments:
            self._note(f"{self._unrolled_segments} segments are not rolled yet")
        if not days:
            self._note("its Parquet has no checkpoints or journal to be checked against")
        if self._gaps:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in sorted(self._gaps.items()))
            self._note(f"recorded gaps: {counts}")

    def _note(self, text: str) -> None:
        self._result.notes.append(f"{self._journal}: {text}")

    def _check_day(self, name: str) -> None:
        segments = list_segments(self._folder, self._journal, name)
        self._checksums.begin_day(segments)
        for segment in segments:
            self._progress(check_segment(self._folder, segment, self._result))
        try:
            day = self._check_rolled_part(name)
        except DamagedCheckpoint as error:
            start = day_start(name)
            self._result.findings.append(Finding(error.path, start, start + DAY - 1, "it is damaged"))
        else:
            self._check_segments_are_there(day)
        self._checksums.finish_day()

    def _check_rolled_part(self, name: str) -> Day:
        """Starts over if a daemon replaces the day's files meanwhile."""
        for _ in range(_TRIES):
            try:
                day = read_day(self._folder, self._journal, name)
                self._check_checkpoints(day)
            except (_FilesReplaced, FileNotFoundError):
                continue
            return day
        raise RecorderError(f"{self._journal} {name} kept changing while it was verified; run it again")

    def _check_segments_are_there(self, day: Day) -> None:
        if day.frozen and all(map(self._was_deleted_by_retention, day.frozen)):
            self._days_without_journal += 1
            self._result.findings += missing_segments(day.late_part())
        else:
            self._result.findings += missing_segments(day)
        if day.segments and day.checkpoints and not day.is_late:
            self._last_whole_day = day
        self._unrolled_segments += len(day.unrolled())

    def _was_deleted_by_retention(self, checkpoint: Checkpoint) -> bool:
        """Retention marks what it deletes. Where there is no mark, it would have taken older days first."""
        if checkpoint.frozen or self._last_whole_day is None:
            return True
        # A version that left no mark, and no `end`, went on to roll imports of older days.
        return not checkpoint.end and all(segment.is_import for segment in self._last_whole_day.segments)

    def _current_checkpoints(self, name: str) -> list[Checkpoint]:
        paths = list_checkpoints(self._folder, self._journal).get(name, [])
        return [read_checkpoint(self._folder, path) for path in paths]

    @collector_paused()
    def _check_checkpoints(self, day: Day) -> None:
        """What is found counts only if the whole day could be checked."""
        found = Verification()
        gaps: Counter[str] = Counter()
        for checkpoint in day.checkpoints:
            stored = self._check_files(checkpoint, found, gaps)
            self._check_state(checkpoint, found)
            self._check_numbers(day, checkpoint, found)
            if self._has_journal_as_rolled(day, checkpoint):
                self._compare_with_journal(day, checkpoint, stored, found)
        found.findings += self._stray_files(day)
        if stream := day.doubled():
            problem = f"several hosts recorded {stream}, so a plain reader sees it twice; roll the store"
            found.findings.append(Finding(day.checkpoints[0].path, day_start(day.name), day.through, problem))
        self._result.include(found)
        self._gaps += gaps

    def _check_files(self, checkpoint: Checkpoint, found: Verification, gaps: Counter[str]) -> Digests:
        """Returns the digests of the sound files' rows, and counts their gaps into `gaps`."""
        stored = Digests()
        sequences = SequenceCheck(exchange_of(self._journal), found)
        for file in checkpoint.files:
            path = checkpoint.file_path(file)
            if problem := file_problem(self._folder, checkpoint, file):
                if not any(file in current.files for current in self._current_checkpoints(checkpoint.day)):
                    raise _FilesReplaced
                found.judge(FILES, [Finding(path, file.first, file.last, problem)])
                continue
            found.judge(FILES, [])
            for rows in row_groups(open_listed(self._folder, checkpoint, file)):
                stored.add(file.table, rows)
                if file.table == "books":
                    sequences.check(path, rows)
                elif "gaps" in file.table:
                    gaps.update(map(str, rows["reason"].to_pylist()))
        return stored

    def _check_state(self, checkpoint: Checkpoint, found: Verification) -> None:
        try:
            load_state(self._folder, [checkpoint])
        except (DamagedCheckpoint, FileNotFoundError):
            if any(checkpoint.state == now.state for now in self._current_checkpoints(checkpoint.day)):
                ts = checkpoint.through
                found.findings.append(Finding(checkpoint.state_path, ts, ts, "it is damaged or missing"))

    def _check_numbers(self, day: Day, checkpoint: Checkpoint, found: Verification) -> None:
        settings = read_settings(self._folder)
        if checkpoint.files and settings and checkpoint.numbers != settings.numbers:
            problem = (
                f"its Parquet has {checkpoint.numbers} numbers and the archive {settings.numbers}; "
                "`recorder roll` converts it"
            )
            found.findings.append(Finding(checkpoint.path, day_start(day.name), day.through, problem))

    def _has_journal_as_rolled(self, day: Day, checkpoint: Checkpoint) -> bool:
        """Against a journal that was damaged after its roll, sound Parquet would look wrong."""
        day_folder = f"journal/{day.journal}/{day.name}/"
        holes = [
            finding
            for finding in self._result.findings
            if finding.path.startswith(day_folder) and finding.problem in LOSSES
        ]
        present = {segment.name for segment in day.segments}
        is_whole = present.issuperset(checkpoint.segments) and len(holes) <= checkpoint.holes
        return is_whole and not checkpoint.expired

    def _compare_with_journal(
        self, day: Day, checkpoint: Checkpoint, stored: Digests, found: Verification
    ) -> None:
        try:
            before = _start_of(day, checkpoint)
            if checkpoint.history and (found.findings or day.has_outdated_history(self._folder)):
                raise _NotComparable("its history is to be rolled again")
        except _NotComparable as reason:
            found.notes.append(f"{day.journal}: {day.name} was not compared, as {reason}")
            return
        derived = restitch(self._folder, checkpoint, before, self._progress, self._checksums, self._copies)
        damaged = {finding.path for finding in found.findings}
        differing = list(differences(checkpoint, stored, derived, damaged))
        has_doubled_trades = stored.trades > derived.trades  # which no rules allow
        if checkpoint.rules != ROLL_RULES and not has_doubled_trades:
            # Its files are as they were written. Readers find a missing reach from the snapshots.
            newer_tables = (f"/{BOOK_REACH.name}/", "/losses/")
            differing = [file for file in differing if not any(name in file.path for name in newer_tables)]
            if differing:
                found.notes.append(_other_rules_note(checkpoint, differing))
                return
        found.findings += differing
        found.count(DAYS, not found.findings)

    def _stray_files(self, day: Day) -> list[Finding]:
        """Files that neither the day's checkpoints nor their successors list."""
        strays = list(stray_files(self._folder, day)) if day.checkpoints else []
        if not strays:
            return []
        current = replace(day, checkpoints=self._current_checkpoints(day.name))
        if self._folder.names(day.checkpoints[0].staging):
            return []  # a roll is under way, or was cut off
        return [finding for finding in stray_files(self._folder, current) if finding in strays]


def _other_rules_note(checkpoint: Checkpoint, differing: Sequence[Finding]) -> str:
    day = f"{checkpoint.journal}: {checkpoint.day}"
    if checkpoint.rules > ROLL_RULES:
        return f"{day} was not compared, as a later release rolled it"
    tables = ", ".join(sorted({finding.path.split("/")[2] for finding in differing}))
    return f"{day} was rolled by an earlier release; `recorder roll --rebuild` would improve its {tables}"


def _start_of(day: Day, checkpoint: Checkpoint) -> Sequence[Checkpoint]:
    """The checkpoints from whose state the day was rolled. Raises _NotComparable."""
    if checkpoint.horizon or checkpoint.is_late or any(earlier.expired for earlier in day.consulted):
        raise _NotComparable("it was rolled against days that retention has deleted")
    if any(segment.is_import and segment.first <= checkpoint.through for segment in day.unrolled()):
        raise _NotComparable("an import is waiting for `recorder roll`")
    before = day.start_of(checkpoint)
    if before is not None:
        return before
    if checkpoint.base == fingerprint([]) and not checkpoint.lookback:
        return []  # it was the first day when it was rolled
    raise _NotComparable("an earlier day has changed since")
