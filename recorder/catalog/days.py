"""Decides what a day of a journal needs: nothing, more rolling, or rolling again from its start.

1. A day's Parquet is a function of its segments, the state at the end of the day before, and the settings.
2. So a change is carried forward, day by day, until the state at a day's end comes out as it was.
3. A checkpoint whose journal retention has deleted is *frozen*: its rows and its final state stay as they
   are. Frames that reach its day later are rolled into a *late* checkpoint beside it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import (
    LATE_WRITER,
    STORE_WRITER,
    Checkpoint,
    DamagedCheckpoint,
    fingerprint,
    input_fingerprint,
    list_checkpoints,
    read_checkpoint,
)
from recorder.catalog.history import neighbour_fingerprint
from recorder.catalog.parquet import tables_of
from recorder.journal.segments import Segment, exchange_of, list_segments, successions


@dataclass
class Plan:
    anew: bool = False  # roll the day from its start
    onward: bool = False  # add to what is rolled
    history: bool = False  # make the rows of its history again, and leave the recorded ones
    reason: str | None = None
    problem: str | None = None
    kept: bool = False  # a rebuild leaves it alone, for want of its journal


@dataclass
class Day:
    journal: str
    name: str
    segments: Mapping[Segment, bool]  # and whether another follows each
    checkpoints: Sequence[Checkpoint]  # one, except beside a frozen one or in a store that hosts share
    before: Sequence[Checkpoint]  # those whose final states it starts from
    consulted: Sequence[Checkpoint] = ()  # of the earlier days in which its trades were looked up

    @property
    def through(self) -> int:
        return max((each.through for each in self.checkpoints), default=0)

    @property
    def until(self) -> int:
        """How far it can be rolled: to the last end of a segment before any that is still open."""
        horizon = min((segment.first for segment in self.segments if segment.is_open), default=FOREVER)
        return max((segment.last for segment in self.segments if segment.last < horizon), default=0)

    @cached_property
    def frozen(self) -> list[Checkpoint]:
        """None if the whole journal has been put back."""
        found = [each for each in self.checkpoints if each.frozen or self._was_deleted(each)]
        return found if any(each.is_late or self._missing(each) for each in found) else []

    @property
    def is_late(self) -> bool:
        """Whether its segments are rolled into a late checkpoint."""
        return bool(self.frozen or (self.checkpoints and all(each.is_late for each in self.checkpoints)))

    def late_part(self) -> "Day":
        """The day as its late checkpoint sees it. It goes on only from late frames that run into its own."""
        starts = {(segment.source, segment.first - 1) for segment in self.segments}
        before = [
            each
            for each in self.before
            if each.is_late and any((s.source, s.last) in starts for s in each.segments_read())
        ]
        own = [each for each in self.checkpoints if each.is_late and each not in self.frozen]
        return replace(self, checkpoints=own, before=before)

    def read(self) -> dict[str, bool]:
        return {name: followed for each in self.checkpoints for name, followed in each.segments.items()}

    def unrolled(self) -> list[Segment]:
        def is_rolled(segment: Segment) -> bool:
            return any(
                segment.name in each.segments and segment.last <= each.through for each in self.checkpoints
            )

        return [segment for segment in self.segments if not is_rolled(segment)]

    def missing_segments(self) -> list[Segment]:
        """Rolled once and now gone. A segment that a longer copy has replaced is not missing."""
        return [segment for each in self.checkpoints for segment in self._missing(each)]

    def _missing(self, checkpoint: Checkpoint) -> list[Segment]:
        present = {(segment.first, segment.source): segment.last for segment in self.segments}
        return [s for s in checkpoint.segments_read() if present.get((s.first, s.source), 0) < s.last]

    def _was_deleted(self, checkpoint: Checkpoint) -> bool:
        """By hand, or by a version that left no mark, and that went on to roll later imports into it."""
        missing = self._missing(checkpoint)
        left, gone = set(checkpoint.segments_read()).difference(missing), {each.source for each in missing}
        return bool(missing) and all(
            not checkpoint.end and s.is_import and s.source not in gone for s in left
        )

    def missing_files(self, folder: Folder) -> list[str]:
        missing = []
        for checkpoint in self.checkpoints:
            for table in {file.table for file in checkpoint.files}:
                present = set(folder.names(checkpoint.partition(table)))
                absent = [f for f in checkpoint.files if f.table == table and f.name not in present]
                staged = (
                    {f"{checkpoint.staging}/{n}" for n in folder.names(checkpoint.staging)} if absent else ()
                )
                missing += [
                    checkpoint.file_path(f) for f in absent if checkpoint.staged_path(f) not in staged
                ]
        return missing

    def doubled(self) -> Stream | None:
        """A stream that several hosts recorded at once, so that their rows need arbitrating."""
        spans: dict[tuple[str, Stream], list[tuple[int, int]]] = {}
        for checkpoint in self.checkpoints if len(self.checkpoints) > 1 and not self.frozen else ():
            for table, stream, _, first, last in checkpoint.extents:
                others = spans.setdefault((table, stream), [])
                if stream.symbol and any(first <= end and start <= last for start, end in others):
                    return stream
                others.append((first, last))
        return None

    def unexplained_files(self, folder: Folder) -> list[str]:
        """Parquet files with no checkpoint, from a time that the journal no longer covers."""
        unexplained = []
        for table in tables_of(self.journal):
            partition = f"parquet/{exchange_of(self.journal)}/{table.name}/date={self.name}"
            for name in folder.names(partition):
                first, last = name[:19], name[20:39]
                bounds = (int(first), int(last)) if (first + last).isdecimal() else (0,)
                covered = all(any(s.first <= ts <= s.last for s in self.segments) for ts in bounds)
                if name.endswith(".parquet") and not covered and "gaps" not in table.name:
                    unexplained.append(f"{partition}/{name}")
        return unexplained

    def late_arrival(self) -> str | None:
        """A segment that belongs in time that is already rolled."""
        if len(self.checkpoints) > 1:  # several hosts' states cannot be carried on
            return next((segment.name for segment in self.unrolled()), None)
        read = self.read()
        for segment, followed in self.segments.items():
            is_news = segment.name not in read or (followed and not read[segment.name])
            if is_news and segment.first <= self.through and not (segment.is_open or segment.is_history):
                return segment.name
        return None

    def has_outdated_history(self, folder: Folder) -> bool:
        """Whether history has come for time that is rolled, or the days beside its history have changed."""
        read = self.read()
        if any(s.is_history and s.last <= self.through and s.name not in read for s in self.segments):
            return True
        return any(
            history.neighbours != neighbour_fingerprint(folder, self.journal, self.name, history.later_days)
            for checkpoint in self.checkpoints
            if (history := checkpoint.history)
        )

    def start_of(self, checkpoint: Checkpoint) -> Sequence[Checkpoint] | None:
        """What it was rolled from, unless that has changed. In a store, a host starts from its own day."""
        if checkpoint.lookback and checkpoint.consulted != input_fingerprint(self.consulted):
            return None
        own = [each for each in self.before if each.writer == checkpoint.writer]
        return next((each for each in (self.before, own) if fingerprint(each) == checkpoint.base), None)

    def _is_outdated(self, checkpoint: Checkpoint, *, shared: bool) -> bool:
        if shared and all(each.writer != STORE_WRITER for each in (checkpoint, *self.before)):
            return False  # the host sees to its own days
        return self.start_of(checkpoint) is not self.before

    def plan(self, folder: Folder, numbers: Numbers, *, rebuild: bool = False) -> Plan:
        if not self.is_late:
            return self._plan(folder, numbers, rebuild)
        part = self.late_part()
        if not part.checkpoints:
            return Plan(anew=bool(self.until), kept=rebuild)
        plan = part._plan(folder, numbers, rebuild)
        anew = plan.anew or plan.history or (plan.onward and not part.missing_segments())
        return replace(
            plan, anew=anew, onward=False, history=False, kept=rebuild and bool(self.missing_segments())
        )

    def _plan(self, folder: Folder, numbers: Numbers, rebuild: bool) -> Plan:
        if not self.until or (self.until < self.through and not self.missing_segments()):
            return Plan()
        if not self.checkpoints:
            if unexplained := self.unexplained_files(folder):
                return Plan(
                    problem=f"{unexplained[0]} has no checkpoint, and the journal no longer covers it"
                )
            return Plan(anew=True)
        reason = None
        if any(each.numbers != numbers and not each.expired for each in self.checkpoints):
            reason = f"its numbers are to be {numbers}"
        elif late := self.late_arrival():
            reason = f"{late} arrived after its time was rolled"
        elif stream := self.doubled():
            reason = f"several hosts recorded {stream}"
        elif lost := self.missing_files(folder):
            reason = f"{lost[0]} is missing"
        has_more = len(self.checkpoints) == 1 and self.until > self.through
        own = self.checkpoints[0]
        can_continue = has_more and not own.expired and (own.writer == STORE_WRITER or not folder.is_shared)
        if missing := self.missing_segments():
            # Rolling again would drop rows that nothing could bring back.
            problem = reason and f"{reason}, but it cannot be rolled again without {missing[0].name}"
            return Plan(onward=can_continue, problem=problem, kept=rebuild)
        if not reason and any(self._is_outdated(each, shared=folder.is_shared) for each in self.checkpoints):
            reason = "an earlier day has changed"
        if reason or rebuild or (has_more and not can_continue):
            return Plan(anew=True, reason=None if rebuild else reason)
        if not can_continue and self.has_outdated_history(folder):
            is_ours = len(self.checkpoints) == 1 and (own.writer == STORE_WRITER or not folder.is_shared)
            return Plan(history=True) if is_ours and not own.expired else Plan(anew=True)
        return Plan(onward=can_continue)


def read_day(folder: Folder, journal: str, name: str, *, skip_damaged: bool = False) -> Day:
    listed = list_checkpoints(folder, journal)

    def checkpoints(first: str, last: str, writer: str = "") -> list[Checkpoint]:
        paths = (path for day in listed if first <= day <= last for path in listed[day])
        return [read_checkpoint(folder, path) for path in paths if f".{writer}" in path]

    try:
        own = checkpoints(name, name)
    except DamagedCheckpoint:
        if not skip_damaged:
            raise
        own = []
    previous = max((day for day in listed if day < name), default="")
    # Late frames could not change the frozen days that follow them, so their state goes round those.
    late = [c for c in checkpoints("", previous, LATE_WRITER) if c.day < previous == c.horizon]
    lookback = min((each.lookback for each in own if each.lookback), default=name)
    segments = successions(folder, list_segments(folder, journal, name))
    return Day(
        journal, name, segments, own, late + checkpoints(previous, previous), checkpoints(lookback, previous)
    )
