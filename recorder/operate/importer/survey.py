"""Reads each file once before anything is written: is it sound, whose is it, and what continues what?"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from recorder.base.errors import UsageError
from recorder.base.times import MINUTE
from recorder.operate.importer.formats import Entry, What
from recorder.venues import EXCHANGES

_HOSTS = {"bitget": "bitget.com", "bingx": "bingx.com", "bitopro": "bitopro.com", "bge": "bg.exchange"}
_MARKS = {"bitget": b'"instType"', "bingx": b'"dataType"', "bitopro": b'"pair"', "bge": b'"biz"'}
_PART = re.compile(r"(.*\.ws\.\d+\.)(\d+)((?:\.\w+)?)")


@dataclass
class Surveyed:
    path: Path
    exchange: str
    frames: int
    first: Entry
    last: Entry
    connects_first: bool


def survey(path: Path, parse: Callable[[Path], Iterator[Entry]], exchange: str | None) -> Surveyed | None:
    """None if the file holds no frames, like cryptofeed's REST and configuration files."""
    first = last = None
    frames, connects_first, found = 0, False, None
    for entry in parse(path):
        if entry.what is What.CONNECTED:
            connects_first |= first is None
            found = found or next(
                (name for name in EXCHANGES if _HOSTS[name].encode() in entry.payload), None
            )
        elif entry.what in (What.TEXT, What.BINARY):
            first, last, frames = first or entry, entry, frames + 1
            if found is None and frames < 100:
                found = next((name for name, mark in _MARKS.items() if mark in entry.payload), None)
    if first is None or last is None:
        return None
    named = path.name.partition(".")[0].lower()
    found = named if named in EXCHANGES else found
    if exchange and found and exchange != found:
        raise UsageError(f"{path} holds frames of {found}, not {exchange}")
    if not (exchange := exchange or found):
        raise UsageError(
            f"cannot tell whose frames {path} holds; if one of {', '.join(EXCHANGES)}, give --exchange"
        )
    return Surveyed(path, exchange, frames, first, last, connects_first)


def with_earlier_parts(paths: Sequence[Path]) -> list[Path]:
    """cryptofeed starts a new part in mid-connection, and the books' snapshots are in the parts before."""
    found: dict[Path, Path] = {}
    for path in paths:
        chain = [path]
        while (part := _PART.fullmatch(chain[0].name)) and int(part[2]) and path.exists():
            before = path.with_name(f"{part[1]}{int(part[2]) - 1}{part[3]}")
            if not before.exists():
                break
            chain.insert(0, before)
        for each in chain:
            found.setdefault(each.resolve(), each)
    return list(found.values())


def chains(files: Sequence[Surveyed]) -> list[list[Surveyed]]:
    """Groups of files that are one recording, cut into parts or into slices of a minute."""
    found: list[list[Surveyed]] = []
    for file in sorted(files, key=lambda file: file.first.ts):
        chain = next((chain for chain in found if _continues(chain[-1], file)), None)
        if chain is None:
            found.append(chain := [])
        chain.append(file)
    return found


def _continues(before: Surveyed, file: Surveyed) -> bool:
    if before.exchange != file.exchange or before.last.ts > file.first.ts:
        return False
    earlier, part = _PART.fullmatch(before.path.name), _PART.fullmatch(file.path.name)
    if earlier and part:
        same = (before.path.parent, earlier[1]) == (file.path.parent, part[1])
        return same and int(part[2]) == int(earlier[2]) + 1
    # No whole minute may lie between: a missing slice is a gap, and must not be bridged.
    return not file.connects_first and file.first.ts // MINUTE - before.last.ts // MINUTE <= 1
