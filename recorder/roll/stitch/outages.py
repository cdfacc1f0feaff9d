"""Turns a batch's events into what happened to each stream."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from recorder.base.streams import Reason, Stream
from recorder.base.times import FOREVER, MINUTE
from recorder.journal import events
from recorder.journal.segments import IMPORT_ROLE
from recorder.roll.stitch.coverage import EndedGap, GapStart
from recorder.roll.stitch.state import ConnectionRecord, State
from recorder.roll.stitch.timeline import Batch, Ended, Found, Lost, Occurrence, conn_base
from recorder.venues.decoding import Failure


class Change(NamedTuple):
    """A connection gained a stream (no loss), or lost it."""

    ts: int
    conn: int
    loss: GapStart | None = None


class StreamChanges:
    def __init__(self, state: State, stream_id: Callable[[Stream], int], batch: Batch) -> None:
        self._state = state
        self._id = stream_id
        self.changes: dict[int, list[Change]] = defaultdict(list)
        self.gaps: list[tuple[int, EndedGap]] = []  # those that no other connection can make good
        self.shed: dict[str, str] = {}  # per source, what its last overflow cost
        self.ended: list[tuple[int, str]] = []
        self._heard = batch.heard
        for ts, source, what in batch.notes:
            self._take(ts, source, what)
        for conn, ts in batch.heard.items():
            if conn in state.connections:
                state.connections[conn].heard = ts

    def _take(self, ts: int, source: str, what: Occurrence) -> None:
        base = conn_base(source)
        match what:
            case events.Header():
                self._reconcile(ts, source, what)
            case events.Opened():
                self._open(ts, source, what)
            case events.Subscribed():
                self._want(ts, source, base + what.conn, map(self._id, what.streams))
            case events.Live():
                self._confirm(ts, source, base + what.conn, list(map(self._id, what.streams)))
            case events.Down():
                loss = GapStart(what.since, what.reason, what.detail, source)
                self._lose(ts, base + what.conn, map(self._id, what.streams), loss, drop=what.dropped)
            case events.Closed():
                self._want(ts, source, base + what.conn, map(self._id, what.streams))
                self._close(ts, base + what.conn, GapStart(what.since, what.reason, what.detail, source))
            case events.Refused():
                detail = f"a frame of {what.size} bytes is over the limit of 16 MiB, and was not kept"
                connection = self._connection(ts, source, base + what.conn)
                self._unattributed(connection.market, EndedGap(ts, ts, Reason.UNDECODABLE, detail))
            case events.Shedding():
                self._go_blind(ts, GapStart(ts - 1, Reason.OVERFLOW, "the journal's buffer was full", source))
            case events.Resumed():
                self.shed[source] = f"{what.frames} frames ({what.size} bytes) of this exchange were dropped"
                self._see_again(ts, source)
            case Lost():
                self._go_blind(ts, GapStart(ts - 1, Reason.CORRUPT_JOURNAL, what.detail, source))
            case Found():
                self._see_again(ts, source)
            case events.ClockStep():
                self._note_clock(ts, source, what.step)
            case Ended():
                self._end(ts, source)
            case Failure(stream=None):
                self._unattributed(what.market, EndedGap(ts, ts, Reason.UNDECODABLE, what.detail))
            case Failure(stream=Stream() as stream):
                loss = GapStart(ts - 1, Reason.UNDECODABLE, what.detail, source)
                self.changes[self._id(stream)].append(Change(ts, what.conn, loss))

    def _connection(self, ts: int, source: str, conn: int) -> ConnectionRecord:
        return self._state.connections.setdefault(conn, ConnectionRecord(source, ts, ts))

    def _open_connections(self, source: str) -> list[tuple[int, ConnectionRecord]]:
        connections = self._state.connections.items()
        return [
            (conn, record)
            for conn, record in connections
            if record.source == source and record.closed == FOREVER
        ]

    def _open(self, ts: int, source: str, opened: events.Opened) -> int:
        conn = conn_base(source) + opened.conn
        connection = self._connection(ts, source, conn)
        connection.market = opened.origin.market
        connection.strict = opened.strict
        connection.closed = FOREVER
        connection.backfill = opened.backfill
        self._want(ts, source, conn, map(self._id, opened.streams))
        return conn

    def _want(self, ts: int, source: str, conn: int, streams: Iterable[int]) -> ConnectionRecord:
        connection = self._connection(ts, source, conn)
        for stream in streams:
            connection.streams.setdefault(stream, False)
            self._state.coverage_of(stream).wanted.add(conn)
        return connection

    def _confirm(self, ts: int, source: str, conn: int, streams: list[int]) -> None:
        connection = self._want(ts, source, conn, streams)
        blind = self._state.blind.get(source)
        for stream in streams:
            connection.streams[stream] = True
            self.changes[stream].append(Change(ts, conn, blind and blind._replace(since=ts)))

    def _lose(self, ts: int, conn: int, streams: Iterable[int], loss: GapStart, *, drop: bool) -> None:
        connection = self._state.connections.get(conn)
        for stream in streams:
            self.changes[stream].append(Change(ts, conn, loss))
            if connection and drop:
                connection.streams.pop(stream, None)
                self._state.coverage_of(stream).wanted.discard(conn)
            elif connection:
                connection.streams[stream] = False

    def _close(self, ts: int, conn: int, loss: GapStart) -> None:
        connection = self._state.connections[conn]
        self._lose(ts, conn, list(connection.streams), loss, drop=True)
        connection.closed = ts

    def _reconcile(self, ts: int, source: str, header: events.Header) -> None:
        """A header agrees with what we know, unless events were lost or the journal starts here."""
        if not header.shedding:
            self._see_again(ts, source)
        loss = GapStart(ts, Reason.CORRUPT_JOURNAL, "the record of why it stopped is lost", source)
        listed = set()
        for opened in header.connections:
            conn = self._open(ts, source, opened)
            listed.add(conn)
            known = self._state.connections[conn].streams
            live = set(map(self._id, opened.live))
            self._lose(ts, conn, [s for s in known if known[s] and s not in live], loss, drop=False)
            self._confirm(ts, source, conn, [s for s in known if not known[s] and s in live])
        for conn, _ in self._open_connections(source):
            if conn not in listed:
                self._close(ts, conn, loss)

    def _confirmed(self, source: str) -> list[tuple[int, int]]:
        return [
            (conn, s)
            for conn, record in self._open_connections(source)
            for s, live in record.streams.items()
            if live
        ]

    def _go_blind(self, ts: int, loss: GapStart) -> None:
        self._state.blind.setdefault(loss.source, loss)
        for conn, stream in self._confirmed(loss.source):
            self.changes[stream].append(Change(ts, conn, loss))

    def _see_again(self, ts: int, source: str) -> None:
        if loss := self._state.blind.pop(source, None):
            confirmed = self._confirmed(source)
            for conn, stream in confirmed:
                self.changes[stream].append(Change(ts, conn))
            if not confirmed:  # which streams suffered is itself lost
                detail = self.shed.get(source, loss.detail) if loss.reason == Reason.OVERFLOW else loss.detail
                self._unattributed("", EndedGap(loss.since, ts, loss.reason, detail))

    def _note_clock(self, ts: int, source: str, step: int) -> None:
        detail = f"the wall clock jumped by {step / 1e9:+.3f} s"
        if step < 0 and source.startswith(IMPORT_ROLE):
            detail += "; receive times stand still until it has caught up"
        elif step < 0:
            detail += "; receive times run at half speed until it has caught up"
        gap = EndedGap(ts - max(step, 0), ts, Reason.CLOCK_STEP, detail)
        streams = dict.fromkeys(stream for _, stream in self._confirmed(source))
        self.gaps += [(stream, gap) for stream in streams or [self._id(Stream("", "", ""))]]

    def _end(self, ts: int, source: str) -> None:
        self._state.blind.pop(source, None)
        for conn, connection in self._open_connections(source):
            heard = min(self._heard.get(conn, connection.heard), ts)
            self._close(
                ts, conn, GapStart(heard, Reason.NOT_RUNNING, "the recorder did not stop cleanly", source)
            )
        self.ended.append((ts, source))

    def _unattributed(self, market: str, gap: EndedGap) -> None:
        self.gaps.append((self._id(Stream(market, "", "")), gap))


def forget_connections(state: State) -> None:
    """Closed connections are kept a while, to tell whether two overlapped."""
    horizon = state.through - 10 * MINUTE
    state.connections = {
        conn: record for conn, record in state.connections.items() if record.closed > horizon
    }
