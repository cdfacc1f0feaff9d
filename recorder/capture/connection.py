"""One connection, from its handshake to its end."""

import logging
import math
import random
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import trio

from recorder.base.streams import Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.heads import KnownHeads
from recorder.capture.liveness import mute_streams
from recorder.capture.rate_limits import RateLimiter
from recorder.capture.redaction import Redactor
from recorder.capture.snapshots import fetch_snapshots
from recorder.capture.status import Sample
from recorder.capture.subscriptions import ACK_SECONDS, StreamRecord, Subscriptions
from recorder.capture.transport.framing import TEXT
from recorder.capture.transport.payloads import journal_runs
from recorder.capture.transport.websocket import WebSocket
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.client import UNREADABLE, Control, ControlKind, Envelope

log = logging.getLogger(__name__)

_TICK = 0.5
_KEEPALIVE_AFTER = 15  # seconds without data, on a venue that closes silent sockets
_FIRST_FRAME_SECONDS = 3  # for a pair in a combined URL, once another pair has been served
_THROTTLED_PAUSE = 5
_RENAME_SECONDS = 2  # for the other symbols' first frames, so that only a renamed one is still silent
_RENEWAL_AGE = (0.8, 0.95)  # of a connection's lifetime; spread out, since each needs its snapshots again
_ONE_STREAM_PATIENCE = 10  # times `stall_after`, for one mute stream among others that flow


@dataclass
class CloseCause:
    reason: str
    detail: str
    since: int | None = None
    polite: bool = False  # the socket still works, so close it properly
    login_fault: ControlKind | None = None


