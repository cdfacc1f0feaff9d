"""What one journal's days hold: their Parquet where it is sound, and the journal for the rest."""

import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.times import FOREVER
from recorder.catalog.bare_parquet import bare_days, survey_day
from recorder.catalog.checkpoint import (
    CHECKPOINT_FORMAT,
    ROLL_RULES,
    Checkpoint,
    DamagedCheckpoint,
    Extent,
    OpenGap,
    list_checkpoints,
    read_checkpoint,
)
from recorder.catalog.days import Day
from recorder.catalog.history import segments_after_midnight
from recorder.journal.history import HistorySpan
from recorder.journal.segments import (
    HISTORY_ROLE,
    Segment,
    exchange_of,
    list_days,
    list_segments,
    successions,
)
from recorder.journal.tail import Tail
from recorder.read.scan.parts import FilePart, Part
from recorder.read.scan.unrolled import UnrolledRows
from recorder.roll.stitch.resume import load_state, open_gaps
from recorder.roll.stitch.state import State, decode_state, encode_state

_KEPT_DAYS = 4


@dataclass
class DayContents:
    exchange: str
    parts: list[Part] = field(default_factory=list)
    extents: list[Extent] = field(default_factory=list)
    open_gaps: list[OpenGap] = field(default_factory=list)  # as of `through`
    through: int = 0
    settled: int = 0  # no row stamped up to here is still to come
    history_spans: list[HistorySpan] = field(default_factory=list)
    recorded_extents: list[Extent] = field(default_factory=list)  # `extents` without the history
    has_older_rules: bool = False  # an earlier release rolled it


@dataclass
class _Sources:
    day: Day
    rolled: list[Checkpoint]  # none if the day must be read from its journal

    def lacks(self, until: int) -> bool:
        through = max((each.through for each in self.rolled), default=0)
        unrolled = any(segment.last > through for segment in self.day.segments)
        return unrolled and through < until and len(self.rolled) < 2


class JournalIndex:
    def __init__(self, folder: Folder, journal: str, numbers: Numbers) -> None:
        self.name = journal
        self._folder, self._numbers = folder, numbers
        self._sources: dict[str, tuple[object, _Sources]] = {}
        self._unrolled: dict[str, UnrolledRows] = {}
        self._lock = threading.Lock()

    def days(self) -> list[str]:
        folder, journal = self._folder, self.name
        return sorted(
            {*list_days(folder, journal), *list_checkpoints(folder, journal), *bare_days(folder, journal)}
        )

    def forget(self) -> None:
        with self._lock:
            self._sources.clear()
            self._unrolled.clear()

    def contents(self, name: str, until: int = FOREVER) -> DayContents:
        """At least what the day holds up to `until`. It may raise FileNotFoundError beside a roll."""
        with self._lock:
            sources, contents = self._sources_of(name), DayContents(exchange_of(self.name))
            for each in sources.rolled:
                contents.parts += [
                    FilePart(f.table, f.first, f.last, self._folder, each, f) for f in each.files
                ]
                contents.extents += each.extents
                contents.open_gaps += each.open_gaps
                contents.has_older_rules |= each.rules < ROLL_RULES
                contents.history_spans += each.history_spans()
                contents.recorded_extents += each.recorded_extents()
                contents.through = contents.settled = max(contents.through, each.through)
            if sources.lacks(until):
                rows = self._unrolled_rows(sources, until)
                contents.parts += rows.parts
                contents.recorded_extents = rows.extents.listed()
                contents.extents = contents.recorded_extents + rows.history_extents
                contents.history_spans = rows.history_spans
                contents.open_gaps = open_gaps(rows.stitcher.state)
                contents.through, contents.settled = rows.through, rows.stitcher.settled()
            return contents

    def _sources_of(self, name: str) -> _Sources:
        folder, journal = self._folder, self.name
        # The checkpoint is read before the journal is listed, so that it never knows of more.
        paths = list_checkpoints(folder, journal).get(name, [])
        signature = list(map(folder.read, paths)), folder.names(f"journal/{journal}/{name}")
        if any(f".{HISTORY_ROLE}" in segment for segment in signature[1]):  # which depends on the next day
            signature[1].extend(segment.name for segment in segments_after_midnight(folder, journal, name))
        known, sources = self._sources.pop(name, (None, None))
        if sources is None or known != signature or any(re.search(r"-open\.", n) for n in signature[1]):
            sources = self._choose_sources(name, paths)
            if any(segment.is_history for segment in sources.day.segments):
                self._unrolled.pop(name, None)
        self._sources[name] = signature, sources
        if len(self._sources) > _KEPT_DAYS:
            del self._sources[next(iter(self._sources))]
        return sources

    def _choose_sources(self, name: str, paths: list[str]) -> _Sources:
        folder, journal = self._folder, self.name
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
            return self._choose_sources(name, paths)
        if day.missing_segments():
            if lost:
                raise RecorderError(f"{folder.location}/{lost[0]} is missing, and so is its journal")
            return _Sources(day, checkpoints)
        unusable = any(each.expired or each.numbers != self._numbers for each in checkpoints)
        if any(segment.is_history for segment in segments):  # it is made against the whole day's recording
            unusable = unusable or bool(day.unrolled()) or day.has_outdated_history(folder)
        return _Sources(day, [] if lost or unusable or day.late_arrival() or day.doubled() else checkpoints)

    def _as_it_ended(self, segment: Segment) -> Segment:
        """A dead process's open segment reads as recovery will leave it."""
        if not segment.is_open or self._folder.is_being_written(segment.path):
            return segment
        return segment._replace(last=max(Tail(self._folder).last(segment), segment.first))

    def _unrolled_rows(self, sources: _Sources, until: int) -> UnrolledRows:
        day = sources.day
        base = next(
            iter(sources.rolled), Checkpoint(CHECKPOINT_FORMAT, day.journal, day.name, "", self._numbers)
        )
        rows = self._unrolled.pop(day.name, None)
        if rows is None or rows.base != base or not rows.can_extend(day.segments):
            if sources.rolled:
                rows = UnrolledRows(self._folder, base, load_state(self._folder, [base]))
            else:
                rows = UnrolledRows(self._folder, base, *self._end_of_day_before(day.name))
        rows.extend(day.segments, until)
        self._unrolled[day.name] = rows
        if len(self._unrolled) > _KEPT_DAYS:
            del self._unrolled[next(iter(self._unrolled))]
        return rows

    def _end_of_day_before(self, name: str) -> tuple[State, list[Part]]:
        unrolled: list[_Sources] = []
        for earlier in reversed([day for day in self.days() if day < name]):
            sources = self._sources_of(earlier)
            kept = [each for each in sources.day.checkpoints if each.numbers == self._numbers]
            if not sources.lacks(FOREVER) or (
                kept and not sources.day.unrolled() and not sources.day.doubled()
            ):
                if not unrolled:
                    return load_state(self._folder, kept), []
                break
            unrolled.append(sources)
            if sources.rolled or earlier in self._unrolled:
                break
        rows = None
        for sources in reversed(unrolled):  # oldest first, so that each finds the one before it ready
            rows = self._unrolled_rows(sources, FOREVER)
        return (decode_state(encode_state(rows.stitcher.state)), rows.parts) if rows else (State(), [])
