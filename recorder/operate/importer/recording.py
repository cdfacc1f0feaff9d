"""Turns a capture's entries into journal records, with the events that our own capture would have noted."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from recorder.base.streams import MAX_FRAME_BYTES, Origin, Reason, Stream
from recorder.base.times import HOUR, MILLISECOND, SECOND
from recorder.journal import events
from recorder.journal.blocks import Kind, Record, tight_compressor
from recorder.journal.composer import Composer, Draft
from recorder.journal.events import decode_event
from recorder.journal.files import SegmentFiles
from recorder.journal.segments import Segment
from recorder.journal.writer import store
from recorder.operate.importer.formats import Entry, EntryKind
from recorder.venues.client import UNREADABLE, ControlKind, Envelope
from recorder.venues.protocol import Venue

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
        still_open, kept, heard = events.OpenConnections(), [], segment.first
        for record in records:
            if record.kind != Kind.EVENT:
                heard = record.ts
            elif _is_end(event := decode_event(record.payload)) or isinstance(event, events.Sealed):
                break
            else:
                for each in _as_changes(event):
                    still_open.apply(each)
            kept.append(record)
        return next((cls(segment, kept, each, heard) for each in still_open.connections()), None)


def _as_changes(event: events.Event) -> list[events.Event]:
    if not isinstance(event, events.Header):
        return [event]
    return [each for opened in event.connections for each in (opened, events.Live(opened.conn, opened.live))]


class ImportWriter:
    """Writes one source. Its last segment holds only its end, so that a later file can replace that."""

    def __init__(self, root: Path, venue: Venue, source: str, market: str | None) -> None:
        self._venue, self._market = venue, market
        self._files, self._compressor = SegmentFiles(root, venue.name), tight_compressor()
        self._composer = Composer(source, HOUR, venue.spacing, self._store)
        self._client = venue.client(Origin())
        self._url = ""
        self._conn = self._heard = self._previous = self._not_before = 0
        self._live: dict[Stream, None] | None = None  # None between connections

    def resume(self, end: OpenEnd) -> None:
        """Write that segment again, to go on from it."""
        (header, *records), composer = end.records, self._composer
        for event in _as_changes(decode_event(header.payload)):
            composer.remember(event)
        composer.advance(end.segment.first + 1)
        for record in records:
            if record.kind == Kind.EVENT:
                composer.note(record.ts, decode_event(record.payload))
            else:
                composer.add(record.ts, record.conn, record.kind, [record.payload], len(record.payload))
        opened = end.connection
        self._conn, self._url, self._live = opened.conn, opened.url, dict.fromkeys(opened.live)
        self._client, self._heard = self._venue.client(opened.origin), end.heard
        self._not_before = end.segment.last + 1  # of two copies of a segment, the longer counts

    def write(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry.kind in (EntryKind.CONNECTED, EntryKind.DISCONNECTED):
                self._close(Reason.DISCONNECT, "the capture's connection was lost", self._heard)
                self._url = entry.payload.decode(errors="replace") or self._url
                continue
            if self._live is None:
                self._open(entry.ts)
            if entry.kind is not EntryKind.SENT:
                self._receive(entry)
            elif b"login" not in entry.payload.lower():  # it would hold someone's keys
                self._composer.add(entry.ts, self._conn, Kind.SENT, [entry.payload], len(entry.payload))
        # The last frame is good for a moment, so that a book can be asked for just after it.
        end = self._composer.last + MILLISECOND
        self._composer.cut(max(self._composer.last + 1, self._not_before))
        self._close(Reason.NOT_RUNNING, "the capture ends", end)
        self._composer.close()

    def _store(self, draft: Draft) -> None:
        store(self._files, draft, self._compressor.compress(draft.encode(self._venue.likeness)))
        if draft.ends:
            self._files.rename_finished()

    def _note(self, before: int, event: events.Event) -> None:
        """Events go a little before the frame that prompts them, so that the frame keeps its own time."""
        self._composer.note(before - 4 * self._venue.spacing, event)

    def _open(self, ts: int) -> None:
        self._conn, self._live = self._conn + 1, {}
        self._client = self._venue.client(self._venue.origin(self._url, self._market))
        self._note(ts, events.Opened(self._conn, self._client.origin, self._url, "import"))

    def _close(self, reason: str, detail: str, since: int) -> None:
        if self._live is not None:
            self._composer.note(since, events.Closed(self._conn, list(self._live), reason, detail, since))
            self._live = None

    def _receive(self, entry: Entry) -> None:
        assert self._live is not None
        kind, payload = _KINDS[entry.kind], entry.payload
        if self._previous - entry.ts >= SECOND:
            self._note(entry.ts, events.ClockStep(entry.ts - self._previous))
        self._previous = entry.ts
        if len(payload) > MAX_FRAME_BYTES:
            self._composer.note(entry.ts, events.Refused(self._conn, len(payload)))
            return
        frame = None
        with suppress(*UNREADABLE):
            frame = self._client.read(payload)
        stream = frame.stream if isinstance(frame, Envelope) else frame and frame.stream
        control = ControlKind.ACK if isinstance(frame, Envelope) else frame and frame.kind
        if stream and control is ControlKind.ACK and stream not in self._live:
            self._live[stream] = None
            self._note(entry.ts, events.Live(self._conn, [stream]))
        elif stream and control is ControlKind.REFUSAL and frame and not isinstance(frame, Envelope):
            self._live.pop(stream, None)
            self._note(entry.ts, events.Down(self._conn, [stream], Reason.REJECTED, frame.text, entry.ts))
        self._heard = self._composer.add(entry.ts, self._conn, kind, [payload], len(payload))
