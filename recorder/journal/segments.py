"""Segment files: their names, and finding them.

A *source* is one run of one recording process, or one imported recording. Its segments tile time: each
starts 1 ns after the one before ends, and none crosses UTC midnight. A living source always has an
open segment, which it keeps locked.
"""

import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from recorder.base.storage.folder import Folder
from recorder.base.streams import PRIVATE
from recorder.base.times import DAY, FOREVER, day_of

IMPORT_ROLE = "import"
HISTORY_ROLE = "history"
_NAME = re.compile(r"(\d{19})-(\d{19}|open)\.([\w-]+)\.zst")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")


class Segment(NamedTuple):
    first: int
    last: int  # FOREVER while it is open
    source: str
    journal: str  # the exchange, with PRIVATE appended for private feeds

    @property
    def is_open(self) -> bool:
        return self.last == FOREVER

    @property
    def is_import(self) -> bool:
        return self.source.startswith(IMPORT_ROLE)

    @property
    def is_history(self) -> bool:
        return self.source.startswith(HISTORY_ROLE)

    @property
    def name(self) -> str:
        last = "open" if self.is_open else f"{self.last:019d}"
        return f"{self.first:019d}-{last}.{self.source}.zst"

    @property
    def path(self) -> str:
        return f"journal/{self.journal}/{day_of(self.first)}/{self.name}"

    @classmethod
    def parse(cls, journal: str, name: str) -> "Segment | None":
        match = _NAME.fullmatch(name)
        if match is None:
            return None
        return cls(int(match[1]), FOREVER if match[2] == "open" else int(match[2]), match[3], journal)


def new_source(role: str) -> str:
    return f"{role}-{secrets.token_hex(4)}"


def exchange_of(journal: str) -> str:
    return journal.removesuffix(PRIVATE)


def is_private(journal: str) -> bool:
    return journal.endswith(PRIVATE)


def rolls_held(folder: Folder, journal: str) -> AbstractContextManager[None]:
    """The lock under which sealed segments are rolled, replaced or deleted."""
    return folder.locked(f"roll-{journal}")


def list_days(folder: Folder, journal: str) -> list[str]:
    return list(filter(_DAY.fullmatch, folder.names(f"journal/{journal}")))


def list_segments(folder: Folder, journal: str, day: str) -> list[Segment]:
    """One day's segments, by start time."""
    found: dict[tuple[int, str], Segment] = {}
    # A listing taken during a rename can hold both names, or neither; two listings hold at least one.
    path = f"journal/{journal}/{day}"
    names = folder.names(path)
    if folder.renames_files:
        names = list({*names, *folder.names(path)})
    for segment in sorted(filter(None, (Segment.parse(journal, name) for name in names))):
        key = segment.first, segment.source
        if key not in found or not segment.is_open:  # of two copies, the longer
            found[key] = segment
    return list(found.values())


def all_segments(folder: Folder, journal: str, start: int = 0, end: int = FOREVER) -> Iterator[Segment]:
    """The segments that may hold records in [start, end)."""
    for day in list_days(folder, journal):
        if day_of(start) <= day <= day_of(end):
            yield from (s for s in list_segments(folder, journal, day) if s.last >= start and s.first < end)


def successions(folder: Folder, segments: Sequence[Segment]) -> dict[Segment, bool]:
    """Whether each of one day's segments is followed by another of its source."""
    starts = {(segment.source, segment.first) for segment in segments}
    at_midnight = [segment for segment in segments if (segment.last + 1) % DAY == 0]
    if at_midnight:
        segment = at_midnight[0]
        tomorrow = list_segments(folder, segment.journal, day_of(segment.last + 1))
        starts |= {(later.source, later.first) for later in tomorrow}
    return {segment: (segment.source, segment.last + 1) in starts for segment in segments}


def read_segment(folder: Folder, segment: Segment) -> bytes:
    """A segment's bytes, also if it was sealed since it was listed."""
    try:
        return folder.read(segment.path)
    except FileNotFoundError:
        for other in list_segments(folder, segment.journal, day_of(segment.first)):
            if (other.first, other.source) == (segment.first, segment.source):
                return folder.read(other.path)
        raise
