"""What one journal's days hold: their Parquet where it is sound, and the journal for the rest."""

import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import FOREVER, day_of
from recorder.catalog.bare_parquet import bare_days
from recorder.catalog.checkpoint import (
    CHECKPOINT_FORMAT,
    ROLL_RULES,
    Checkpoint,
    DamagedCheckpoint,
    Extent,
    OpenGap,
    checkpoints_by_day,
    read_checkpoint,
)
from recorder.catalog.day_index import DayIndex
from recorder.catalog.day_sources import DaySources, choose_sources
from recorder.catalog.days import Day
from recorder.catalog.history import segments_after_midnight
from recorder.catalog.lazy_extents import decode_extents, without_extents
from recorder.journal.history import HistorySpan
from recorder.journal.segments import HISTORY_ROLE, exchange_of, list_days
from recorder.read.scan.parts import FilePart, Part
from recorder.read.scan.unrolled import UnrolledRows
from recorder.read.select import StreamFilter
from recorder.roll.interim import Interim, read_interim
from recorder.roll.stitch.resume import load_state, open_gaps
from recorder.roll.stitch.state import State, decode_state, encode_state
from recorder.roll.stitch.trades import NeedsArchive

T = TypeVar("T")
_KEPT_DAYS = 4  # of those that are kept with all their extents, or with rows from the journal
_KEPT_ROLLED_DAYS = 800


@dataclass
class DayContents:
    exchange: str
    parts: list[Part] = field(default_factory=list)
    extents: list[Extent] = field(default_factory=list)
    has_other_symbols: bool = False  # whose extents are left out, as the filter cannot select them
    open_gaps: list[OpenGap] = field(default_factory=list)  # as of `through`
    through: int = 0
    settled: int = 0  # no row stamped up to here is still to come
    awaits_source: bool = False  # see `UnrolledRows`
    history_spans: list[HistorySpan] = field(default_factory=list)
    recorded_extents: list[Extent] = field(default_factory=list)  # `extents` without the history
    has_older_rules: bool = False  # an earlier release rolled it

    def include(self, folder: Folder, checkpoint: Checkpoint, extents: list[Extent]) -> None:
        self.parts += [
            FilePart(file.table, file.first, file.last, folder, checkpoint, file) for file in checkpoint.files
        ]
        self.extents += extents
        self.recorded_extents += checkpoint.recorded_extents() if checkpoint.history else extents
        self.open_gaps += checkpoint.open_gaps
        self.has_older_rules |= checkpoint.rules < ROLL_RULES
        self.history_spans += checkpoint.history_spans()
        self.through = self.settled = max(self.through, checkpoint.through)


class _Version(NamedTuple):
    """Changes whenever a day does, except for the growth of an open segment."""

    checkpoints: tuple[int, ...]  # the CRC-32 of each
    segments: int  # that of their names
    has_open_segment: bool


@dataclass
class _RolledDay:
    """A day that one checkpoint has whole. Most days are such, and a question needs few of their extents."""

    checkpoint: Checkpoint  # without its extents
    extents_place: slice  # in the checkpoint's text
    # The last answer, since one question comes back to a day several times:
    asked: StreamFilter | None = None
    answer: tuple[list[Extent], bool] | None = None


class _Listing(NamedTuple):
    changed: tuple[int, ...]  # the times of the folders
    days: list[str]
    names: list[str]  # in the folder of checkpoints
    checkpoints: dict[str, list[str]]


