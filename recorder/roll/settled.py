"""Remembers the days that needed nothing, so that a roll with nothing to do need not read them all.

A day's *stamp* covers the sizes and change times of its folders and checkpoints. The list is only a cache:
without it, or with any stamp changed, the roll reads that day and all later ones.
"""

import os
import time
import zlib
from contextlib import suppress

import msgspec

from recorder import __version__
from recorder.base import durable
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import DAY, SECOND, day_of, day_start
from recorder.catalog.checkpoint import ROLL_RULES, list_checkpoints
from recorder.catalog.parquet import tables_of
from recorder.journal.segments import exchange_of, is_private

# A file system's clock is coarse, so a folder that has just changed could change again unseen.
_COARSEST_TIME = 2 * SECOND


class _SettledDay(msgspec.Struct, array_like=True):
    stamp: int
    through: int


class _Saved(msgspec.Struct):
    rolled_by: str = ""
    days: dict[str, _SettledDay] = {}


class SettledDays:
    """For one roll, under its lock. A store has none, since its folders have no times."""

    def __init__(self, folder: Folder, journal: str, numbers: Numbers) -> None:
        self._root = str(folder.root) if isinstance(folder, LocalFolder) else None
        self._folder = folder
        self._journal = journal
        self._path = _path(journal)
        self._rolled_by = f"{__version__} {ROLL_RULES} {numbers}"
        self._known: dict[str, _SettledDay] = {}
        self._kept: dict[str, _SettledDay] = {}
        self._checkpoints: dict[str, list[str]] = {}
        self._tables = [f"parquet/{exchange_of(journal)}/{table.name}" for table in tables_of(journal)]
        if self._root:
            self._checkpoints = list_checkpoints(folder, journal)
            with suppress(OSError, msgspec.MsgspecError):
                saved = msgspec.json.decode(folder.read(self._path), type=_Saved)
                self._known = saved.days if saved.rolled_by == self._rolled_by else {}

    def stamp(self, day: str) -> int | None:
        """None while the day has changed too lately to be vouched for."""
        if self._root is None:
            return None
        # The next day counts too: its segments show which sources went on past midnight.
        paths = [f"journal/{self._journal}/{name}" for name in (day, day_of(day_start(day) + DAY))]
        paths += self._checkpoints.get(day, ())
        paths += [f"{table}/date={day}" for table in self._tables]
        found = []
        for path in paths:
            with suppress(FileNotFoundError):
                status = os.stat(f"{self._root}/{path}")
                found.append((path, status.st_size, status.st_ctime_ns))
        if any(
            changed > time.clock_gettime_ns(time.CLOCK_REALTIME) - _COARSEST_TIME for *_, changed in found
        ):
            return None
        return zlib.crc32(msgspec.json.encode(found))

    def through_if_settled(self, day: str, stamp: int | None) -> int | None:
        known = self._known.get(day)
        return known.through if known and known.stamp == stamp else None

    def keep(self, day: str, stamp: int | None, through: int) -> None:
        if stamp is not None:
            self._kept[day] = _SettledDay(stamp, through)

    def save(self) -> None:
        if self._kept != self._known and isinstance(self._folder, LocalFolder):
            with suppress(OSError):  # a full disk is the roll's to report
                content = msgspec.json.encode(_Saved(self._rolled_by, self._kept))
                durable.make_folder(self._folder.root / "run")
                path = self._folder.root / self._path
                durable.write_file(path, content, durable=False, private=is_private(self._journal))


def forget_settled_days(folder: Folder, journal: str) -> None:
    """For a change that the stamps of the days that it concerns do not show."""
    folder.delete(_path(journal))


def _path(journal: str) -> str:
    return f"run/settled-{journal}.json"
