"""One connection, from its handshake to its end."""

import logging
import random
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import trio

from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
from recorder.capture.liveness import mute_streams
from recorder.capture.receiver import Receiver
from recorder.capture.requests import Requester
from recorder.capture.snapshots import SnapshotFetcher
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions
from recorder.capture.transport.websocket import WebSocket
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.client import Control, ControlKind
from recorder.venues.subscribing import ACK_SECONDS

log = logging.getLogger(__name__)

TICK = 0.5  # seconds
_KEEPALIVE_AFTER = 15  # seconds without data, on a venue that closes silent sockets
_THROTTLED_PAUSE = 5
_RENAME_SECONDS = 2  # for the other symbols' first frames, so that only a renamed one is still silent
_RENEWAL_AGE = (0.8, 0.95)  # of a connection's lifetime; spread out, since each needs its snapshots again
_ATTEMPTS_A_CONNECTION = 4  # for a stream in debt, while the connection's other streams flow
_MORE_PATIENCE = 4  # times as much for a connection with no data, after another had none either


@dataclass
class CloseCause:
    reason: str
    detail: str
    since: int | None = None
    polite: bool = False  # the socket still works, so close it properly
    login_fault: ControlKind | None = None


@dataclass
class Patience:
    """Outlives connections, so that they are replaced ever more rarely while that does not help."""

    dataless_connections: int = 0  # in a row
    late_waits: Backoff = field(default_factory=lambda: Backoff(60, 3600))
    late_until: float | None = None  # before this, a late connection is kept


