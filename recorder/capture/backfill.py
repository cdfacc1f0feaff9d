"""Asks a venue for its history. Replies go into the journal, and the roll removes what is known already."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import trio

from recorder.base.errors import describe
from recorder.base.streams import Origin, Reason, Stream
from recorder.base.times import MINUTE, show_time
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import RateLimiter
from recorder.capture.rest import RestError
from recorder.capture.transport.failures import ConnectFailed
from recorder.capture.transport.payloads import journal_runs
from recorder.capture.transport.websocket import WebSocket, open_websocket
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.client import UNREADABLE, Control, ControlKind
from recorder.venues.history import OutOfReach, SocketQuery
from recorder.venues.protocol import RestRequest

_REPLY_SECONDS = 10
_REACH_MARGIN = 2 * MINUTE  # so that the oldest request is still within reach when it arrives


@contextmanager
def _journalled_connection(context: FeedContext, origin: Origin, url: str) -> Iterator[int]:
    journal = context.journal
    conn = journal.new_conn()
    journal.note(events.Opened(conn, origin, url, context.feed.name, backfill=True))
    try:
        yield conn
    finally:
        journal.note(events.Closed(conn, [], Reason.NOT_RUNNING, "", journal.clock.now()))


async def _keep(context: FeedContext, conn: int, kind: Kind, payload: bytes) -> None:
    # History can wait, so it never pushes live frames out of the buffer.
    while context.journal.is_crowded:
        await trio.sleep(0.2)
    context.journal.add(context.journal.clock.now(), conn, kind, [payload])


async def journal_reply(context: FeedContext, origin: Origin, body: bytes) -> None:
    with _journalled_connection(context, origin, context.rest.url or "") as conn:
        await _keep(context, conn, Kind.REPLY, body)


class Backfill:
    """One stream's history between two times, as far back as the venue has it."""

    def __init__(self, context: FeedContext, stream: Stream, start: int, end: int, margin: int = 0) -> None:
        """The first and last `margin` of the span are fetched to be safe, and are not known to be missing."""
        history = context.venue.history
        assert history is not None
        now = context.journal.clock.now()
        self.oldest = max(start, now - history.reach(stream) + _REACH_MARGIN)  # that can be had
        self._context = context
        self._stream = stream
        self._missing_from = start + margin
        self._missing_until = end - margin
        self._pages = 0
        self._is_cut_short = False
        self._history = history.pages(stream, self.oldest, end)
        self._request = next(self._history, None) if self.oldest < end else None

    @property
    def shortfall(self) -> str:
        """A sentence on what is missing and the venue no longer has, if anything."""
        tolerance = 0 if self._is_cut_short else 2 * _REACH_MARGIN
        if self.oldest - self._missing_from <= tolerance:
            return ""
        span = f"{show_time(self._missing_from)} to {show_time(min(self.oldest, self._missing_until))}"
        return f"cannot backfill {self._stream} from {span}: that is beyond the venue's history"

    async def run(self, tries: int) -> None:
        """Raises RestError if the venue refuses, or fails that many times in a row."""
        backoff = Backoff(1)
        failures = 0
        while self._request is not None:
            pages = self._pages
            try:
                if isinstance(self._request, RestRequest):
                    await self._fetch()
                else:
                    await self._ask(self._request.socket_seconds)
            except RestError as error:
                failures = 1 if self._pages > pages else failures + 1
                if not error.passing or failures == tries:
                    raise
                await trio.sleep(backoff.next())

    def _advance(self, reply: bytes) -> None:
        self._pages += 1
        try:
            self._request = self._history.send(reply)
        except StopIteration:
            self._request = None
        except OutOfReach as limit:
            self._request = None
            self.oldest = limit.oldest
            self._is_cut_short = True
        except UNREADABLE as error:
            raise RestError(f"the venue refused the history of {self._stream}: {describe(error)}") from None

    async def _fetch(self) -> None:
        context = self._context
        rest = context.rest
        with _journalled_connection(context, Origin(*self._stream), rest.url or "") as conn:
            while isinstance(request := self._request, RestRequest):
                await _keep(
                    context, conn, Kind.SENT, f"GET {request.path}?{urlencode(request.params)}".encode()
                )
                reply = await rest.fetch(request)
                await _keep(context, conn, Kind.REPLY, reply)
                self._advance(reply)

    async def _ask(self, socket_seconds: float) -> None:
        context = self._context
        endpoint = context.feed.endpoint
        journal = context.journal
        url = context.venue.url(endpoint, [self._stream])
        client = context.venue.client(Origin(endpoint.market), endpoint.api)
        arrived, inbox = trio.open_memory_channel[tuple[Control, bytes]](math.inf)
        messages = RateLimiter(context.venue.limits.messages)

        def receive(now: int, opcode: int, payloads: list[bytes]) -> None:
            for kind, run in journal_runs(opcode, payloads):
                journal.add(now, conn, kind, run)
                for payload in run:
                    with suppress(*UNREADABLE):
                        if isinstance(control := client.read(payload), Control):
                            arrived.send_nowait((control, payload))

        try:
            async with (
                context.limits.socket(),
                open_websocket(url, context.poller, endpoint.egress) as websocket,
            ):
                with _journalled_connection(context, client.origin, url) as conn:
                    websocket.start(
                        journal.clock.now, receive, lambda n: journal.note(events.Refused(conn, n))
                    )
                    leave_at = trio.current_time() + socket_seconds
                    try:
                        while isinstance(self._request, SocketQuery) and trio.current_time() < leave_at:
                            await messages.take()
                            await _keep(context, conn, Kind.SENT, self._request.text.encode())
                            await websocket.send(self._request.text)
                            reply = await _reply(websocket, inbox)
                            if context.venue.is_transient_error(reply):
                                raise RestError(f"the venue answered {reply[:200]!r}", passing=True)
                            self._advance(reply)
                        await websocket.close()
                    finally:
                        websocket.finish("")
        except ConnectFailed as error:
            context.limits.connects.pause(error.wait)
            raise RestError(f"cannot reach {url}: {error}", passing=True) from None


async def _reply(websocket: WebSocket, inbox: trio.MemoryReceiveChannel[tuple[Control, bytes]]) -> bytes:
    with trio.move_on_after(_REPLY_SECONDS):
        async for control, payload in inbox:
            if control.kind is ControlKind.ANSWER:
                await websocket.send(control.text)
            elif control.kind in (ControlKind.HISTORY, ControlKind.ERROR):
                return payload
    raise RestError(f"a request for history got no reply in {_REPLY_SECONDS} s", passing=True)
