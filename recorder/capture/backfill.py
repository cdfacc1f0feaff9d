"""Asks a venue for its history. Replies go into the journal, and the roll removes what is known already."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import trio

from recorder.base.errors import describe
from recorder.base.streams import Origin, Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.intake import journal_runs
from recorder.capture.link import Link, LinkFailed, open_link
from recorder.capture.pacing import Backoff, Window
from recorder.capture.rest import Rest, RestError
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.protocol import UNREADABLE, Ask, Fetch, Says, Signal

_TRIES = 4
_REPLY_SECONDS = 10
_SOCKET_SECONDS = 15  # BGE closes a socket that has subscribed to nothing after 30 s


class Backfill:
    """One stream's history between two times. `run` raises RestError if it cannot be had."""

    def __init__(self, context: FeedContext, rest: Rest, stream: Stream, start: int, end: int) -> None:
        self.pages = 0
        self._context, self._rest, self._stream = context, rest, stream
        self._journal = context.journal
        self._history = context.venue.history(stream, start, end)
        self._request = next(self._history, None)

    async def run(self) -> None:
        backoff, failures = Backoff(1), 0
        while self._request is not None:
            pages = self.pages
            try:
                await (self._fetch() if isinstance(self._request, Fetch) else self._ask())
            except RestError as error:
                failures = 1 if self.pages > pages else failures + 1
                if not error.passing or failures == _TRIES:
                    raise
                await trio.sleep(backoff.next())

    def _advance(self, reply: bytes) -> None:
        self.pages += 1
        try:
            self._request = self._history.send(reply)
        except StopIteration:
            self._request = None
        except UNREADABLE as error:
            raise RestError(f"the venue refused the history of {self._stream}: {describe(error)}") from None

    @contextmanager
    def _connection(self, origin: Origin, url: str) -> Iterator[int]:
        conn = self._journal.new_conn()
        self._journal.note(events.Opened(conn, origin, url, self._context.feed.name, backfill=True))
        try:
            yield conn
        finally:
            self._journal.note(events.Closed(conn, [], Reason.NOT_RUNNING, "", self._journal.clock.now()))

    async def _keep(self, conn: int, kind: Kind, payload: bytes) -> None:
        # History can wait, so it never pushes live frames out of the buffer.
        while self._journal.is_crowded:
            await trio.sleep(0.2)
        self._journal.add(self._journal.clock.now(), conn, kind, [payload])

    async def _fetch(self) -> None:
        endpoint = self._context.feed.endpoint
        with self._connection(Origin(*self._stream), self._context.venue.rest_url(endpoint) or "") as conn:
            while isinstance(request := self._request, Fetch):
                await self._keep(conn, Kind.SENT, f"GET {request.path}?{urlencode(request.params)}".encode())
                reply = await self._rest.fetch(endpoint, request)
                await self._keep(conn, Kind.REPLY, reply)
                self._advance(reply)

    async def _ask(self) -> None:
        context, endpoint = self._context, self._context.feed.endpoint
        url = context.venue.url(endpoint, [self._stream])
        dialect = context.venue.dialect(Origin(endpoint.market), endpoint.api)
        arrived, inbox = trio.open_memory_channel[tuple[Signal, bytes]](math.inf)
        messages = Window(context.venue.limits.messages)

        def receive(now: int, opcode: int, payloads: list[bytes]) -> None:
            for kind, run in journal_runs(opcode, payloads):
                self._journal.add(now, conn, kind, run)
                for payload in run:
                    with suppress(*UNREADABLE):
                        if isinstance(signal := dialect.read(payload), Signal):
                            arrived.send_nowait((signal, payload))

        try:
            async with context.gate.sockets:
                await context.gate.connects.take()
                with self._connection(dialect.origin, url) as conn:
                    async with open_link(url, context.pump) as link:
                        link.start(
                            self._journal.clock.now,
                            receive,
                            lambda n: self._journal.note(events.Refused(conn, n)),
                        )
                        leave_at = trio.current_time() + _SOCKET_SECONDS
                        while isinstance(self._request, Ask) and trio.current_time() < leave_at:
                            await messages.take()
                            await self._keep(conn, Kind.SENT, self._request.text.encode())
                            await link.send(self._request.text)
                            self._advance(await _reply(link, inbox))
                        await link.close()
        except LinkFailed as error:
            raise RestError(f"cannot reach {url}: {error}", passing=True) from None


async def _reply(link: Link, inbox: trio.MemoryReceiveChannel[tuple[Signal, bytes]]) -> bytes:
    with trio.move_on_after(_REPLY_SECONDS):
        async for signal, payload in inbox:
            if signal.says is Says.ANSWER:
                await link.send(signal.text)
            elif signal.says in (Says.HISTORY, Says.ERROR):
                return payload
    raise RestError(f"a request for history got no reply in {_REPLY_SECONDS} s", passing=True)
