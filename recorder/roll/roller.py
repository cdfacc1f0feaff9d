"""Rolls one journal, day by day.

A day depends only on its own segments and on the state at the end of the day before. So it is the unit
that is rolled again when data arrives late, and the unit that retention deletes.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import day_start
from recorder.journal.recovery import recover
from recorder.journal.segments import list_days, list_segments, rolls_held
from recorder.roll.catalog.checkpoint import (
    CHECKPOINT_FORMAT,
    Checkpoint,
    DamagedCheckpoint,
    fingerprint,
    list_checkpoints,
    read_checkpoint,
)
from recorder.roll.catalog.days import Day, Plan
from recorder.roll.catalog.row_groups import published_trade_ids
from recorder.roll.publishing import commit, finish_interrupted, set_aside
from recorder.roll.sink import Sink
from recorder.roll.stitch.resume import load_state, open_gaps, successions
from recorder.roll.stitch.state import State, encode_state
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, Lost, batches

log = logging.getLogger(__name__)

_FILES_PER_COMMIT = 32  # bounds what an interrupted backlog has to repeat


@dataclass
class Outcome:
    journal: str
    rows: Counter[str] = field(default_factory=Counter)
    through: int = 0
    broken_books: list[tuple[Stream, str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    waiting: bool = False  # for a living source to seal its segment
    kept: list[str] = field(default_factory=list)  # days that a rebuild had no journal for


@contextmanager
def exclusively(folder: LocalFolder, journal: str) -> Iterator[None]:
    """One process at a time changes a journal's Parquet, and first tidies up after the last."""
    with rolls_held(folder, journal):
        finish_interrupted(folder, journal)
        yield


class Roller:
    def __init__(
        self, folder: LocalFolder, journal: str, decoding: Decoding, writer: str | None = None
    ) -> None:
        self._folder, self._journal, self._decoding, self._writer = folder, journal, decoding, writer
        self._settled: dict[str, tuple[int, int]] = {}  # days with nothing to do, and their folders' stamps

    def roll(self, *, rebuild: bool = False, only: str | None = None) -> Outcome:
        folder, journal = self._folder, self._journal
        outcome = Outcome(journal)
        with exclusively(folder, journal):
            recorded = [only] if only else list_days(folder, journal)
            if rebuild:
                outcome.kept = [day for day in list_checkpoints(folder, journal) if day not in recorded]
            changed = rebuild
            for name in recorded:
                stamp = self._stamp(name)
                if not changed and self._settled.get(name) == stamp:
                    continue
                recover(folder, journal, [name])
                day = self._day(name, rebuild)
                changed = self._attend(day, outcome, rebuild)
                if any(segment.is_open for segment in day.segments):
                    outcome.waiting = True
                    break  # a living source may yet add to this day, and later days start from its end
                if not changed and not outcome.problems:
                    self._settled[name] = stamp
        return outcome

    def _stamp(self, day: str) -> tuple[int, int]:
        status = (self._folder.root / "journal" / self._journal / day).stat()
        return status.st_mtime_ns, status.st_size

    def _day(self, name: str, rebuild: bool) -> Day:
        folder, journal = self._folder, self._journal
        listed = list_checkpoints(folder, journal)
        earlier = [day for day in listed if day < name]
        before = [read_checkpoint(folder, path) for path in listed[earlier[-1]]] if earlier else []
        try:
            own = [read_checkpoint(folder, path) for path in listed.get(name, [])]
        except DamagedCheckpoint:
            if not rebuild:
                raise
            own = []
        return Day(journal, name, successions(folder, list_segments(folder, journal, name)), own, before)

    def _attend(self, day: Day, outcome: Outcome, rebuild: bool) -> bool:
        """Whether anything was rolled."""
        folder, numbers = self._folder, self._decoding.numbers
        plan = day.plan(folder, numbers, rebuild=rebuild)
        outcome.through = max(outcome.through, day.through)
        outcome.kept += [day.name] * plan.kept
        if plan.problem:
            outcome.problems.append(f"{day.journal} {day.name}: {plan.problem}")
        if plan.onward:
            try:
                state = load_state(folder, day.checkpoints)
            except (DamagedCheckpoint, FileNotFoundError) as error:
                if day.missing_segments():
                    raise
                plan = Plan(anew=True, reason=str(error))
            else:
                self._roll(day, day.checkpoints[0], state, outcome, stepwise=True)
        if plan.anew:
            if plan.reason:
                log.info("rolling %s %s again: %s", day.journal, day.name, plan.reason)
            only = day.checkpoints[0].writer if len(day.checkpoints) == 1 else None
            writer, base = self._writer or only or folder.identity(), fingerprint(day.before)
            checkpoint = Checkpoint(CHECKPOINT_FORMAT, day.journal, day.name, writer, numbers, base=base)
            state = load_state(folder, [each for each in day.before if each.numbers == numbers])
            # Rows that are already visible are replaced in one commit, so that none disappears meanwhile.
            self._roll(day, checkpoint, state, outcome, stepwise=not day.checkpoints and not rebuild)
        return plan.anew or plan.onward

    def _roll(
        self, day: Day, checkpoint: Checkpoint, state: State, outcome: Outcome, *, stepwise: bool
    ) -> None:
        folder, after = self._folder, max(checkpoint.through, day_start(day.name) - 1)

        def lookup(market: str, symbol: str, first: int, last: int) -> set[str]:
            sink.flush()
            return published_trade_ids(folder, checkpoint, market, symbol, first, last)

        def save() -> None:
            sink.flush()
            checkpoint.through, checkpoint.open_gaps = state.through, open_gaps(stitcher)
            checkpoint.segments |= {
                segment.name: followed
                for segment, followed in day.segments.items()
                if segment.last > after and segment.first <= state.through
            }
            commit(folder, checkpoint, encode_state(state))

        stitcher = Stitcher(day.journal, checkpoint.numbers, state, lookup)
        sealed = [segment for segment in day.segments if not segment.is_open]
        threads: AbstractContextManager[ThreadPoolExecutor | None]
        threads = ThreadPoolExecutor(1) if self._decoding.executor else nullcontext()
        with threads as writer:
            sink, committed = Sink(folder, checkpoint, state.streams, writer), len(checkpoint.files)
            for batch in batches(
                folder, sealed, day.segments, after, day.until, self._decoding, stitcher.stream_id
            ):
                checkpoint.holes += sum(isinstance(note[2], Lost) for note in batch.notes)
                sink.add(stitcher.stitch(batch), batch.end)
                if stepwise and len(checkpoint.files) >= committed + _FILES_PER_COMMIT:
                    save()
                    committed = len(checkpoint.files)
            if not stepwise and day.checkpoints and checkpoint.holes > sum(c.holes for c in day.checkpoints):
                kept = set_aside(folder, day.checkpoints)
                log.warning(
                    "%s %s: the journal was damaged after its last roll; the old Parquet is kept in %s",
                    day.journal,
                    day.name,
                    kept,
                )
            save()
        outcome.rows.update(sink.rows)
        outcome.through, outcome.broken_books = state.through, stitcher.broken_books()
