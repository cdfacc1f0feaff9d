"""Reads each file once before anything is written: is it sound, whose is it, and what does it hold?"""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from recorder.base.errors import UsageError, choose
from recorder.base.streams import MAX_FRAME_BYTES, Origin, Stream
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import Entry, EntryKind
from recorder.venues import EXCHANGES, import_rules_of, venue_of
from recorder.venues.client import UNREADABLE, Envelope
from recorder.venues.protocol import Venue

PART = re.compile(r"(.*\.ws\.\d+\.)(\d+)((?:\.\w+)?)")
_TELLING_ENTRIES = 200


@dataclass
class Survey:
    file: CaptureFile
    venue: Venue
    market: str | None
    origin: Origin
    start: int  # time of the first entry
    end: int = 0  # and of the latest
    connects_first: bool = False
    hashes: "array[int]" = field(default_factory=lambda: array("q"))  # one per frame that can be kept
    oversize: int = 0
    streams: set[Stream] = field(default_factory=set)
    snapshots: dict[Stream, bool] = field(default_factory=dict)  # of fetched books: whether it has one
    restamped: int = 0  # frames whose time lies before an earlier one's
    largest_step: int = 0
    first_step_line: int = 0


def survey(
    file: CaptureFile,
    parse: Callable[[CaptureFile], Iterator[Entry]],
    exchange: str | None,
    market: str | None,
) -> Survey | None:
    """None if the file holds no frames, like cryptofeed's REST and configuration files."""
    if not any(entry.is_frame for entry in parse(file)):
        return None
    head = list(islice(parse(file), _TELLING_ENTRIES))
    venue, connects_first = _venue(file, head, exchange), head[0].kind is EntryKind.CONNECTED
    if not (market or connects_first):
        market = _market_of(venue, head)
    if not (venue.frames_name_market or market or connects_first or part_number(file)):
        raise UsageError(f"{venue.title} frames do not name their market; give --market for {file.name}")
    market = market and choose("market", market, venue.markets)
    origin = venue.origin(head[0].payload.decode(errors="replace") if connects_first else "", market)
    found = Survey(file, venue, market, origin, head[0].ts, head[0].ts, connects_first)
    client = venue.client(origin)
    for entry in parse(file):
        if entry.is_frame and len(entry.payload) > MAX_FRAME_BYTES:
            found.oversize += 1
        elif entry.is_frame:
            found.hashes.append(hash(entry.payload))
            with suppress(*UNREADABLE):
                is_read = not connects_first or venue.joins_books
                if is_read and isinstance(data := client.read(entry.payload), Envelope):
                    found.streams.add(data.stream)
                    if connects_first and venue.is_incremental(data.stream.channel):
                        found.snapshots[data.stream] = data.is_snapshot or found.snapshots.get(
                            data.stream, False
                        )
            if entry.ts < found.end:
                found.restamped += 1
                found.largest_step = max(found.largest_step, found.end - entry.ts)
                found.first_step_line = found.first_step_line or entry.line
        found.end = max(found.end, entry.ts)
    return found


def part_number(file: CaptureFile) -> int:
    """cryptofeed cuts a connection's capture into parts, counted from 0. Only the first has the address."""
    return int(part[2]) if (part := PART.fullmatch(file.name.name)) else 0


def _market_of(venue: Venue, head: Iterable[Entry]) -> str | None:
    """The market that the first frames are laid out for, if they agree on one."""
    rules = import_rules_of(venue.name)
    markets = {rules.market_of(entry.payload) for entry in head if entry.is_frame} - {None}
    return markets.pop() if len(markets) == 1 else None


def _venue(file: CaptureFile, head: Iterable[Entry], exchange: str | None) -> Venue:
    def is_of(venue: Venue, entry: Entry) -> bool:
        if entry.kind is EntryKind.CONNECTED:
            return any(domain.encode() in entry.payload for domain in venue.domains)
        return entry.is_frame and bool(venue.frame_mark.search(entry.payload))

    venues, named = list(map(venue_of, EXCHANGES)), file.name.name.partition(".")[0].lower()
    found = next((venue for entry in head for venue in venues if is_of(venue, entry)), None)
    found = venue_of(named) if named in EXCHANGES else found
    given = venue_of(exchange) if exchange else found
    if given is None:
        raise UsageError(
            f"cannot tell whose frames {file.name} holds; if one of {', '.join(EXCHANGES)}, give --exchange"
        )
    if found and found.name != given.name:
        raise UsageError(f"{file.name} holds frames of {found.name}, not {given.name}")
    return given
