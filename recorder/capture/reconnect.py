"""Keeps one planned connection up for ever."""

import logging
from collections.abc import Sequence

import trio

from recorder.base.errors import describe
from recorder.base.streams import Reason, Stream
from recorder.capture.connection import CloseCause, Connection
from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import Backoff
from recorder.capture.status import Condition
from recorder.capture.subscriptions import StreamRecord
from recorder.capture.transport.failures import ConnectFailed, Step
from recorder.capture.transport.websocket import open_websocket
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.venues.client import ControlKind

log = logging.getLogger(__name__)

_STAGGER = 0.5  # seconds between the copies of a redundant feed
_OVERLAP = 1  # seconds for which an old connection stays after its successor is complete
_HANDOVER = 60  # the most that it waits for that, snapshots that are still to be fetched aside
_UNKNOWN_PAIR = (1200, 3600)


class Reconnector:
    def __init__(self, context: FeedContext, streams: Sequence[Stream], copy: int) -> None:
        self.streams = list(streams)
        self.connections: dict[Connection, trio.CancelScope] = {}  # connecting or open
        self._context, self._copy = context, copy
        self._records: dict[Stream, StreamRecord] = {}
        self._wakeup = Wakeup()
        self._backoff, self._refusals = Backoff(), Backoff(*_UNKNOWN_PAIR)
        self._stopping = ""
        self._failures = 0  # in a row
        self._has_served = False
        self._noted: tuple[str, list[Stream]] | None = None
        self._wanted_since = context.journal.clock.now()

    def retarget(self, streams: Sequence[Stream]) -> None:
        if list(streams) != self.streams:
            self._note_down([s for s in self.streams if s not in streams], Reason.NOT_RUNNING, "not wanted")
            self.streams = list(streams)
            self._records = {stream: self._records[stream] for stream in streams if stream in self._records}
            for connection in self.connections:
                connection.retarget(streams)
            self._wakeup.notify()

    def stop(self, why: str) -> None:
        self._stopping = why
        self._wakeup.notify()

    async def run(self) -> None:
        await self._pause(self._copy * _STAGGER)
        async with trio.open_nursery() as nursery:
            old: Connection | None = None
            while not self._stopping and not self._context.stopped:
                if old and self._context.limits.is_full:
                    self._retire(old)  # no socket to spare, so the two cannot overlap
                connection = Connection(self._context, self.streams, self._records, self._wakeup)
                self.connections[connection] = trio.CancelScope()
                nursery.start_soon(self._attempt, connection)
                if old:
                    await self._hand_over(old, connection)
                await self._wait_for_end(connection)
                old = next((each for each in self.connections if each.is_open), None)
                if not self._stopping:
                    await self._pause(self._after(connection))
            for connection, scope in self.connections.items():
                if not connection.is_open and connection.cause is None:
                    scope.cancel()
                connection.end(CloseCause(Reason.NOT_RUNNING, self._stopping, polite=True))
        await self._wakeup.until(lambda: self._stopping)
        self._note_down(self.streams, Reason.NOT_RUNNING, self._stopping)

    async def _wait_for_end(self, connection: Connection) -> None:
        await self._wakeup.until(
            lambda: connection.cause or self._stopping or (connection.renewal and connection.is_open)
        )

    async def _pause(self, seconds: float) -> None:
        streams = self.streams
        await self._wakeup.until(
            lambda: self._stopping or (seconds > 60 and self.streams != streams), seconds
        )

    async def _attempt(self, connection: Connection) -> None:
        context, egress = self._context, self._context.feed.endpoint.egress

        def on_step(step: Step) -> None:
            context.step = step

        try:
            with self.connections[connection]:
                async with (
                    context.limits.socket(),
                    open_websocket(connection.url, context.poller, egress, on_step) as websocket,
                ):
                    context.has_connected, context.failure = True, None
                    await connection.run(websocket)
        except ConnectFailed as failure:
            context.failure = failure
            context.limits.connects.pause(failure.wait)
            # If it was served before, this is an outage.
            if context.venue.subscribing.handshake_refusal(failure.status or 0) and not self._has_served:
                reason, detail = Reason.REJECTED, f"{failure}: the pair is unknown"
            else:
                wait = f"; waiting {failure.wait:.0f} s" if failure.wait else ""
                reason, detail = Reason.DISCONNECT, f"{failure}{wait}{egress.unused_proxy_hint()}"
            connection.end(CloseCause(reason, detail))
            self._note_down(self.streams, reason, detail)
        except Exception as error:  # one feed's fault, even a bug of ours, must not touch another
            log.exception("%s: internal error", context.feed.name)
            connection.end(CloseCause(Reason.DISCONNECT, f"internal error: {describe(error)}"))
        finally:
            del self.connections[connection]
            self._wakeup.notify()

    async def _hand_over(self, old: Connection, new: Connection) -> None:
        def is_settled() -> object:
            return new.cause or old.cause or self._stopping

        await self._wakeup.until(
            lambda: is_settled() or (new.is_open and new.subscriptions.is_complete()), _HANDOVER
        )
        await self._wakeup.until(lambda: is_settled() or not new.subscriptions.unjoined)
        await self._wakeup.until(is_settled, _OVERLAP)
        if new.is_open:
            self._retire(old)

    def _retire(self, connection: Connection) -> None:
        connection.end(CloseCause(Reason.DISCONNECT, f"planned reconnect: {connection.renewal}", polite=True))

    def _after(self, connection: Connection) -> float:
        """Take note of how a connection went, and say how long to wait before the next."""
        context, cause, name = self._context, connection.cause, self._context.feed.name
        context.reconnects += 1
        if connection.served:
            self._failures = 0
            self._has_served, self._noted = True, None
        if cause is None:
            log.info("%s: opening a new connection, because %s", name, connection.renewal)
            return self._backoff.next(connection.served)
        context.error = cause.detail
        self._failures += 1
        context.login_fails = cause.login_fault is not None
        if cause.login_fault is ControlKind.WRONG_KEY:
            context.stopped = True
            log.error(
                "%s: stopped, because %s. Check %s_API_KEY, _SECRET and _PASSPHRASE, "
                "then reload or restart", name, cause.detail, context.feed.exchange.upper(),
            )  # fmt: skip
            return 0
        if cause.reason == Reason.REJECTED and cause.login_fault is None:
            for stream in self.streams:
                context.refuse(stream, Condition.REFUSED, cause.detail)
            log.warning("%s: %s was refused: %s", name, ", ".join(map(str, self.streams)), cause.detail)
            return self._refusals.next()
        if self._failures == 1:
            log.warning("%s: %s; reconnecting", name, cause.detail)
        elif self._failures % 20 == 0:
            log.warning("%s: still down after %d tries: %s", name, self._failures, cause.detail)
        return self._backoff.next(connection.served)

    def _note_down(self, streams: list[Stream], reason: str, detail: str) -> None:
        """For streams that no connection speaks for. A run of equal failures is noted once."""
        if streams and self._noted != (reason, streams):
            journal, self._noted = self._context.journal, (reason, streams)
            first_try = reason != Reason.NOT_RUNNING and not self._has_served
            since = self._wanted_since if first_try else journal.clock.now()
            journal.note(events.Down(0, streams, reason, detail, since))