class JournalIndex:
    def __init__(self, folder: Folder, journal: str, numbers: Numbers, needed_from: int = 0) -> None:
        """Before `needed_from`, it may have only the rows that open the books."""
        self.name = journal
        self.interim_at = 0  # the time of the interim state from which it last went on
        self._needed_from = needed_from
        self._folder = folder
        self.numbers = numbers
        self._listing: _Listing | None = None
        self._rolled: dict[str, tuple[_Version, _RolledDay | None]] = {}
        self._sources: dict[str, tuple[_Version, DaySources]] = {}
        self._unrolled: dict[str, UnrolledRows] = {}
        self._lock = threading.Lock()

    def days(self) -> list[str]:
        return list(self._current_listing().days)

    def days_reaching(self, days: list[str], table: str, before: int) -> list[str]:
        """Those of `days` that may hold rows of the table with a venue time before that."""
        if len(days) < 2:
            return days
        index = self.day_index()
        return [day for day in days if index.may_reach(day, table, before)]

    def day_index(self) -> DayIndex:
        """As of the last call of `days`."""
        listing = self._listing or self._current_listing()
        return DayIndex(self._folder, self.name, listing.names)

    def version(self, name: str) -> object:
        """It changes when the day does, except while a segment grows."""
        return self._read_version(name)[0]

    def forget(self) -> None:
        with self._lock:
            self._listing = None
            self._rolled.clear()
            self._sources.clear()
            self._unrolled.clear()

    def contents(self, name: str, until: int = FOREVER, streams: StreamFilter | None = None) -> DayContents:
        """At least what the day holds of `streams` up to `until`.

        Beside a roll, it may raise FileNotFoundError.
        """
        with self._lock:
            contents = DayContents(exchange_of(self.name))
            version, texts = self._read_version(name)
            if streams and streams.names_few_symbols and (rolled := self._rolled_day(name, version, texts)):
                if rolled.answer is None or rolled.asked is not streams:
                    choose = partial(streams.candidate_symbols, contents.exchange)
                    rolled.answer = decode_extents(texts[0][rolled.extents_place], choose)
                    rolled.asked = streams
                extents, contents.has_other_symbols = rolled.answer
                contents.include(self._folder, rolled.checkpoint, extents)
                return contents
            sources = self._sources_of(name, version)
            for checkpoint in sources.rolled:
                contents.include(self._folder, checkpoint, checkpoint.extents)
            if sources.lacks(until):
                rows = self._unrolled_rows(sources, until)
                contents.parts += rows.parts
                contents.recorded_extents = rows.extents.listed()
                contents.extents = contents.recorded_extents + rows.history_extents
                contents.history_spans = rows.history_spans
                contents.open_gaps = open_gaps(rows.stitcher.state)
                contents.through = rows.through
                contents.awaits_source = rows.awaits_source
                contents.settled = rows.stitcher.settled()
            return contents

    def newest_state(self) -> tuple[State, list[Extent]]:
        """A copy of the stitcher's state after the last record on disk, and the extents of that day."""
        with self._lock:
            for name in self.days()[-1:]:
                sources = self._sources_of(name)
                if len(sources.rolled) > 1:  # no one state goes on from several writers
                    break
                rows = self._unrolled_rows(sources, FOREVER)
                return decode_state(encode_state(rows.stitcher.state)), rows.extents.listed()
            return State(), []

    def _current_listing(self) -> _Listing:
        """On a disk, the folders' times say whether they have to be listed again."""
        folder = self._folder
        changed: tuple[int, ...] = (0,)
        if isinstance(folder, LocalFolder):
            changed = tuple(folder.settled_time(f"{top}/{self.name}") for top in ("checkpoints", "journal"))
        listing = self._listing
        if listing is None or listing.changed != changed or not all(changed) or not listing.checkpoints:
            names = folder.names(f"checkpoints/{self.name}")
            checkpoints = checkpoints_by_day(self.name, names)
            days = {*list_days(folder, self.name), *(checkpoints or bare_days(folder, self.name))}
            listing = self._listing = _Listing(changed, sorted(days), names, checkpoints)
        return listing

    def _checkpoint_paths(self, name: str) -> list[str]:
        """As of the last call of `days`, with which every question begins."""
        listing = self._listing
        if listing is None or name not in listing.checkpoints:
            listing = self._current_listing()
        return listing.checkpoints.get(name, [])

    def _read_version(self, name: str) -> tuple[_Version, list[bytes]]:
        """Also the text of the day's checkpoints."""
        texts = list(map(self._folder.read, self._checkpoint_paths(name)))
        segments = " ".join(self._folder.names(f"journal/{self.name}/{name}"))
        has_open_segment = "-open." in segments
        if f".{HISTORY_ROLE}" in segments:  # which depends on the next day
            segments += " ".join(
                segment.name for segment in segments_after_midnight(self._folder, self.name, name)
            )
        return _Version(tuple(map(zlib.crc32, texts)), zlib.crc32(segments.encode()), has_open_segment), texts

    def _rolled_day(self, name: str, version: _Version, texts: list[bytes]) -> _RolledDay | None:
        if len(texts) != 1 or version.has_open_segment:
            return None
        known, rolled = self._rolled.get(name, (None, None))
        if known != version:
            rolled = self._examine(name, texts[0])
            _keep(self._rolled, name, (version, rolled), _KEPT_ROLLED_DAYS)
        return rolled

    def _examine(self, name: str, text: bytes) -> _RolledDay | None:
        found = without_extents(text)
        if found is None:
            return None
        checkpoint, extents_place = found
        try:
            sources = choose_sources(self._folder, self.name, name, self.numbers, lambda: [checkpoint])
        except RecorderError:  # perhaps a compaction meanwhile; the usual way finds out
            return None
        is_whole = sources.rolled and not sources.lacks(FOREVER)
        return _RolledDay(checkpoint, extents_place) if is_whole else None

    def _sources_of(self, name: str, version: _Version | None = None) -> DaySources:
        version = version or self._read_version(name)[0]
        known, sources = self._sources.get(name, (None, None))
        if sources is None or known != version or version.has_open_segment:
            sources = choose_sources(
                self._folder, self.name, name, self.numbers, partial(self._read_checkpoints, name)
            )
            if any(segment.is_history for segment in sources.day.segments):
                self._unrolled.pop(name, None)
        _keep(self._sources, name, (version, sources), _KEPT_DAYS)
        return sources

    def _read_checkpoints(self, name: str) -> list[Checkpoint]:
        with suppress(DamagedCheckpoint):  # the day is then read from its journal
            return [read_checkpoint(self._folder, path) for path in self._checkpoint_paths(name)]
        return []

    def _unrolled_rows(self, sources: DaySources, until: int) -> UnrolledRows:
        day = sources.day
        empty = Checkpoint(CHECKPOINT_FORMAT, day.journal, day.name, "", self.numbers)
        base = sources.rolled[0] if sources.rolled else empty
        rows = self._unrolled.pop(day.name, None)
        if rows is None or rows.base != base or not rows.can_extend(day.segments):
            rows = self._from_interim(sources, base) or self._from_checkpoint(sources, base)
        elif rows.has_skipped_rows and not self._may_skip_rows(sources):
            rows = self._from_checkpoint(sources, base)
        try:
            rows.extend(day.segments, until)
        except NeedsArchive:
            rows = self._from_checkpoint(sources, base)
            rows.extend(day.segments, until)
        _keep(self._unrolled, day.name, rows, _KEPT_DAYS)
        return rows

    def _from_checkpoint(self, sources: DaySources, base: Checkpoint) -> UnrolledRows:
        if sources.rolled:
            return UnrolledRows(self._folder, base, load_state(self._folder, [base]))
        return UnrolledRows(self._folder, base, *self._end_of_day_before(sources.day.name))

    def _from_interim(self, sources: DaySources, base: Checkpoint) -> UnrolledRows | None:
        if not self._may_skip_rows(sources):
            return None
        interim = read_interim(self._folder, self.name, self.numbers)
        if interim is None or interim.state.through >= self._needed_from:
            return None
        if not _goes_on_from(interim, sources.day, base):
            return None
        self.interim_at = interim.state.through
        return UnrolledRows.from_interim(self._folder, base, interim)

    def _may_skip_rows(self, sources: DaySources) -> bool:
        """Whether nothing will look up the day's trades: a later day could, and so could its history."""
        day = sources.day
        return (
            self._needed_from > 0
            and day.name == self.days()[-1]
            and sources.rolled == day.checkpoints
            and not any(segment.is_history for segment in day.segments)
        )

    def _end_of_day_before(self, name: str) -> tuple[State, list[Part]]:
        unrolled: list[DaySources] = []
        for earlier in reversed([day for day in self.days() if day < name]):
            sources = self._sources_of(earlier)
            day = sources.day
            kept = [checkpoint for checkpoint in day.checkpoints if checkpoint.numbers == self.numbers]
            has_final_state = not sources.lacks(FOREVER) or (
                kept and not day.unrolled() and not day.doubled()
            )
            if has_final_state and not unrolled:
                return load_state(self._folder, kept), []
            if has_final_state:
                break
            unrolled.append(sources)
            if sources.rolled or earlier in self._unrolled:
                break
        rows = None
        for sources in reversed(unrolled):  # oldest first, so that each finds the one before it ready
            rows = self._unrolled_rows(sources, FOREVER)
        if rows is None:
            return State(), []
        return decode_state(encode_state(rows.stitcher.state)), rows.parts


def _goes_on_from(interim: Interim, day: Day, base: Checkpoint) -> bool:
    """Whether stitching the day from `base` would pass through the interim state."""
    through = interim.state.through
    is_within_day = day_of(interim.after + 1) == day_of(through) == day.name
    sources = {segment.source for segment in day.segments if segment.last > base.through}
    # The state would not know it if its source had crashed at that very record.
    has_later_segment = any(segment.last > through for segment in day.segments)
    return is_within_day and sources == {interim.source} and has_later_segment


def _keep(cache: dict[str, T], day: str, value: T, most: int) -> None:
    """The day that was put in longest ago makes room."""
    cache.pop(day, None)
    cache[day] = value
    if len(cache) > most:
        del cache[next(iter(cache))]
