"""Keeps one planned connection up for ever."""

import logging
from collections.abc import Callable, Iterator, Sequence

import trio

from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.capture.backoff import Backoff
from recorder.capture.connection import CloseCause, Connection, Patience
from recorder.capture.context import FeedContext
from recorder.capture.internal_errors import report_internal_error
from recorder.capture.subscriptions import Subscriptions
from recorder.capture.transport.failures import ConnectFailed, Step
from recorder.capture.transport.websocket import open_websocket
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.venues.client import ControlKind

log = logging.getLogger(__name__)

_STAGGER = 0.5  # seconds between the copies of a redundant feed
_OVERLAP = 1  # seconds for which an old connection stays after its successor is complete
_HANDOVER = 60  # the most that it waits for that, snapshots that are still to be fetched aside
_TRIAL = 20  # seconds for which a connection without data is compared with its successor
_CATCH_UP = 30  # seconds for which a late connection may go on, to reach its successor's first frame
_POLL = 0.5
_LONG_PAUSE = 60  # seconds; a change of the plan cuts a longer one short
_LOG_EVERY = 20  # failures in a row


def _live_streams(connection: Connection) -> set[Stream]:
    return {subscription.stream for subscription in connection.subscriptions.live()}


class Reconnector:
    def __init__(self, context: FeedContext, streams: Sequence[Stream], copy: int) -> None:
        self.streams = list(streams)
        self.connections: dict[Connection, trio.CancelScope] = {}  # connecting or open
        self._context = context
        self._copy = copy
        self._latest: Connection | None = None  # its subscriptions tell why a stream is down
        self._patience = Patience()
        self._wakeup = Wakeup()
        self._backoff = Backoff()
        self._refusals = Backoff(1200, 3600)
        self._stopping = ""
        self._failures = 0  # in a row
        self._has_served = False
        self._noted: tuple[str, list[Stream]] | None = None
        self._wanted_since = context.journal.clock.now()

    def subscriptions(self) -> Iterator[Subscriptions]:
        for connection in self.connections:
            yield connection.subscriptions
        if self._latest and self._latest not in self.connections:
            yield self._latest.subscriptions

    def retarget(self, streams: Sequence[Stream]) -> None:
        if list(streams) == self.streams:
            return
        wanted = set(streams)
        dropped = [stream for stream in self.streams if stream not in wanted]
        self._note_down(dropped, Reason.NOT_RUNNING, "not wanted")
        self.streams = list(streams)
        for connection in self.connections:
            if connection.cause is None:
                connection.retarget(streams)
        self._wakeup.notify()

    def stop(self, why: str) -> None:
        self._stopping = why
        self._wakeup.notify()

    async def run(self) -> None:
        await self._pause(self._copy * _STAGGER)
        async with trio.open_nursery() as nursery:
            while not self._stopping and not self._context.stopped:
                try:
                    wait = await self._connect(nursery)
                except Exception as error:
                    self._context.error = report_internal_error(self._context.feed.name, error)
                    self._note_down(self.streams, Reason.DISCONNECT, self._context.error)
                    wait = self._backoff.next()
                await self._pause(wait)
            for connection, scope in self.connections.items():
                if not connection.is_open and connection.cause is None:
                    scope.cancel()
                connection.end(CloseCause(Reason.NOT_RUNNING, self._stopping, polite=True))
        await self._wakeup.until(lambda: self._stopping)
        self._note_down(self.streams, Reason.NOT_RUNNING, self._stopping)

    async def _connect(self, nursery: trio.Nursery) -> float:
        """Runs a connection until it ends or is to be replaced. Returns how long to wait before the next."""
        old = next((connection for connection in self.connections if connection.is_open), None)
        if old and self._context.limits.is_full:
            self._retire(old)  # no socket to spare, so the two cannot overlap
        before = old or self._latest
        earlier = before.subscriptions.by_stream if before else {}
        connection = Connection(self._context, self.streams, earlier, self._patience, self._wakeup)
        self._latest = connection
        self.connections[connection] = trio.CancelScope()
        nursery.start_soon(self._attempt, connection)
        if old:
            await self._hand_over(old, connection)
        await self._wakeup.until(
            lambda: connection.cause or self._stopping or (connection.renewal and connection.is_open)
        )
        return 0 if self._stopping else self._after(connection)

    async def _pause(self, seconds: float) -> None:
        streams = self.streams
        await self._wakeup.until(
            lambda: self._stopping or (seconds > _LONG_PAUSE and self.streams != streams), seconds
        )

    async def _attempt(self, connection: Connection) -> None:
        context = self._context

        def on_step(step: Step) -> None:
            context.step = step

        try:
            try:
                with self.connections[connection]:
                    async with (
                        context.limits.socket(),
                        open_websocket(
                            connection.url, context.poller, context.feed.endpoint.egress, on_step
                        ) as websocket,
                    ):
                        context.has_connected = True
                        context.failure = None
                        await connection.run(websocket)
            except ConnectFailed as failure:
                self._note_failure(connection, failure)
        except Exception as error:
            detail = report_internal_error(context.feed.name, error)
            connection.end(CloseCause(Reason.DISCONNECT, detail))
            self._note_down(self.streams, Reason.DISCONNECT, detail)
        finally:
            del self.connections[connection]
            self._wakeup.notify()

    def _note_failure(self, connection: Connection, failure: ConnectFailed) -> None:
        context = self._context
        context.failure = failure
        context.limits.connects.pause(failure.wait)
        refusal = context.venue.subscribing.handshake_refusal(failure.status) if failure.status else ""
        if refusal and not self._has_served:  # if it was served before, this is an outage
            cause = CloseCause(Reason.REJECTED, f"{failure}: {refusal}")
            for subscription in connection.subscriptions.by_stream.values():
                subscription.refuse(cause.detail, trio.current_time())  # journalled below, all at once
            context.changed.notify()
        else:
            wait = f"; waiting {failure.wait:.0f} s" if failure.wait else ""
            hint = context.feed.endpoint.egress.unused_proxy_hint()
            cause = CloseCause(Reason.DISCONNECT, f"{failure}{wait}{hint}")
        connection.end(cause)
        self._note_down(self.streams, cause.reason, cause.detail)

    async def _hand_over(self, old: Connection, new: Connection) -> None:
        """The old connection stays until the new one has all that it has."""

        def is_over() -> object:
            return new.cause or old.cause or self._stopping

        async def wait_for(condition: Callable[[], object], patience: float) -> None:
            with trio.move_on_after(patience):
                while not (is_over() or condition()):
                    await self._wakeup.until(is_over, _POLL)  # data on the short way wakes nobody

        old_data = old.last_data
        await self._wakeup.until(
            lambda: is_over() or (new.is_open and new.subscriptions.is_complete()), _HANDOVER
        )
        await self._wakeup.until(lambda: is_over() or not new.subscriptions.to_fetch)
        if old.is_suspect:
            await wait_for(lambda: new.last_data or old.last_data != old_data, _TRIAL)
        await wait_for(lambda: _live_streams(old) & set(self.streams) <= _live_streams(new), _TRIAL)
        if old.delay.is_late:
            await wait_for(lambda: not old.delay.seconds_short_of(new.delay), _CATCH_UP)
        await self._wakeup.until(is_over, _OVERLAP)
        if not new.is_open or old.cause:
            return

        if old.is_suspect and new.last_data and old.last_data == old_data:
            since = old.last_data or old.subscriptions.opened
            self._retire_with_gap(old, "it sent no data, and a new connection did", since)
        elif old.delay.is_late and (short := old.delay.seconds_short_of(new.delay)):
            since = new.subscriptions.opened - int(short * SECOND)
            self._retire_with_gap(old, f"it was {old.delay.seconds:.0f} s behind the venue", since)
        else:
            self._retire(old, since=self._context.journal.clock.now())

    def _retire(self, connection: Connection, since: int | None = None) -> None:
        detail = f"planned reconnect: {connection.renewal}"
        connection.end(CloseCause(Reason.DISCONNECT, detail, since, polite=True))

    def _retire_with_gap(self, connection: Connection, detail: str, since: int) -> None:
        log.warning("%s: replaced a connection, because %s", self._context.feed.name, detail)
        self._context.missed(_live_streams(connection), since)
        connection.end(CloseCause(Reason.STALL, detail, since, polite=True))

    def _after(self, connection: Connection) -> float:
        """Take note of how a connection went, and say how long to wait before the next."""
        context = self._context
        cause = connection.cause
        name = context.feed.name
        context.reconnects += 1
        if connection.last_data:
            self._patience.dataless_connections = 0
        elif connection.is_suspect:
            self._patience.dataless_connections = min(self._patience.dataless_connections + 1, 6)
        if connection.served:
            self._failures = 0
            self._has_served = True
            self._noted = None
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
            log.warning("%s: %s was refused: %s", name, ", ".join(map(str, self.streams)), cause.detail)
            return self._refusals.next()
        if self._failures == 1:
            log.warning("%s: %s; reconnecting", name, cause.detail)
        elif self._failures % _LOG_EVERY == 0:
            log.warning("%s: still down after %d tries: %s", name, self._failures, cause.detail)
        return self._backoff.next(connection.served)

    def _note_down(self, streams: list[Stream], reason: str, detail: str) -> None:
        """For streams that no connection speaks for. A run of equal failures is noted once."""
        if not streams or self._noted == (reason, streams):
            return
        self._noted = (reason, streams)
        journal = self._context.journal
        is_first_try = reason != Reason.NOT_RUNNING and not self._has_served
        since = self._wanted_since if is_first_try else journal.clock.now()
        journal.note(events.Down(0, streams, reason, detail, since))
