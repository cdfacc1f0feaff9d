"""Turns a capture's entries into journal records, with the events that our own capture would have noted."""

from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from recorder.base.streams import MAX_FRAME_BYTES, Origin, Reason, Stream
from recorder.base.times import HOUR, MILLISECOND, SECOND
from recorder.journal import events
from recorder.journal.blocks import Kind, Record, fast_compressor, tight_compressor
from recorder.journal.composer import Composer, Draft
from recorder.journal.events import decode_event
from recorder.journal.files import SegmentFiles
from recorder.journal.segments import Segment
from recorder.journal.writer import store
from recorder.operate.importer.formats import Entries, Entry, EntryKind
from recorder.venues.client import UNREADABLE, Control, ControlKind, Envelope
from recorder.venues.protocol import Venue

# A larger capture is left for `compact` to pack, which takes as long again as all the rest of an import.
PACKED_UP_TO = 8 * 2**20
_KINDS = {EntryKind.TEXT: Kind.TEXT, EntryKind.BINARY: Kind.BINARY, EntryKind.INFLATED: Kind.INFLATED}


def entries_of(records: Iterable[Record]) -> Iterator[Entry]:
    """The entries from which these records were written."""
    kinds = {int(stored): kind for kind, stored in _KINDS.items()} | {Kind.SENT: EntryKind.SENT}
    for record in records:
        if record.kind in kinds:
            yield Entry(record.ts, kinds[record.kind], record.payload)
        elif isinstance(event := decode_event(record.payload), events.Closed) and not _is_end(event):
            yield Entry(record.ts, EntryKind.DISCONNECTED)


def _is_end(event: events.Event) -> bool:
    return isinstance(event, events.Closed) and event.reason == Reason.NOT_RUNNING


@dataclass
class OpenEnd:
    """The last segment of an imported source, less what says that the capture ends."""

    segment: Segment
    records: list[Record]
    connection: events.Opened  # the one that was still open
    heard: int

    @classmethod
    def of(cls, segment: Segment, records: Iterable[Record]) -> "OpenEnd | None":
        still_open = events.OpenConnections()
        kept = []
        heard = segment.first
        for record in records:
            if record.kind != Kind.EVENT:
                heard = record.ts
            elif _is_end(event := decode_event(record.payload)) or isinstance(event, events.Sealed):
                break
            else:
                for change in as_changes(event):
                    still_open.apply(change)
            kept.append(record)
        return next((cls(segment, kept, opened, heard) for opened in still_open.connections()), None)


def as_changes(event: events.Event) -> list[events.Event]:
    """A header as the events that would have led to it."""
    if not isinstance(event, events.Header):
        return [event]
    return [
        change for opened in event.connections for change in (opened, events.Live(opened.conn, opened.live))
    ]


class ImportWriter:
    """Writes one source. Its last segment holds only its end, so that a later file can replace that."""

    def __init__(self, root: Path, venue: Venue, source: str, market: str | None, size: int) -> None:
        """`size` is about that of all its frames."""
        self._venue = venue
        self._market = market
        self._files = SegmentFiles(root, venue.name)
        self._packs = size <= PACKED_UP_TO
        self._compressor = tight_compressor() if self._packs else fast_compressor()
        self._composer = Composer(source, HOUR, venue.spacing, self._store)
        self._client = venue.client(Origin())
        self._url = ""
        self._conn = self._heard = self._previous = self._not_before = 0
        self._live: dict[Stream, None] | None = None  # None between connections

    def resume(self, end: OpenEnd) -> None:
        """Write that segment again, to go on from it."""
        header, *records = end.records
        composer = self._composer
        for event in as_changes(decode_event(header.payload)):
            composer.remember(event)
        composer.advance(end.segment.first + 1)
        for record in records:
            if record.kind == Kind.EVENT:
                composer.note(record.ts, decode_event(record.payload))
            else:
                composer.add(record.ts, record.conn, record.kind, [record.payload], len(record.payload))
        opened = end.connection
        self._conn = opened.conn
        self._url = opened.url
        self._live = dict.fromkeys(opened.live)
        self._client = self._venue.client(opened.origin)
        self._heard = end.heard
        self._not_before = end.segment.last + 1  # of two copies of a segment, the longer counts

    def write(self, batches: Iterable[Entries], plain: Container[int] = ()) -> None:
        """The batches numbered in `plain` are known to need no event, so their frames are not read."""
        for number, batch in enumerate(batches):
            if number in plain and self._live is not None:
                self._heard = self._composer.add_each(
                    batch.times, self._conn, _KINDS[batch.kind], batch.payloads
                )
                self._previous = batch.times[-1]
                continue
            for ts, payload in zip(batch.times, batch.payloads, strict=True):
                self._take(ts, batch.kind, payload)
        # The last frame is good for a moment, so that a book can be asked for just after it.
        end = self._composer.last + MILLISECOND
        self._composer.cut(max(self._composer.last + 1, self._not_before))
        self._close(Reason.NOT_RUNNING, "the capture ends", end)
        self._composer.close()

    def _take(self, ts: int, kind: EntryKind, payload: bytes) -> None:
        if kind in (EntryKind.CONNECTED, EntryKind.DISCONNECTED):
            self._close(Reason.DISCONNECT, "the capture's connection was lost", self._heard)
            self._url = payload.decode(errors="replace") or self._url
            return
        if self._live is None:
            self._open(ts)
        if kind is not EntryKind.SENT:
            self._receive(ts, _KINDS[kind], payload)
        elif b"login" not in payload.lower():  # it would hold someone's keys
            self._composer.add(ts, self._conn, Kind.SENT, [payload], len(payload))

    def _store(self, draft: Draft) -> None:
        block = draft.encode(self._venue.likeness if self._packs else None)
        store(self._files, draft, self._compressor.compress(block))
        if draft.ends:
            self._files.rename_finished()

    def _note(self, before: int, event: events.Event) -> None:
        """Events go a little before the frame that prompts them, so that the frame keeps its own time."""
        self._composer.note(before - 4 * self._venue.spacing, event)

    def _open(self, ts: int) -> None:
        self._conn += 1
        self._live = {}
        self._client = self._venue.client(self._venue.origin(self._url, self._market))
        self._note(ts, events.Opened(self._conn, self._client.origin, self._url, "import"))

    def _close(self, reason: str, detail: str, since: int) -> None:
        if self._live is not None:
            self._composer.note(since, events.Closed(self._conn, list(self._live), reason, detail, since))
            self._live = None

    def _receive(self, ts: int, kind: Kind, payload: bytes) -> None:
        if self._previous - ts >= SECOND:
            self._note(ts, events.ClockStep(ts - self._previous))
        self._previous = ts
        if len(payload) > MAX_FRAME_BYTES:
            self._composer.note(ts, events.Refused(self._conn, len(payload)))
            return
        with suppress(*UNREADABLE):
            self._follow_streams(ts, self._client.read(payload))
        self._heard = self._composer.add(ts, self._conn, kind, [payload], len(payload))

    def _follow_streams(self, ts: int, frame: Envelope | Control | None) -> None:
        assert self._live is not None
        if frame is None or frame.stream is None:
            return
        if isinstance(frame, Envelope) or frame.kind is ControlKind.ACK:
            if frame.stream not in self._live:
                self._live[frame.stream] = None
                self._note(ts, events.Live(self._conn, [frame.stream]))
        elif frame.kind is ControlKind.REFUSAL:
            self._live.pop(frame.stream, None)
            self._note(ts, events.Down(self._conn, [frame.stream], Reason.REJECTED, frame.text, ts))
