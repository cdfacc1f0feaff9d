"""Reads a capture once before anything is written: is it sound, whose is it, and what does it hold?"""

from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from recorder.base.errors import RecorderError, UsageError
from recorder.base.streams import MAX_FRAME_BYTES, Origin, Stream
from recorder.operate.importer.cryptofeed import part_number, venue_at
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import COLLECTOR_LIMIT, Entries, EntryKind
from recorder.operate.importer.request import ImportRequest
from recorder.venues import EXCHANGES, import_rules_of, venue_of
from recorder.venues.client import UNREADABLE, ClientProtocol, Control, ControlKind, Envelope
from recorder.venues.protocol import Venue

_TELLING_ENTRIES = 200
_SAMPLES = 4  # frames of each stream

Parser = Callable[[CaptureFile], Iterator[Entries]]


class StepBack(NamedTuple):
    """Frames whose time lies before an earlier one's."""

    first_line: int
    frames: int
    largest: int


@dataclass
class Survey:
    file: CaptureFile
    file_format: str
    parse: Parser
    venue: Venue
    market: str | None  # as given, or as the frames show it
    origin: Origin
    start: int  # time of the first entry
    end: int  # and of the latest
    connects_first: bool
    warnings: list[str] = field(default_factory=list)
    hashes: "array[int]" = field(default_factory=lambda: array("q"))  # one per frame that can be kept
    size: int = 0  # of those frames
    oversize: int = 0
    # Some frames of each stream, and under None some that name no stream.
    samples: dict[Stream | None, list[bytes]] = field(default_factory=dict)
    # The books whose snapshots are fetched, and whether each has one.
    books: dict[Stream, bool] = field(default_factory=dict)
    step_back: StepBack | None = None
    plain_batches: set[int] = field(default_factory=set)  # all their frames are data of streams that flow

    @property
    def streams(self) -> set[Stream]:
        return {stream for stream in self.samples if stream}

    def entries(self) -> Iterator[Entries]:
        """With each fetched snapshot made a frame of its book."""
        rules = import_rules_of(self.venue.name)
        limit = COLLECTOR_LIMIT if self.file_format == "hftbacktest" else None
        books: set[Stream] = set()
        before = b""
        for batch in self.parse(self.file):
            if not (self.venue.joins_books and batch.kind.is_frame):
                yield batch
                continue
            text = b"\n".join(batch.payloads)
            if rules.has_loose_snapshots(text):
                books |= rules.books_in(before + text, self.origin.market)
                lines: list[int] = []
                attached = Entries(batch.kind, [], [], lines)
                for ts, payload, line in zip(batch.times, batch.payloads, batch.lines, strict=True):
                    try:
                        frames = rules.attach_snapshot(payload, books, limit)
                    except ValueError as error:
                        raise RecorderError(
                            f"{self.file.name}, line {line}: {error}; import each apart"
                        ) from None
                    attached.times.extend([ts] * len(frames))
                    attached.payloads.extend(frames)
                    lines += [line] * len(frames)
                batch = attached
            before = text
            yield batch


def frame_hashes(venue: Venue, frames: list[bytes]) -> Iterator[int]:
    return map(hash, import_rules_of(venue.name).identities(frames))


def survey(file: CaptureFile, file_format: str, parse: Parser, request: ImportRequest) -> Survey | None:
    """None if the file holds no frames, like cryptofeed's REST and configuration files."""
    head: list[Entries] = []
    for batch in parse(file):
        head.append(batch)
        if sum(len(earlier.times) for earlier in head if earlier.kind.is_frame) >= _TELLING_ENTRIES:
            break
    frames = [payload for batch in head if batch.kind.is_frame for payload in batch.payloads]
    if not frames:
        return None
    connects_first = head[0].kind is EntryKind.CONNECTED
    url = head[0].payloads[0].decode(errors="replace") if connects_first else ""
    venue = _venue(file, url, frames[:_TELLING_ENTRIES], request)
    warnings: list[str] = []
    market = request.market_in(venue)
    if not (venue.frames_name_market or connects_first):
        market = _market(file, file_format, venue, frames, request, warnings)
    start = head[0].times[0]
    origin = venue.origin(url, market)
    found = Survey(file, file_format, parse, venue, market, origin, start, start, connects_first, warnings)
    del head, frames
    _Reader(found).read()
    return found