class Connection:
    def __init__(
        self,
        context: FeedContext,
        streams: Sequence[Stream],
        records: dict[Stream, StreamRecord],
        wakeup: Wakeup,
    ) -> None:
        venue, endpoint = context.venue, context.feed.endpoint
        self.url = venue.url(endpoint, streams)
        self.cause: CloseCause | None = None
        self.renewal = ""  # why it should be replaced by a new connection
        self.served = 0.0  # seconds during which some stream flowed
        self.conn = context.journal.new_conn()
        self.subscriptions = Subscriptions(context, self.conn, records, self._sound_until, wakeup)
        self._wakeup = wakeup
        self.subscriptions.add(streams)
        self._context, self._journal = context, context.journal
        self._client = venue.client(venue.origin(self.url, endpoint.market), endpoint.api)
        self._read, self._find = self._client.read, self.subscriptions.by_stream.get
        self._heads = KnownHeads(self._client, self.subscriptions.by_stream)
        self._controls: deque[Control] = deque()  # to be acted on once their frames are journalled
        self._messages = RateLimiter(venue.limits.messages)
        self._answers: deque[str] = deque(maxlen=8)
        self._websocket: WebSocket | None = None
        self._last_data = 0
        self._logged_in = not endpoint.private
        self._redactor = context.feed.credentials and Redactor(context.feed.credentials)
        self._keepalive: Stream | None = None
        self._unclassified: Sample | None = None  # a pong, or data in a form that is new
        self._overflows = context.journal.overflows

    @property
    def is_open(self) -> bool:
        return self._websocket is not None and self.cause is None

    def end(self, cause: CloseCause) -> None:
        self.cause = self.cause or cause
        self._wakeup.notify()

    def renew(self, why: str) -> None:
        self.renewal = self.renewal or why
        self._wakeup.notify()

    def retarget(self, streams: Sequence[Stream]) -> None:
        by_stream, wanted = self.subscriptions.by_stream, {*streams, self._keepalive}
        added = [stream for stream in streams if stream not in by_stream]
        for stream in by_stream.keys() & streams:
            by_stream[stream].stray = False
        if removed := [
            stream for stream, each in by_stream.items() if stream not in wanted and not each.stray
        ]:
            self.subscriptions.remove(removed)
        if self._context.venue.subscribing.handshake_refusal(200):
            if added or removed:
                self.renew("its pairs changed")
        elif added:
            if self._websocket is not None:
                self._journal.note(events.Subscribed(self.conn, added))
            self.subscriptions.add(added)

    async def run(self, websocket: WebSocket) -> None:
        context, subscriptions, feed = self._context, self.subscriptions, self._context.feed
        streams = list(subscriptions.by_stream)
        self._journal.note(
            events.Opened(self.conn, self._client.origin, self.url, feed.name, streams, feed.strict_sequence)
        )
        self._websocket = websocket
        try:
            if context.venue.subscribing.handshake_refusal(200):
                subscriptions.asked(streams)
                if len(streams) == 1:  # an unknown pair in the path fails the handshake
                    subscriptions.acked(subscriptions.by_stream[streams[0]])
                    subscriptions.announce(self._journal.clock.now())
            websocket.start(self._journal.clock.now, self._receive, self._refuse)
            async with trio.open_nursery() as nursery:
                for task in (self._answer, self._subscribe, self._watch, self._await_loss):
                    nursery.start_soon(task, websocket)
                if context.venue.joins_books:
                    nursery.start_soon(fetch_snapshots, context, subscriptions, self._take_snapshot)
                await self._wakeup.until(lambda: self.cause)
                nursery.cancel_scope.cancel()
            if self.cause and self.cause.polite:
                await websocket.close()
        finally:
            websocket.finish("")
            cause = self.cause = self.cause or CloseCause(
                Reason.DISCONNECT, websocket.cause or "it was cancelled"
            )
            since = cause.since or (self._journal.clock.now() if cause.polite else self._sound_until())
            flowing = subscriptions.flowing()
            self._journal.note(events.Closed(self.conn, flowing, cause.reason, cause.detail, since))
            context.lost(flowing, since)
            subscriptions.forget(subscriptions.by_stream)

    def _sound_until(self) -> int:
        """Heartbeats prove little about streams that are never quiet; their last frame does."""
        if self._websocket is None:
            return self._journal.clock.now()
        subscribed = self.subscriptions.by_stream.values()
        busy = self._last_data and any(each.live and each.activity.is_busy for each in subscribed)
        return self._last_data if busy else max(self._websocket.last_read, self._last_data)

    def _receive(self, now: int, opcode: int, payloads: list[bytes], kind: Kind = Kind.TEXT) -> None:
        """Every frame passes here, so the usual one, data in its right order, takes the shortest way."""
        if opcode != TEXT:
            for kind, run in journal_runs(opcode, payloads):
                self._receive(now, TEXT, run, kind)
            return
        subscriptions, read, find = self.subscriptions, self._read, self._find
        count, controls = len(payloads), self._controls
        if self._redactor:
            payloads = list(map(self._redactor.scrub, payloads))
        try:
            for payload in self._heads.unusual(payloads) if self._client.head_end else payloads:
                try:
                    frame = read(payload)
                except UNREADABLE:
                    frame = None  # the roll records it as undecodable
                if type(frame) is not Envelope:
                    count -= 1
                    self._take_other(now, payload, cast("Control | None", frame))
                elif each := find(frame.stream) or subscriptions.adopt(frame.stream):
                    each.activity.frames += 1
                    if each.watched:
                        if each.sampled:
                            subscriptions.sample(each, self._client.origin, payload, now)
                        subscriptions.data(each, frame, now)
                    elif (chain := each.chain) and (
                        frame.is_snapshot or not chain.advance(frame.sequence, frame.previous)
                    ):
                        subscriptions.data(each, frame, now)
            if subscriptions.confirmed:
                subscriptions.announce(now)
        finally:
            stamp = self._journal.add(now, self.conn, kind, payloads)
        if count:
            context = self._context
            context.frames += count
            self._last_data = context.last_data = stamp
        if subscriptions.broken:
            subscriptions.resync_broken()
        while controls:
            self._on_control(controls.popleft())

    def _take_snapshot(self, frame: bytes) -> None:
        last_data = self._last_data
        self._receive(self._journal.clock.now(), TEXT, [frame])
        self._last_data = last_data  # it came by another way, and says nothing of this socket

    def _take_other(self, now: int, payload: bytes, control: Control | None) -> None:
        if control and control.kind is not ControlKind.ACK:
            self._controls.append(control)
        elif control and (acked := list(filter(None, map(self._find, control.streams)))):
            for each in acked:
                self.subscriptions.take_ack(each)
            self._messages.count_from_now()
        else:
            self._unclassified = Sample(now, self._client.origin, None, payload)

    def _refuse(self, size: int) -> None:
        log.warning("%s: refused a frame of %d bytes", self._context.feed.name, size)
        self._journal.note(events.Refused(self.conn, size))

    def _on_control(self, control: Control) -> None:
        subscriptions, name = self.subscriptions, self._context.feed.name
        named = list(filter(None, map(self._find, control.streams)))
        text = control.text[:300]
        match control.kind:
            case ControlKind.ANSWER:
                self._answers.append(control.text)
            case ControlKind.REFUSAL if named:
                for each in named:
                    subscriptions.refused(each, text)
            case ControlKind.TRY_AGAIN if named:
                for each in named:
                    subscriptions.try_again(each, text)
            case ControlKind.LOGGED_IN:
                self._logged_in, self._context.login_fails = True, False
            case ControlKind.LOGGED_OUT if self._context.feed.credentials:
                self.end(
                    CloseCause(
                        Reason.DISCONNECT, f"the venue wants a new login: {text}", login_fault=control.kind
                    )
                )
            case ControlKind.WRONG_KEY | ControlKind.LOGIN_FAILED if not self._logged_in:
                hint = "; check this host's clock" * (control.kind is ControlKind.LOGIN_FAILED)
                self.end(
                    CloseCause(
                        Reason.REJECTED, f"the login was refused: {text}{hint}", login_fault=control.kind
                    )
                )
            case ControlKind.RECONNECT:
                self.renew(f"the venue announced maintenance: {text}")
            case ControlKind.SLOW_DOWN:
                log.warning("%s: the venue asks for fewer requests: %s", name, text)
                self._messages.pause(_THROTTLED_PAUSE)
            case _:
                log.warning("%s: the venue reports an error: %s", name, text)
        self._wakeup.notify()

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
        context, subscriptions = self._context, self.subscriptions
        limits = context.venue.limits
        messages, hourly = self._messages, limits.subscribes and RateLimiter(limits.subscribes)
        if context.feed.credentials:
            await messages.take()
            await self._log_in(websocket)
        while True:
            now, subscribed = trio.current_time(), subscriptions.by_stream.values()
            due = [each for each in subscribed if each.due <= now]
            if not due and not subscriptions.unwanted:
                with trio.move_on_at(min((each.due for each in subscribed), default=math.inf)):
                    await self._wakeup.wait()
                continue
            if context.venue.subscribing.handshake_refusal(200):
                subscriptions.unwanted.clear()
                subscriptions.asked((each.stream for each in due), math.inf)
                if due:
                    self.renew("a pair that it left out is to be tried again")
                continue
            leaving, subscriptions.unwanted = subscriptions.unwanted + [t.stream for t in due if t.renew], []
            for each in due:
                each.renew = False
            for joining, streams in ((False, leaving), (True, [each.stream for each in due])):
                for request in self._client.requests(streams, subscribe=joining):
                    if hourly:
                        # It is not known whether the venue counts requests or channels, so count channels
                        # unless the connection is too large to live by that.
                        cost = len(request.streams) if len(subscribed) <= 2 * limits.streams_preferred else 1
                        if hourly.delay(cost) > ACK_SECONDS:
                            self.renew("it has used up its subscriptions for the hour")
                        await hourly.take(cost)
                    await messages.take()
                    if joining:
                        subscriptions.asked(request.streams)
                    await self._send(websocket, request.text)

    async def _log_in(self, websocket: WebSocket) -> None:
        credentials = self._context.feed.credentials
        assert credentials is not None and self._context.venue.login
        text, shown = self._context.venue.login.message(credentials, time.time_ns())
        await self._send(websocket, text, shown)
        await self._wakeup.until(lambda: self._logged_in, ACK_SECONDS)
        if not self._logged_in:
            self.end(
                CloseCause(Reason.DISCONNECT, "the login got no answer", login_fault=ControlKind.LOGIN_FAILED)
            )
            await trio.sleep_forever()

    async def _watch(self, websocket: WebSocket) -> None:
        """Silence is counted in ticks, so that a pause of this process is not blamed on the venue."""
        context, subscriptions, feed = self._context, self.subscriptions, self._context.feed
        heartbeat = context.venue.heartbeat(feed.endpoint)
        dead_after = feed.dead_after or heartbeat.dead_after
        mute_after = _ONE_STREAM_PATIENCE * feed.stall_after
        renew_at = trio.current_time() + context.venue.limits.lifetime * random.uniform(*_RENEWAL_AGE)
        age = unread = dataless = unpinged = 0.0
        read, data, previous = websocket.last_read, 0, self._journal.clock.now()
        while True:
            await trio.sleep(_TICK)
            now, age, unpinged = self._journal.clock.now(), age + _TICK, unpinged + _TICK
            unread, read = (unread + _TICK) * (read == websocket.last_read), websocket.last_read
            dataless, data = (dataless + _TICK) * (data == self._last_data), self._last_data
            live = [each for each in subscriptions.by_stream.values() if each.live]
            self.served += _TICK * bool(live)
            quiet = [each for each in live if each.activity.tick(_TICK, previous) > feed.stall_after]
            previous = now

            if heartbeat.ping and unpinged >= min(heartbeat.ping_every, dead_after / 2):
                unpinged = 0
                self._answers.append(heartbeat.ping)
                self._wakeup.notify()
            if unread >= dead_after:
                self.end(CloseCause(Reason.STALL, f"nothing was received for {unread:.0f} s"))
            elif mute := quiet and mute_streams((each.activity for each in live), feed.stall_after):
                heard, silent = max(each.heard for each in mute), min(each.silent for each in mute)
                since = self._last_data if dataless >= silent - _TICK else heard
                self.end(
                    CloseCause(Reason.STALL, f"its busy streams were mute for {silent:.0f} s", since or heard)
                )
                for activity in mute:
                    activity.excuse()
            if context.venue.subscribing.handshake_refusal(200) and live and age == _FIRST_FRAME_SECONDS:
                subscriptions.asked([s for s, each in subscriptions.by_stream.items() if not each.live], -1)
            for each in quiet:
                if each.activity.is_overdue(mute_after) and each.activity.is_busy:
                    subscriptions.check_mute(each)
            if trio.current_time() > renew_at:
                self.renew("the venue is about to end it for its age")
            if subscriptions.has_strays and age >= _RENAME_SECONDS:
                subscriptions.match_new_names()
            subscriptions.check_deadlines(now)
            subscriptions.choose_samples()
            if self._unclassified:
                context.keep_sample(self._unclassified)
                self._unclassified = None
            if dataless >= _KEEPALIVE_AFTER and self._keepalive is None:
                self._keepalive = context.venue.subscribing.keepalive_stream(subscriptions.flowing())
                self.retarget([*subscriptions.by_stream, *filter(None, [self._keepalive])])
            if self._overflows != self._journal.overflows:
                self._overflows = self._journal.overflows
                for each in (each for each in live if each.chain):
                    subscriptions.resync(each, Reason.OVERFLOW, "frames of it were dropped")
