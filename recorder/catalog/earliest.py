"""An index of how far back, by the venue's clock, each day's trades and candles reach.

What is fetched afterwards lies in the day on which it came. Without the index, a question by the venue's time
has to open every later day. The roll keeps it in `index/`. It is derived, and may be missing or out of date:
an entry counts only while its day's checkpoint and segments are as they were.
"""

import zlib
from collections import defaultdict
from contextlib import suppress

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import Checkpoint, list_checkpoints, read_checkpoint
from recorder.catalog.row_groups import Where, matching_groups, open_listed
from recorder.journal.segments import is_private

VENUE_TIMES = {"trades": "ts_event", "candles": "ts_open"}


class _Entry(msgspec.Struct, array_like=True, gc=False):
    # A fingerprint of the names of the day's checkpoints and states, which differ at each roll.
    checkpoints: int
    segments: int  # likewise, of its segments
    segments_changed: int  # the time of their folder; while it stays, they need not be listed
    earliest: dict[str, int]  # by table


class EarliestTimes:
    def __init__(self, folder: Folder, journal: str) -> None:
        self._folder = folder
        self._journal = journal
        self._path = f"index/{journal}.json"
        self._entries: dict[str, _Entry] = {}
        with suppress(OSError, msgspec.MsgspecError):
            self._entries = msgspec.json.decode(folder.read(self._path), type=dict[str, _Entry])
        self._checkpoint_names: dict[str, str] = defaultdict(str)
        for name in folder.names(f"checkpoints/{journal}"):
            self._checkpoint_names[name[:10]] += name

    def may_reach(self, day: str, table: str, before: int) -> bool:
        """Whether the day may hold rows of the table with a venue time before that."""
        entry = self._entries.get(day)
        return entry is None or entry.earliest.get(table, 0) < before or not self._holds(day, entry)

    def update(self) -> None:
        """For the roll, under its lock. The last day changes with every roll, and gets no entry."""
        if is_private(self._journal):
            return
        entries = {}
        for day, paths in list(list_checkpoints(self._folder, self._journal).items())[:-1]:
            changed = self._segments_changed(day)
            old = self._entries.get(day)
            if old and self._holds(day, old):
                entries[day] = msgspec.structs.replace(old, segments_changed=changed)
                continue
            with suppress(RecorderError, FileNotFoundError):  # `verify` reports the damage
                if new := self._read_day(day, paths, changed):
                    entries[day] = new
        if entries != self._entries:
            self._folder.write(self._path, msgspec.json.encode(entries))

    def _holds(self, day: str, entry: _Entry) -> bool:
        if entry.checkpoints != _fingerprint(self._checkpoint_names[day]):
            return False
        if entry.segments_changed and entry.segments_changed == self._segments_changed(day):
            return True
        return entry.segments == _fingerprint("".join(self._segment_names(day)))

    def _read_day(self, day: str, paths: list[str], changed: int) -> _Entry | None:
        """None for a day that has rows outside its Parquet."""
        segments = self._segment_names(day)
        checkpoints = [read_checkpoint(self._folder, path) for path in paths]
        rolled = {name for checkpoint in checkpoints for name in checkpoint.segments}
        if not rolled.issuperset(segments) or any(
            checkpoint.expired and segments for checkpoint in checkpoints
        ):
            return None
        earliest = {table: min(self._earliest(own, table) for own in checkpoints) for table in VENUE_TIMES}
        return _Entry(
            _fingerprint(self._checkpoint_names[day]), _fingerprint("".join(segments)), changed, earliest
        )

    def _earliest(self, checkpoint: Checkpoint, table: str) -> int:
        earliest = FOREVER
        for file in checkpoint.files:
            if file.table == table:
                groups = matching_groups(
                    open_listed(self._folder, checkpoint, file), Where(time=VENUE_TIMES[table])
                )
                earliest = min([earliest, *(first for _, first, _ in groups)])
        return earliest

    def _segment_names(self, day: str) -> list[str]:
        return self._folder.names(f"journal/{self._journal}/{day}")

    def _segments_changed(self, day: str) -> int:
        """0 where that is not known for sure."""
        if isinstance(self._folder, LocalFolder):
            return self._folder.settled_time(f"journal/{self._journal}/{day}")
        return 0


def _fingerprint(names: str) -> int:
    return zlib.crc32(names.encode())
