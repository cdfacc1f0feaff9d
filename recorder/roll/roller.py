"""Rolls one journal, day by day, on a disk or in a store. `catalog.days` has the rules."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial

from recorder.base.collector import collector_paused
from recorder.base.settings import Numbers, read_settings
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_start
from recorder.catalog.checkpoint import (
    CHECKPOINT_FORMAT,
    LATE_WRITER,
    ROLL_RULES,
    STORE_WRITER,
    Checkpoint,
    DamagedCheckpoint,
    fingerprint,
    list_checkpoints,
    read_checkpoints,
)
from recorder.catalog.day_index import update_day_index
from recorder.catalog.days import Day, Plan, read_day
from recorder.catalog.parquet import write_empty_gaps
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.journal.recovery import recover
from recorder.journal.segments import list_days
from recorder.roll.commit import commit, exclusively, set_aside
from recorder.roll.compaction import compact
from recorder.roll.history import drop_history, roll_history
from recorder.roll.late import LateRows
from recorder.roll.settled import SettledDays
from recorder.roll.stitch.resume import broken_books, load_state, open_gaps
from recorder.roll.stitch.state import State, encode_state, state_digest
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stretches import Stretch, roll_stretch, stretches
from recorder.roll.undecoded import Undecoded
from recorder.roll.workers import Workers

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    journal: str
    rows: Counter[str] = field(default_factory=Counter)
    through: int = 0
    broken_books: list[tuple[Stream, str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    waiting: bool = False  # for a living source to seal its segment
    kept: list[str] = field(default_factory=list)  # days that a rebuild had no journal for
    undecoded: Undecoded = field(default_factory=Undecoded)


class Roller:
    def __init__(self, folder: Folder, journal: str, numbers: Numbers) -> None:
        self._folder = folder
        self._journal = journal
        self._numbers = numbers
        self._workers: Workers | None = None
        self._progress: Callable[[int], None] | None = None
        self._frozen: list[Checkpoint] | None = None  # of all days; found once a roll, if it is needed
        self._copies = RecordedCopies(folder, journal)

    def roll(
        self,
        *,
        rebuild: bool = False,
        workers: Workers | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> Outcome:
        self._workers = workers
        self._progress = progress
        folder = self._folder
        journal = self._journal
        outcome = Outcome(journal)
        self._frozen = None
        self._copies = RecordedCopies(folder, journal)
        with exclusively(folder, journal):
            # Read under the lock each time, because another process may have converted the archive.
            if (settings := read_settings(folder)) and settings.numbers != self._numbers:
                self._numbers = settings.numbers
            recorded = list_days(folder, journal)
            if rebuild:
                outcome.kept = [day for day in list_checkpoints(folder, journal) if day not in recorded]
            settled = SettledDays(folder, journal, self._numbers)
            is_settled = not rebuild  # so far: a day that changes may change the later ones
            for name in recorded:
                stamp = settled.stamp(name)
                through = settled.through_if_settled(name, stamp) if is_settled else None
                is_settled = through is not None
                if through is not None:
                    settled.keep(name, stamp, through)
                    outcome.through = max(outcome.through, through)
                    continue
                if isinstance(folder, LocalFolder):
                    recover(folder, journal, [name])
                day = read_day(folder, journal, name, skip_damaged=rebuild)
                changed = self._roll_day(day, outcome, rebuild)
                if any(segment.is_open for segment in day.segments):
                    outcome.waiting = True
                    break  # a living source may yet add to this day, and later days start from its end
                if not changed and not outcome.problems:
                    settled.keep(name, stamp, day.through)
            settled.save()
            if outcome.through:
                write_empty_gaps(folder, journal)
                update_day_index(folder, journal)
        return outcome

    def _roll_day(self, day: Day, outcome: Outcome, rebuild: bool) -> bool:
        """Whether anything was rolled."""
        plan = day.plan(self._folder, self._numbers, rebuild=rebuild)
        outcome.through = max(outcome.through, day.through)
        if plan.kept:
            outcome.kept.append(day.name)
        if plan.problem:
            outcome.problems.append(f"{day.journal} {day.name}: {plan.problem}")
        if plan.onward:
            try:
                state = load_state(self._folder, day.checkpoints)
            except (DamagedCheckpoint, FileNotFoundError) as error:
                if day.missing_segments():
                    raise
                plan = Plan(anew=True, reason=str(error))
            else:
                day.checkpoints[0].frozen = False
                self._roll(day, day.checkpoints[0], state, outcome, stepwise=True)
        if plan.anew:
            if plan.reason:
                log.info("rolling %s %s again: %s", day.journal, day.name, plan.reason)
            self._roll_anew(day, outcome, rebuild)
        if plan.history:
            self._roll_history_again(day, outcome)
        return plan.anew or plan.onward or plan.history

    def _roll_history_again(self, day: Day, outcome: Outcome) -> None:
        (rolled,) = day.checkpoints
        checkpoint = deepcopy(rolled)
        drop_history(checkpoint)
        self._add_history(day, checkpoint, outcome)
        if checkpoint.holes > rolled.holes:
            self._salvage(day)
        commit(self._folder, checkpoint)

    def _add_history(self, day: Day, checkpoint: Checkpoint, outcome: Outcome) -> None:
        roll_history(self._folder, day, checkpoint, self._copies)
        for file in filter(checkpoint.is_history, checkpoint.files):
            outcome.rows[file.table] += file.rows
        if self._progress:
            self._progress(
                sum(self._folder.size(segment.path) for segment in day.segments if segment.is_history)
            )

    def _salvage(self, day: Day) -> None:
        log.warning(
            "%s %s: the journal was damaged after its last roll; the old Parquet is kept in %s",
            day.journal,
            day.name,
            set_aside(self._folder, day.checkpoints),
        )

    def _roll_anew(self, day: Day, outcome: Outcome, rebuild: bool) -> None:
        folder = self._folder
        numbers = self._numbers
        horizon = self._horizon(day)
        if day.is_late or (horizon and not day.checkpoints):
            for frozen in day.frozen:
                if not frozen.frozen:  # its journal was deleted without a mark
                    frozen.frozen = True
                    commit(folder, frozen)
            writer = f"{LATE_WRITER}{len(day.frozen)}"
            day = day.late_part()
        elif isinstance(folder, LocalFolder):
            writer = day.checkpoints[0].writer if len(day.checkpoints) == 1 else folder.identity()
        else:
            writer = STORE_WRITER
        checkpoint = Checkpoint(
            CHECKPOINT_FORMAT, day.journal, day.name, writer, numbers, base=fingerprint(day.before)
        )
        checkpoint.horizon = horizon
        checkpoint.rules = ROLL_RULES
        # Rows that are already visible are replaced in one commit, so that none disappears meanwhile.
        stepwise = not (day.checkpoints or rebuild or horizon)
        self._roll(day, checkpoint, load_state(folder, day.before, numbers), outcome, stepwise=stepwise)

    def _horizon(self, day: Day) -> str:
        """The last frozen day, unless that is an earlier one."""
        days = list_checkpoints(self._folder, self._journal)
        if not day.frozen and max(days, default="") <= day.name:
            return ""
        return max((frozen.day for frozen in self._all_frozen() if frozen.day >= day.name), default="")

    def _all_frozen(self) -> list[Checkpoint]:
        if self._frozen is None:
            self._frozen = []
            for name in list_checkpoints(self._folder, self._journal):
                with suppress(DamagedCheckpoint):  # its own roll reports that
                    self._frozen += read_day(self._folder, self._journal, name).frozen
        return self._frozen

    def _late_rows(self, checkpoint: Checkpoint, stitcher: Stitcher) -> LateRows:
        frozen = self._all_frozen()
        skipped = {own.path for own in (checkpoint, *frozen)}
        others = read_checkpoints(self._folder, self._journal, skip_damaged=True)
        others = [other for other in others if other.path not in skipped]
        if not checkpoint.is_late:
            others = [other for other in others if other.is_late and other.day != checkpoint.day]
        return LateRows(self._folder, checkpoint, stitcher, frozen, others)

    @collector_paused()
    def _roll(
        self, day: Day, checkpoint: Checkpoint, state: State, outcome: Outcome, *, stepwise: bool
    ) -> None:
        folder = self._folder
        after = max(checkpoint.through, day_start(day.name) - 1)

        if any(segment.is_history for segment in day.segments):  # its rows are made last, in one commit
            stepwise = False
            checkpoint = deepcopy(checkpoint)
            drop_history(checkpoint)
        checkpoint.horizon = checkpoint.horizon or self._horizon(day)
        workers = self._workers.count if self._workers else 1
        parts = list(stretches(folder, day.segments, after, day.until, workers))
        if checkpoint.horizon:  # what late rows are matched against is found once
            segments = {segment: followed for part in parts for segment, followed in part.segments.items()}
            parts = [Stretch(segments, after, day.until, size=0)]
        for stretch in parts:
            known = len(checkpoint.files)
            state = self._roll_stretch(checkpoint, state, stretch)
            outcome.undecoded.add(folder, checkpoint, checkpoint.files[known:])
            for file in checkpoint.files[known:]:
                outcome.rows[file.table] += file.rows
            checkpoint.segments |= {segment.name: followed for segment, followed in stretch.segments.items()}
            if not stepwise and stretch is not parts[-1]:
                continue
            checkpoint.through = state.through
            self._add_history(day, checkpoint, outcome)
            known_holes = sum(rolled.holes for rolled in day.checkpoints)
            if not stepwise and day.checkpoints and checkpoint.holes > known_holes:
                self._salvage(day)
            checkpoint.open_gaps = open_gaps(state)
            checkpoint.end = state_digest(state)
            commit(folder, checkpoint, encode_state(state))
        if folder.is_shared:  # no daemon compacts a store
            compact(folder, checkpoint, day_start(day.name) + DAY)
        outcome.through = state.through
        outcome.broken_books = broken_books(state)

    def _roll_stretch(self, checkpoint: Checkpoint, state: State, stretch: Stretch) -> State:
        late = partial(self._late_rows, checkpoint) if checkpoint.horizon else None
        if self._workers and not late:
            new_state = self._workers.roll(self._folder, checkpoint, state, stretch)
            if new_state:
                if self._progress:
                    self._progress(stretch.size)
                return new_state
        roll_stretch(self._folder, checkpoint, state, stretch, late=late, progress=self._progress)
        return state