class Silence:
    """Counted in ticks, so that a pause of this process is not blamed on the venue."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._latest: int | None = None

    def tick(self, latest: int) -> float:
        """`latest` is the time of the last sign of life."""
        self.seconds = self.seconds + TICK if latest == self._latest else 0
        self._latest = latest
        return self.seconds


class Connection:
    def __init__(
        self,
        context: FeedContext,
        streams: Sequence[Stream],
        earlier: Mapping[Stream, Subscription],
        patience: Patience,
        wakeup: Wakeup,
    ) -> None:
        venue = context.venue
        endpoint = context.feed.endpoint
        self.url = venue.url(endpoint, streams)
        self.cause: CloseCause | None = None
        self.renewal = ""  # why it should be replaced by a new connection
        self.is_suspect = False  # it sends no data, and its successor will show whether there is any
        self.served = 0.0  # seconds during which some stream was live
        self.conn = context.journal.new_conn()
        self.subscriptions = Subscriptions(context, self.conn, wakeup, self._sound_until)
        self.subscriptions.add(streams, earlier)
        self._context = context
        self._journal = context.journal
        self._patience = patience
        self._wakeup = wakeup
        self._first_streams = list(streams)
        self._client = venue.client(venue.origin(self.url, endpoint.market), endpoint.api)
        self._receiver = Receiver(context, self.conn, self._client, self.subscriptions, self._on_control)
        self._requester = Requester(context, self._client, self.subscriptions, self.renew, self._on_retry)
        self.delay = self._receiver.sampler.delay
        self.snapshots: SnapshotFetcher | None = None
        if venue.snapshots and context.rest.url:
            self.snapshots = SnapshotFetcher(
                context, venue.snapshots, self.conn, self._client, self.subscriptions, self._receiver
            )
        self._answers: deque[str] = deque(maxlen=8)
        self._websocket: WebSocket | None = None
        self._logged_in = not endpoint.private
        self._keepalive: Stream | None = None
        self._dataless = Silence()
        self._overflows = context.journal.overflows

    @property
    def is_open(self) -> bool:
        return self._websocket is not None and self.cause is None

    @property
    def last_data(self) -> int:
        return self._receiver.last_data

    def end(self, cause: CloseCause) -> None:
        self.cause = self.cause or cause
        self._wakeup.notify()

    def renew(self, why: str) -> None:
        self.renewal = self.renewal or why
        self._wakeup.notify()

    def retarget(self, streams: Sequence[Stream]) -> None:
        by_stream = self.subscriptions.by_stream
        strays = self._receiver.strays
        kept = {*streams, *strays.streams, self._keepalive}
        removed = [stream for stream in by_stream if stream not in kept]
        strays.note_plan(set(streams), removed)
        if removed:
            self.subscriptions.remove(removed)
        self._add([stream for stream in streams if stream not in by_stream])

    def _add(self, streams: list[Stream]) -> None:
        if streams and self._websocket is not None:
            self._journal.note(events.Subscribed(self.conn, streams))
        self.subscriptions.add(streams)

    async def run(self, websocket: WebSocket) -> None:
        feed = self._context.feed
        streams = list(self.subscriptions.by_stream)
        self.subscriptions.open(
            events.Opened(self.conn, self._client.origin, self.url, feed.name, streams, feed.strict_sequence)
        )
        self._websocket = websocket
        try:
            self._take_handshake()
            websocket.start(self._journal.clock.now, self._receiver.receive, self._note_oversize)
            async with trio.open_nursery() as nursery:
                for task in (self._answer, self._subscribe, self._watch, self._await_loss):
                    nursery.start_soon(task, websocket)
                if self.snapshots:
                    nursery.start_soon(self.snapshots.run)
                await self._wakeup.until(lambda: self.cause)
                nursery.cancel_scope.cancel()
            if self.cause and self.cause.polite:
                await websocket.close()
        finally:
            websocket.finish("")
            cause = self.cause or CloseCause(Reason.DISCONNECT, websocket.cause or "it was cancelled")
            self.cause = cause
            self.subscriptions.close(cause.reason, cause.detail, self._whole_until(cause))

    def _take_handshake(self) -> None:
        subscribing = self._context.venue.subscribing
        self.subscriptions.sent(subscribing.asked_by_handshake(self._first_streams))
        for subscription in self.subscriptions.named(subscribing.confirmed_by_handshake(self._first_streams)):
            self.subscriptions.acknowledge(subscription)
        self.subscriptions.announce()

    def _whole_until(self, cause: CloseCause) -> int:
        """The time up to which the connection brought all that the venue sent."""
        if cause.since:
            return cause.since
        until = self._journal.clock.now() if cause.polite else self._sound_until()
        return until - int(self.delay.seconds * SECOND) if self.delay.is_late else until

    def _sound_until(self) -> int:
        """Heartbeats prove little about streams that are never quiet; their last frame does."""
        if self._websocket is None:
            return self._journal.clock.now()
        subscriptions = self.subscriptions.by_stream.values()
        if self.last_data and any(own.is_live and own.activity.is_busy for own in subscriptions):
            return self.last_data
        return max(self._websocket.last_read, self.last_data)

    def _note_oversize(self, size: int) -> None:
        log.warning("%s: refused a frame of %d bytes", self._context.feed.name, size)
        self._journal.note(events.Refused(self.conn, size))

    def _on_control(self, control: Control) -> None:
        subscriptions = self.subscriptions
        name = self._context.feed.name
        named = subscriptions.named(control.streams)
        text = control.text[:300]
        match control.kind:
            case ControlKind.ACK:
                self._requester.messages.count_from_now()
            case ControlKind.ANSWER:
                self._answers.append(control.text)
            case ControlKind.REFUSAL if named:
                for subscription in named:
                    subscriptions.refuse(subscription, text)
            case ControlKind.TRY_AGAIN if named:
                for subscription in named:
                    subscriptions.act(subscription, subscription.try_again(text, trio.current_time()))
            case ControlKind.LOGGED_IN:
                self._logged_in = True
                self._context.login_fails = False
            case ControlKind.LOGGED_OUT if self._context.feed.credentials:
                detail = f"the venue wants a new login: {text}"
                self.end(CloseCause(Reason.DISCONNECT, detail, login_fault=control.kind))
            case ControlKind.WRONG_KEY | ControlKind.LOGIN_FAILED if not self._logged_in:
                hint = "; check this host's clock" if control.kind is ControlKind.LOGIN_FAILED else ""
                detail = f"the login was refused: {text}{hint}"
                self.end(CloseCause(Reason.REJECTED, detail, login_fault=control.kind))
            case ControlKind.RECONNECT:
                self.renew(f"the venue announced maintenance: {text}")
            case ControlKind.SLOW_DOWN:
                log.warning("%s: the venue asks for fewer requests: %s", name, text)
                self._requester.messages.pause(_THROTTLED_PAUSE)
            case _:
                log.warning("%s: the venue reports an error: %s", name, text)
        self._wakeup.notify()

    def _on_retry(self, retried: list[Subscription]) -> None:
        """Asking again on this socket may not be enough for streams that do not send what they owe."""
        listed = [own for own in retried if not self._context.absence(own.stream.symbol)]
        if not listed:
            return
        if self._dataless.seconds >= ACK_SECONDS - 2 * TICK:
            self.is_suspect = True
            self.renew(f"it sends no data, though {listed[0].stream} owes some")
        elif any(own.stalls % _ATTEMPTS_A_CONNECTION == 0 for own in listed):
            self.renew(f"{listed[0].stream} stays silent on it")

    async def _send(self, websocket: WebSocket, text: str, shown: str | None = None) -> None:
        self._journal.add(self._journal.clock.now(), self.conn, Kind.SENT, [(shown or text).encode()])
        await websocket.send(text)

    async def _await_loss(self, websocket: WebSocket) -> None:
        await websocket.ended.wait()
        self.end(CloseCause(Reason.DISCONNECT, websocket.cause))

    async def _answer(self, websocket: WebSocket) -> None:
        """Heartbeats never queue behind subscriptions; the paced rate leaves room for them."""
        while True:
            await self._wakeup.until(lambda: self._answers)
            await self._send(websocket, self._answers.popleft())

    async def _subscribe(self, websocket: WebSocket) -> None:
        credentials = self._context.feed.credentials
        login = self._context.venue.login
        if credentials and login:
            await self._requester.messages.take()
            await self._send(websocket, *login.message(credentials, time.time_ns()))
            await self._wakeup.until(lambda: self._logged_in, ACK_SECONDS)
            if not self._logged_in:
                detail = "the login got no answer"
                self.end(CloseCause(Reason.DISCONNECT, detail, login_fault=ControlKind.LOGIN_FAILED))
                return
        await self._requester.run(partial(self._send, websocket))

    async def _watch(self, websocket: WebSocket) -> None:
        context = self._context
        heartbeat = context.venue.heartbeat(context.feed.endpoint)
        dead_after = context.feed.dead_after or heartbeat.dead_after
        renew_at = trio.current_time() + context.venue.limits.lifetime * random.uniform(*_RENEWAL_AGE)
        unread = Silence()
        age = since_ping = 0.0
        previous_tick = self._journal.clock.now()
        while True:
            await trio.sleep(TICK)
            age += TICK
            since_ping += TICK
            if heartbeat.ping and since_ping >= min(heartbeat.ping_every, dead_after / 2):
                since_ping = 0
                self._answers.append(heartbeat.ping)
                self._wakeup.notify()
            if unread.tick(websocket.last_read) >= dead_after:
                self.end(CloseCause(Reason.STALL, f"nothing was received for {unread.seconds:.0f} s"))
            if trio.current_time() > renew_at:
                self.renew("the venue is about to end it for its age")

            if self._is_serving():
                self.served += TICK
            if self._dataless.tick(self.last_data):
                self._check_dataless()
            self._check_busy_streams()
            if self.cause is None:
                self.subscriptions.tick(TICK, previous_tick, self.delay.seconds)
            previous_tick = self._journal.clock.now()
            self._check_delay()
            self._check_overflow()
            self._receiver.sampler.choose()
            if age >= _RENAME_SECONDS:
                self._receiver.strays.match_old_names()

    def _is_serving(self) -> bool:
        return any(subscription.is_live for subscription in self.subscriptions.by_stream.values())

    def _check_dataless(self) -> None:
        """For a tick that brought no data."""
        context = self._context
        dataless = self._dataless.seconds
        if dataless >= _KEEPALIVE_AFTER and self._keepalive is None:
            live = [subscription.stream for subscription in self.subscriptions.live()]
            self._keepalive = context.venue.subscribing.keepalive_stream(live)
            if self._keepalive and self._keepalive not in self.subscriptions.by_stream:
                self._add([self._keepalive])
        if not self.last_data and not context.feed.endpoint.private:
            patience = max(context.feed.stall_after, ACK_SECONDS)
            patience *= _MORE_PATIENCE**self._patience.dataless_connections
            is_starting = self.subscriptions.to_fetch and not self.subscriptions.fetch_error
            if self.served >= patience and not is_starting:
                self.is_suspect = True
                self.renew(f"it has sent no data in {self.served:.0f} s")

    def _check_busy_streams(self) -> None:
        activities = (own.activity for own in self.subscriptions.by_stream.values() if own.is_live)
        mute = mute_streams(activities, self._context.feed.stall_after)
        if not mute:
            return
        silent = min(activity.silent for activity in mute)
        since = max(activity.heard for activity in mute)
        if self.last_data and self._dataless.seconds >= silent - 2 * TICK:
            since = self.last_data
        self.end(CloseCause(Reason.STALL, f"its busy streams were mute for {silent:.0f} s", since))
        for activity in mute:
            activity.excuse()

    def _check_delay(self) -> None:
        patience = self._patience
        now = trio.current_time()
        if not self.delay.is_late or self.renewal:
            return
        if patience.late_until is None or now >= patience.late_until:
            untroubled = 0 if patience.late_until is None else now - patience.late_until
            if untroubled > 3600:
                patience.late_waits.reset()
            patience.late_until = now + patience.late_waits.next()
            log.warning(
                "%s: a connection is %.0f s behind the venue", self._context.feed.name, self.delay.seconds
            )
            self.renew(f"it is {self.delay.seconds:.0f} s behind the venue")

    def _check_overflow(self) -> None:
        if self._overflows != self._journal.overflows:
            self._overflows = self._journal.overflows
            for subscription in self.subscriptions.live():
                if subscription.chain:
                    self.subscriptions.restart(subscription, Reason.OVERFLOW, "frames of it were dropped")