class _Reader:
    def __init__(self, found: Survey) -> None:
        self._found = found
        self._client: ClientProtocol = found.venue.client(found.origin)
        self._flowing: set[Stream] = set()

    def read(self) -> None:
        found = self._found
        for number, batch in enumerate(found.entries()):
            if not batch.kind.is_frame:
                found.end = max(found.end, *batch.times)
                if batch.kind is not EntryKind.SENT:
                    self._flowing = set()
                continue
            is_in_order = self._note_times(batch)
            payloads = [payload for payload in batch.payloads if len(payload) <= MAX_FRAME_BYTES]
            found.oversize += len(batch.payloads) - len(payloads)
            found.hashes.extend(frame_hashes(found.venue, payloads))
            found.size += sum(map(len, payloads))
            if self._note_streams(payloads) and is_in_order and len(payloads) == len(batch.payloads):
                found.plain_batches.add(number)

    def _note_times(self, batch: Entries) -> bool:
        """Whether they never step back."""
        found = self._found
        if found.end <= batch.times[0] and batch.times == sorted(batch.times):
            found.end = batch.times[-1]
            return True
        for ts, line in zip(batch.times, batch.lines, strict=True):
            if ts < found.end:
                first_line, frames, largest = found.step_back or StepBack(line, 0, 0)
                found.step_back = StepBack(first_line, frames + 1, max(largest, found.end - ts))
            found.end = max(found.end, ts)
        return False

    def _note_streams(self, payloads: list[bytes]) -> bool:
        """Whether the frames start and stop no stream."""
        found = self._found
        try:
            frames = list(map(self._client.read, payloads))
        except UNREADABLE:
            frames = list(map(self._read_or_none, payloads))
        streams = [frame.stream if type(frame) is Envelope else None for frame in frames]
        last_frames = dict(zip(streams, payloads, strict=True))
        has_news = not self._flowing.issuperset(filter(None, last_frames))
        if has_news:
            for stream, payload in zip(streams, payloads, strict=True):
                samples = found.samples.setdefault(stream, [])
                if len(samples) < _SAMPLES:
                    samples.append(payload)
        for stream, payload in last_frames.items():
            found.samples.setdefault(stream, [])[_SAMPLES:] = [payload]
        self._flowing.update(filter(None, last_frames))
        if found.connects_first and found.venue.joins_books:
            for frame in frames:
                if type(frame) is Envelope and found.venue.is_incremental(frame.stream.channel):
                    found.books[frame.stream] = frame.is_snapshot or found.books.get(frame.stream, False)
        if None in last_frames:
            kinds = {frame.kind for frame in frames if isinstance(frame, Control)}
            if ControlKind.REFUSAL in kinds:
                self._flowing = set()
            has_news = has_news or ControlKind.ACK in kinds or ControlKind.REFUSAL in kinds
        return not has_news

    def _read_or_none(self, payload: bytes) -> Envelope | Control | None:
        with suppress(*UNREADABLE):
            return self._client.read(payload)
        return None


def _venue(file: CaptureFile, url: str, frames: list[bytes], request: ImportRequest) -> Venue:
    venues = list(map(venue_of, EXCHANGES))
    named = file.name.name.partition(".")[0].lower()
    by_frames = (venue for frame in frames for venue in venues if venue.frame_mark.search(frame))
    shown = venue_of(named) if named in EXCHANGES else venue_at(url) or next(by_frames, None)
    venue = request.venue or shown
    if venue is None:
        raise UsageError(
            f"cannot tell whose frames {file.name} holds; if one of {', '.join(EXCHANGES)}, give --exchange"
        )
    if shown and shown.name != venue.name:
        raise UsageError(f"{file.name} holds frames of {shown.name}, not {venue.name}")
    return venue


def _market(
    file: CaptureFile,
    file_format: str,
    venue: Venue,
    frames: list[bytes],
    request: ImportRequest,
    warnings: list[str],
) -> str | None:
    """For frames that do not name it, in a capture that has no address."""
    rules = import_rules_of(venue.name)
    layouts = set(filter(None, map(rules.market_of, frames[: 10 * _TELLING_ENTRIES])))
    shown = layouts.pop() if len(layouts) == 1 else None
    if given := request.market_in(venue):
        if shown and not rules.reads_alike(shown, given):
            warnings.append(
                f"its frames are laid out as those of {shown}, not of {given}; "
                "if so, import it again with that market, which corrects this import"
            )
        return given
    if file_format == "history":
        shown = shown or rules.market_in_path(file.path_words())
    if shown or part_number(file.name) or request.is_undo:
        return shown
    if file_format == "tardis" and (tardis_market := request.tardis_market):
        warnings.append(
            f"it is taken as {tardis_market}, as Tardis means {venue.name}; if not, give --market"
        )
        return tardis_market
    raise UsageError(f"{venue.title} frames do not name their market; give --market for {file.name}")
