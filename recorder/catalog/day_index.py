"""An index of a journal's rolled days, so that a question need not open each day's checkpoint.

It says how far back, by the venue's clock, each day's trades and candles reach: what is fetched afterwards
lies in the day on which it came. It also says which files hold all of a day's rows, and of which streams.

The roll keeps it in `index/`. It is derived, and may be missing or out of date: an entry counts only while
its day's checkpoints and segments are as they were.
"""

import logging
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.packed import pack, unpack
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import DAY, FOREVER
from recorder.catalog.checkpoint import Checkpoint, Extent, checkpoints_by_day, partition_of, read_checkpoint
from recorder.catalog.day_sources import choose_sources
from recorder.catalog.extents import Extents
from recorder.catalog.row_groups import Where, matching_groups, open_listed
from recorder.journal.segments import is_private

log = logging.getLogger(__name__)

VENUE_TIMES = {"trades": "ts_event", "candles": "ts_open"}


class _Entry(msgspec.Struct, array_like=True, gc=False):
    # A fingerprint of the names of the day's checkpoints and states, which differ at each roll.
    checkpoints: int
    checkpoint_bytes: int  # compaction and retention change this, and not the names
    segments: int  # a fingerprint of the names of its segments
    segments_changed: int  # the time of their folder; while it stays, they need not be listed
    earliest: dict[str, int]  # by table
    numbers: Numbers
    # By table, a fingerprint of its files' names. None unless one checkpoint's files have the whole day.
    files: dict[str, int] | None


class _Saved(msgspec.Struct):
    days: dict[str, _Entry] = {}
    # Of all the days that have `files`, and perhaps of more; rows are not counted. JSON, as in a checkpoint.
    extents: bytes = b"[]"


