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
    partition_of,
    read_checkpoint,
)
from recorder.catalog.history import neighbour_fingerprint
from recorder.catalog.parquet import file_times, tables_of
from recorder.journal.segments import Segment, list_segments, successions
from recorder.venues.schema import GAP_TABLES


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
        return max((checkpoint.through for checkpoint in self.checkpoints), default=0)

    @property
    def until(self) -> int:
        """How far it can be rolled: to the last end of a segment before any that is still open."""
        horizon = min((segment.first for segment in self.segments if segment.is_open), default=FOREVER)
        return max((segment.last for segment in self.segments if segment.last < horizon), default=0)

    @cached_property
    def frozen(self) -> list[Checkpoint]:
        """None if the whole journal has been put back."""
        found = [own for own in self.checkpoints if own.frozen or self._was_deleted(own)]
        return found if any(own.is_late or self._missing(own) for own in found) else []

    @property
    def is_late(self) -> bool:
        """Whether its segments are rolled into a late checkpoint."""
        if self.frozen:
            return True
        return bool(self.checkpoints) and all(checkpoint.is_late for checkpoint in self.checkpoints)

    def late_part(self) -> "Day":
        """The day as its late checkpoint sees it. It goes on only from late frames that run into its own."""
        starts = {(segment.source, segment.first - 1) for segment in self.segments}

        def runs_into_day(checkpoint: Checkpoint) -> bool:
            return any((segment.source, segment.last) in starts for segment in checkpoint.segments_read())

        before = [earlier for earlier in self.before if earlier.is_late and runs_into_day(earlier)]
        late = [own for own in self.checkpoints if own.is_late and own not in self.frozen]
        return replace(self, checkpoints=late, before=before)

    def read(self) -> dict[str, bool]:
        """The names of the segments that are rolled, and whether another followed each then."""
        return {name: followed for own in self.checkpoints for name, followed in own.segments.items()}

    def unrolled(self) -> list[Segment]:
        def is_rolled(segment: Segment) -> bool:
            return any(
                segment.name in own.segments and segment.last <= own.through for own in self.checkpoints
            )

        return [segment for segment in self.segments if not is_rolled(segment)]

    def missing_segments(self) -> list[Segment]:
        """Rolled once and now gone. A segment that a longer copy has replaced is not missing."""
        return [segment for checkpoint in self.checkpoints for segment in self._missing(checkpoint)]

    def _missing(self, checkpoint: Checkpoint) -> list[Segment]:
        present = {(segment.first, segment.source): segment.last for segment in self.segments}
        return [
            segment
            for segment in checkpoint.segments_read()
            if present.get((segment.first, segment.source), 0) < segment.last
        ]

    def _was_deleted(self, checkpoint: Checkpoint) -> bool:
        """Whether its journal is gone, although it has no mark of that.

        A person may have deleted it, or a version that left no mark and then rolled later imports into it.
        """
        missing = self._missing(checkpoint)
        if not missing:
            return False
        left = set(checkpoint.segments_read()).difference(missing)
        if left and checkpoint.end:
            return False
        deleted_sources = {segment.source for segment in missing}
        return all(segment.is_import and segment.source not in deleted_sources for segment in left)

    def missing_files(self, folder: Folder) -> list[str]:
        return [path for checkpoint in self.checkpoints for path in _missing_files(folder, checkpoint)]

    def doubled(self) -> Stream | None:
        """A stream that several hosts recorded at once, so that their rows need arbitrating."""
        if len(self.checkpoints) < 2 or self.frozen:
            return None
        spans: dict[tuple[str, Stream], list[tuple[int, int]]] = {}
        for checkpoint in self.checkpoints:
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
            partition = partition_of(self.journal, table.name, self.name)
            for name in folder.names(partition):
                if (
                    name.endswith(".parquet")
                    and table.name not in GAP_TABLES
                    and not self._journal_covers(name)
                ):
                    unexplained.append(f"{partition}/{name}")
        return unexplained

    def _journal_covers(self, file_name: str) -> bool:
        times = file_times(file_name)
        return times is not None and all(
            any(segment.first <= ts <= segment.last for segment in self.segments) for ts in times
        )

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
        for segment in self.segments:
            if segment.is_history and segment.last <= self.through and segment.name not in read:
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
        same_writer = [earlier for earlier in self.before if earlier.writer == checkpoint.writer]
        for start in (self.before, same_writer):
            if fingerprint(start) == checkpoint.base:
                return start
        return None

    def _is_outdated(self, checkpoint: Checkpoint, *, shared: bool) -> bool:
        if shared and all(rolled.writer != STORE_WRITER for rolled in (checkpoint, *self.before)):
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
        reason = self._reason_to_roll_again(folder, numbers)
        has_more = len(self.checkpoints) == 1 and self.until > self.through
        own = self.checkpoints[0]
        is_ours = len(self.checkpoints) == 1 and (own.writer == STORE_WRITER or not folder.is_shared)
        can_continue = has_more and is_ours and not own.expired
        if missing := self.missing_segments():
            # Rolling again would drop rows that nothing could bring back.
            problem = reason and f"{reason}, but it cannot be rolled again without {missing[0].name}"
            return Plan(onward=can_continue, problem=problem, kept=rebuild)
        if not reason and any(
            self._is_outdated(rolled, shared=folder.is_shared) for rolled in self.checkpoints
        ):
            reason = "an earlier day has changed"
        if reason or rebuild or (has_more and not can_continue):
            return Plan(anew=True, reason=None if rebuild else reason)
        if not can_continue and self.has_outdated_history(folder):
            return Plan(history=True) if is_ours and not own.expired else Plan(anew=True)
        return Plan(onward=can_continue)

    def _reason_to_roll_again(self, folder: Folder, numbers: Numbers) -> str | None:
        if any(own.numbers != numbers and not own.expired for own in self.checkpoints):
            return f"its numbers are to be {numbers}"
        if late := self.late_arrival():
            return f"{late} arrived after its time was rolled"
        if stream := self.doubled():
            return f"several hosts recorded {stream}"
        if lost := self.missing_files(folder):
            return f"{lost[0]} is missing"
        return None


def _missing_files(folder: Folder, checkpoint: Checkpoint) -> list[str]:
    """A file that is committed and still staged is not missing."""
    absent = []
    for table in {file.table for file in checkpoint.files}:
        present = set(folder.names(checkpoint.partition(table)))
        absent += [file for file in checkpoint.files if file.table == table and file.name not in present]
    if not absent:
        return []
    staged = {f"{checkpoint.staging}/{name}" for name in folder.names(checkpoint.staging)}
    return [checkpoint.file_path(file) for file in absent if checkpoint.staged_path(file) not in staged]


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
    late = [
        earlier
        for earlier in checkpoints("", previous, LATE_WRITER)
        if earlier.day < previous and earlier.horizon == previous
    ]
    lookback = min((checkpoint.lookback for checkpoint in own if checkpoint.lookback), default=name)
    segments = successions(folder, list_segments(folder, journal, name))
    return Day(
        journal, name, segments, own, late + checkpoints(previous, previous), checkpoints(lookback, previous)
    )
