"""Turns a capture's entries into journal records, with the events that our own capture would have noted."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from recorder.base.streams import MAX_FRAME_BYTES, Origin, Reason, Stream
from recorder.base.times import HOUR, MILLISECOND
from recorder.journal import events
from recorder.journal.blocks import Kind, tight_compressor
from recorder.journal.composer import Composer, Draft
from recorder.journal.files import SegmentFiles
from recorder.journal.writer import store
from recorder.operate.importer.formats import Entry, What
from recorder.venues.inflate import GZIP, inflate
from recorder.venues.protocol import UNREADABLE, Says, Venue


def as_stored(entry: Entry) -> tuple[Kind, bytes]:
    if entry.what is What.TEXT:
        return Kind.TEXT, entry.payload
    inflated = inflate(entry.payload) if entry.payload.startswith(GZIP) else None
    return (Kind.BINARY, entry.payload) if inflated is None else (Kind.INFLATED, inflated)


class Transcriber:
    def __init__(self, root: Path, venue: Venue, source: str, market: str | None) -> None:
        self._venue, self._market = venue, market
        self._files, self._compressor = SegmentFiles(root, venue.name), tight_compressor()
        self._composer = Composer(source, HOUR, venue.spacing, self._store)
        self._dialect = venue.dialect(Origin())
        self._url = ""
        self._conn = self._heard = 0
        self._live: dict[Stream, None] | None = None  # None between connections

    def transcribe(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry.what in (What.CONNECTED, What.DISCONNECTED):
                self._close(Reason.DISCONNECT, "the capture's connection was lost", self._heard)
                self._url = entry.payload.decode(errors="replace") or self._url
                continue
            if self._live is None:
                self._open(entry.ts)
            if entry.what is not What.SENT:
                self._receive(entry)
            elif b"login" not in entry.payload.lower():  # it would hold someone's keys
                self._composer.add(entry.ts, self._conn, Kind.SENT, [entry.payload], len(entry.payload))
        # The last frame is good for a moment, so that a book can be asked for just after it.
        self._close(Reason.NOT_RUNNING, "the capture ends", self._composer.last + MILLISECOND)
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
        self._dialect = self._venue.dialect(self._venue.origin(self._url, self._market))
        self._note(ts, events.Opened(self._conn, self._dialect.origin, self._url, "import"))

    def _close(self, reason: str, detail: str, since: int) -> None:
        if self._live is not None:
            self._composer.note(since, events.Closed(self._conn, list(self._live), reason, detail, since))
            self._live = None

    def _receive(self, entry: Entry) -> None:
        assert self._live is not None
        kind, payload = as_stored(entry)
        if len(payload) > MAX_FRAME_BYTES:
            self._composer.note(entry.ts, events.Refused(self._conn, len(payload)))
            return
        frame = None
        with suppress(*UNREADABLE):
            frame = self._dialect.read(payload)
        stream = frame[0] if isinstance(frame, tuple) else frame and frame.stream
        says = Says.ACK if isinstance(frame, tuple) else frame and frame.says
        if stream and says is Says.ACK and stream not in self._live:
            self._live[stream] = None
            self._note(entry.ts, events.Live(self._conn, [stream]))
        elif stream and says is Says.REFUSAL and frame and not isinstance(frame, tuple):
            self._live.pop(stream, None)
            self._note(entry.ts, events.Down(self._conn, [stream], Reason.REJECTED, frame.text, entry.ts))
        self._heard = self._composer.add(entry.ts, self._conn, kind, [payload], len(payload))
