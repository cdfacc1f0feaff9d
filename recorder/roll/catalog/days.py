"""Decides what a day of a journal needs: nothing, more rolling, or rolling again from its start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.journal.segments import Segment, exchange_of, is_private
from recorder.roll.catalog.checkpoint import Checkpoint, fingerprint
from recorder.venues import decoder_of


@dataclass
class Plan:
    anew: bool = False  # roll the day from its start
    onward: bool = False  # add to what is rolled
    reason: str | None = None
    problem: str | None = None
    kept: bool = False  # a rebuild leaves it alone, for want of its journal


@dataclass
class Day:
    journal: str
    name: str
    segments: Mapping[Segment, bool]  # and whether another follows each
    checkpoints: Sequence[Checkpoint]  # one, except in a store that several hosts share
    before: Sequence[Checkpoint]  # of the rolled day before

    @property
    def through(self) -> int:
        return max((each.through for each in self.checkpoints), default=0)

    @property
    def until(self) -> int:
        """How far it can be rolled: to the last end of a segment before any that is still open."""
        horizon = min((segment.first for segment in self.segments if segment.is_open), default=FOREVER)
        return max((segment.last for segment in self.segments if segment.last < horizon), default=0)

    def read(self) -> dict[str, bool]:
        return {name: followed for each in self.checkpoints for name, followed in each.segments.items()}

    def unrolled(self) -> list[Segment]:
        def is_rolled(segment: Segment) -> bool:
            return any(
                segment.name in each.segments and segment.last <= each.through for each in self.checkpoints
            )

        return [segment for segment in self.segments if not is_rolled(segment)]

    def missing_segments(self) -> list[str]:
        """Rolled once and now gone. A segment that a longer copy has replaced is not missing."""
        present = {(segment.first, segment.source): segment.last for segment in self.segments}
        rolled = filter(None, (Segment.parse(self.journal, name) for name in self.read()))
        return [each.name for each in rolled if present.get((each.first, each.source), 0) < each.last]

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
        for checkpoint in self.checkpoints if len(self.checkpoints) > 1 else ():
            for table, stream, _, first, last in checkpoint.extents:
                others = spans.setdefault((table, stream), [])
                if stream.symbol and any(first <= end and start <= last for start, end in others):
                    return stream
                others.append((first, last))
        return None

    def unexplained_files(self, folder: Folder) -> list[str]:
        """Parquet files with no checkpoint, from a time that the journal no longer covers."""
        exchange, unexplained = exchange_of(self.journal), []
        for table in decoder_of(exchange).tables.values():
            partition = f"parquet/{exchange}/{table.name}/date={self.name}"
            for name in folder.names(partition) if table.private == is_private(self.journal) else ():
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
            if is_news and segment.first <= self.through and not segment.is_open:
                return segment.name
        return None

    def plan(self, folder: Folder, numbers: Numbers, *, rebuild: bool) -> Plan:
        if not self.until or (self.until < self.through and not self.missing_segments()):
            return Plan()
        if not self.checkpoints:
            if unexplained := self.unexplained_files(folder):
                return Plan(
                    problem=f"{unexplained[0]} has no checkpoint, and the journal no longer covers it"
                )
            return Plan(anew=True)
        kept = [each for each in self.checkpoints if not each.expired]
        reason = None
        if any(each.numbers != numbers for each in kept):
            reason = f"its numbers are to be {numbers}"
        elif late := self.late_arrival():
            reason = f"{late} arrived after its time was rolled"
        elif stream := self.doubled():
            reason = f"several hosts recorded {stream}"
        elif lost := self.missing_files(folder):
            reason = f"{lost[0]} is missing"
        can_continue = len(self.checkpoints) == 1 and self.until > self.through
        if missing := self.missing_segments():
            # Rolling again would drop rows that nothing could bring back.
            problem = reason and f"{reason}, but it cannot be rolled again without {missing[0]}"
            return Plan(onward=can_continue, problem=problem, kept=rebuild)
        moved = len(kept) == 1 and kept[0].base != fingerprint(self.before)
        if reason or rebuild or moved:
            return Plan(anew=True, reason=reason)
        return Plan(onward=can_continue)
