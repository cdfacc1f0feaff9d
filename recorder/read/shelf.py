"""What one journal's days hold: their Parquet where it is sound, and the journal for the rest."""

import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.times import FOREVER
from recorder.journal.segments import Segment, list_days, list_segments
from recorder.journal.tail import Tailing
from recorder.read.parts import FilePart, Part
from recorder.read.tail import Tail
from recorder.roll.catalog.bare_parquet import survey_day, unlisted_days
from recorder.roll.catalog.checkpoint import (
    CHECKPOINT_FORMAT,
    Checkpoint,
    DamagedCheckpoint,
    Extent,
    OpenGap,
    list_checkpoints,
    read_checkpoint,
)
from recorder.roll.catalog.days import Day
from recorder.roll.stitch.resume import load_state, open_gaps, successions
from recorder.roll.stitch.state import State, decode_state, encode_state

_KEPT_DAYS = 4


@dataclass
class DayContents:
    parts: list[Part] = field(default_factory=list)
    extents: list[Extent] = field(default_factory=list)
    open_gaps: list[OpenGap] = field(default_factory=list)  # as of `through`
    through: int = 0
    settled: int = 0  # no row stamped up to here is still to come


@dataclass
class _Sources:
    day: Day
    rolled: list[Checkpoint]  # none if the day must be read from its journal

    def lacks(self, until: int) -> bool:
        through = max((each.through for each in self.rolled), default=0)
        unrolled = any(segment.last > through for segment in self.day.segments)
        return unrolled and through < until and len(self.rolled) < 2


class Shelf:
    def __init__(self, folder: Folder, journal: str, numbers: Numbers) -> None:
        self.journal = journal
        self._folder, self._numbers = folder, numbers
        self._sources: dict[str, tuple[object, _Sources]] = {}
        self._tails: dict[str, Tail] = {}
        self._lock = threading.Lock()

    def days(self) -> list[str]:
        folder, journal = self._folder, self.journal
        return sorted(
            {*list_days(folder, journal), *list_checkpoints(folder, journal), *unlisted_days(folder, journal)}
        )

    def forget(self) -> None:
        with self._lock:
            self._sources.clear()
            self._tails.clear()

    def contents(self, name: str, until: int = FOREVER) -> DayContents:
        """At least what the day holds up to `until`. It may raise FileNotFoundError beside a roll."""
        with self._lock:
            sources, contents = self._look(name), DayContents()
            for each in sources.rolled:
                contents.parts += [
                    FilePart(f.table, f.first, f.last, self._folder, each, f) for f in each.files
                ]
                contents.extents += each.extents
                contents.open_gaps += each.open_gaps
                contents.through = contents.settled = max(contents.through, each.through)
            if sources.lacks(until):
                tail = self._tail(sources, until)
                contents.parts += tail.parts
                contents.extents, contents.open_gaps = tail.extents.listed(), open_gaps(tail.stitcher)
                contents.through, contents.settled = tail.through, tail.stitcher.settled()
            return contents

    def _look(self, name: str) -> _Sources:
        folder, journal = self._folder, self.journal
        # The checkpoint is read before the journal is listed, so that it never knows of more.
        paths = list_checkpoints(folder, journal).get(name, [])
        signature = list(map(folder.read, paths)), folder.names(f"journal/{journal}/{name}")
        known, sources = self._sources.pop(name, (None, None))
        if sources is None or known != signature or any(re.search(r"-open\.", n) for n in signature[1]):
            sources = self._decide(name, paths)
        self._sources[name] = signature, sources
        if len(self._sources) > _KEPT_DAYS:
            del self._sources[next(iter(self._sources))]
        return sources

    def _decide(self, name: str, paths: list[str]) -> _Sources:
        folder, journal = self._folder, self.journal
        checkpoints: list[Checkpoint] = []
        with suppress(DamagedCheckpoint):
            checkpoints = [read_checkpoint(folder, path) for path in paths]
        segments = successions(folder, list(map(self._as_it_ended, list_segments(folder, journal, name))))
        day = Day(journal, name, segments, checkpoints, [])
        if not checkpoints:
            unlisted = not segments or day.unexplained_files(folder)
            return _Sources(day, [survey_day(folder, journal, name, self._numbers)] if unlisted else [])
        lost = day.missing_files(folder)
        if lost and [read_checkpoint(folder, path) for path in paths] != checkpoints:
            return self._decide(name, paths)
        if day.missing_segments():
            if lost:
                raise RecorderError(f"{folder.location}/{lost[0]} is missing, and so is its journal")
            return _Sources(day, checkpoints)
        unusable = any(each.expired or each.numbers != self._numbers for each in checkpoints)
        return _Sources(day, [] if lost or unusable or day.late_arrival() or day.doubled() else checkpoints)

    def _as_it_ended(self, segment: Segment) -> Segment:
        """A dead process's open segment reads as recovery will leave it."""
        if not segment.is_open or self._folder.is_being_written(segment.path):
            return segment
        return segment._replace(last=max(Tailing(self._folder).last(segment), segment.first))

    def _tail(self, sources: _Sources, until: int) -> Tail:
        day = sources.day
        base = next(
            iter(sources.rolled), Checkpoint(CHECKPOINT_FORMAT, day.journal, day.name, "", self._numbers)
        )
        tail = self._tails.pop(day.name, None)
        if tail is None or tail.base != base or not tail.can_extend(day.segments):
            if sources.rolled:
                tail = Tail(self._folder, base, load_state(self._folder, [base]))
            else:
                tail = Tail(self._folder, base, *self._end_of_day_before(day.name))
        tail.extend(day.segments, until)
        self._tails[day.name] = tail
        if len(self._tails) > _KEPT_DAYS:
            del self._tails[next(iter(self._tails))]
        return tail

    def _end_of_day_before(self, name: str) -> tuple[State, list[Part]]:
        unrolled: list[_Sources] = []
        for earlier in reversed([day for day in self.days() if day < name]):
            sources = self._look(earlier)
            kept = [each for each in sources.day.checkpoints if each.numbers == self._numbers]
            if not sources.lacks(FOREVER) or (
                kept and not sources.day.unrolled() and not sources.day.doubled()
            ):
                if not unrolled:
                    return load_state(self._folder, kept), []
                break
            unrolled.append(sources)
            if sources.rolled or earlier in self._tails:
                break
        tail = None
        for sources in reversed(unrolled):  # oldest first, so that each finds the one before it ready
            tail = self._tail(sources, FOREVER)
        return (decode_state(encode_state(tail.stitcher.state)), tail.parts) if tail else (State(), [])