class DayIndex:
    def __init__(self, folder: Folder, journal: str, checkpoint_names: Sequence[str]) -> None:
        """`checkpoint_names` is the listing of the journal's folder of checkpoints."""
        self._folder = folder
        self._journal = journal
        self._path = f"index/{journal}.zst"
        self._saved = _Saved()
        with suppress(OSError, ValueError):
            self._saved = unpack(folder.read(self._path), _Saved)
        self._listing = checkpoint_names
        self._names_by_day: dict[str, list[str]] = defaultdict(list)
        for name in checkpoint_names:
            self._names_by_day[name[:10]].append(name)

    @property
    def extents_text(self) -> bytes:
        """For `decode_extents`: at least the streams of each day for which `files` has an answer."""
        return self._saved.extents

    def may_reach(self, day: str, table: str, before: int) -> bool:
        """Whether the day may hold rows of the table with a venue time before that."""
        entry = self._saved.days.get(day)
        return entry is None or entry.earliest.get(table, 0) < before or not self._holds(day, entry)

    def files(self, day: str, table: str, numbers: Numbers) -> list[str] | None:
        """The paths of the files that have all the day's rows of the table. None if that is not sure."""
        entry = self._saved.days.get(day)
        if entry is None or entry.files is None or entry.numbers != numbers or not self._holds(day, entry):
            return None
        if entry.checkpoint_bytes != self._checkpoint_bytes(day):
            return None
        partition = partition_of(self._journal, table, day)
        names = self._folder.names(partition)
        if _fingerprint(names) != entry.files.get(table, _fingerprint([])):
            return None
        return [f"{partition}/{name}" for name in names]

    def update(self) -> None:
        """The last day changes with every roll, and gets no entry."""
        entries = {}
        extents: Extents | None = None  # decoded once a day has to be read
        for day, paths in list(self._checkpoint_paths.items())[:-1]:
            with suppress(RecorderError, FileNotFoundError):  # `verify` reports the damage
                changed = self._segments_changed(day)
                size = self._checkpoint_bytes(day)
                old = self._saved.days.get(day)
                if old and old.checkpoint_bytes == size and self._holds(day, old):
                    entries[day] = msgspec.structs.replace(old, segments_changed=changed)
                    continue
                checkpoints = [read_checkpoint(self._folder, path) for path in paths]
                if new := self._entry_of(day, checkpoints, size, changed):
                    extents = extents or Extents(msgspec.json.decode(self.extents_text, type=list[Extent]))
                    for extent in checkpoints[0].extents:
                        extents.include(extent)
                    entries[day] = new
        if entries != self._saved.days:
            self._save(entries, extents)

    def _save(self, entries: dict[str, _Entry], extents: Extents | None) -> None:
        text = self.extents_text
        if extents:
            text = msgspec.json.encode([extent._replace(rows=0) for extent in extents.listed()])
        self._folder.write(self._path, pack(_Saved(entries, text)))
        self._folder.delete(f"index/{self._journal}.json")  # its form in earlier releases

    def _holds(self, day: str, entry: _Entry) -> bool:
        if entry.checkpoints != _fingerprint(self._names_by_day[day]):
            return False
        if entry.segments_changed and entry.segments_changed == self._segments_changed(day):
            return True
        return entry.segments == _fingerprint(self._segment_names(day))

    def _entry_of(self, day: str, checkpoints: list[Checkpoint], size: int, changed: int) -> _Entry | None:
        """None for a day that has rows outside its Parquet."""
        segments = self._segment_names(day)
        rolled = {name for checkpoint in checkpoints for name in checkpoint.segments}
        is_expired = any(checkpoint.expired for checkpoint in checkpoints)
        if not rolled.issuperset(segments) or (is_expired and segments):
            return None
        return _Entry(
            checkpoints=_fingerprint(self._names_by_day[day]),
            checkpoint_bytes=size,
            segments=_fingerprint(segments),
            segments_changed=changed,
            earliest={table: min(self._earliest(own, table) for own in checkpoints) for table in VENUE_TIMES},
            numbers=checkpoints[0].numbers,
            files=self._file_fingerprints(checkpoints),
        )

    def _file_fingerprints(self, checkpoints: list[Checkpoint]) -> dict[str, int] | None:
        checkpoint = checkpoints[0]
        if len(checkpoints) > 1 or checkpoint.history:  # history also depends on the days beside it
            return None
        sources = choose_sources(
            self._folder, self._journal, checkpoint.day, checkpoint.numbers, lambda: checkpoints
        )
        if not sources.rolled or sources.lacks(FOREVER):
            return None
        for segment, is_followed in sources.day.segments.items():
            if (segment.last + 1) % DAY == 0 and not is_followed:  # the next day's journal may yet come
                return None
        names: dict[str, list[str]] = defaultdict(list)
        for file in checkpoint.files:
            names[file.table].append(file.name)
        return {table: _fingerprint(own) for table, own in names.items()}

    def _earliest(self, checkpoint: Checkpoint, table: str) -> int:
        earliest = FOREVER
        for file in checkpoint.files:
            if file.table == table:
                groups = matching_groups(
                    open_listed(self._folder, checkpoint, file), Where(time=VENUE_TIMES[table])
                )
                earliest = min([earliest, *(first for _, first, _ in groups)])
        return earliest

    @cached_property
    def _checkpoint_paths(self) -> dict[str, list[str]]:
        return checkpoints_by_day(self._journal, self._listing)

    def _checkpoint_bytes(self, day: str) -> int:
        return sum(map(self._folder.size, self._checkpoint_paths[day]))

    def _segment_names(self, day: str) -> list[str]:
        return self._folder.names(f"journal/{self._journal}/{day}")

    def _segments_changed(self, day: str) -> int:
        """0 where that is not known for sure."""
        if isinstance(self._folder, LocalFolder):
            return self._folder.settled_time(f"journal/{self._journal}/{day}")
        return 0


def update_day_index(folder: Folder, journal: str) -> None:
    """Under the roll's lock. A private journal has none, since anyone may read the index."""
    if is_private(journal):
        return
    try:
        DayIndex(folder, journal, folder.names(f"checkpoints/{journal}")).update()
    except (OSError, RecorderError) as error:
        log.warning("cannot write the index of %s, so long spans are slower to read: %s", journal, error)


def _fingerprint(names: Iterable[str]) -> int:
    return zlib.crc32(os.fsencode("".join(names)))
