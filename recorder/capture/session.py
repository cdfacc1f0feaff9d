"""One connection, from its handshake to its end."""

import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import trio

from recorder.base.streams import Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.framing import TEXT
from recorder.capture.intake import journal_runs
from recorder.capture.link import Link
from recorder.capture.liveness import mute_streams
from recorder.capture.pacing import Bell, Window
from recorder.capture.redaction import Redactor
from recorder.capture.subscriptions import ACK_SECONDS, Memory, Subscriptions
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.protocol import UNREADABLE, Says, Signal

log = logging.getLogger(__name__)

_TICK = 0.5
_KEEPALIVE_AFTER = 15  # seconds without data, on a venue that closes silent sockets
_FIRST_FRAME_SECONDS = 3  # for a pair in a combined URL, once another pair has been served
_THROTTLED_PAUSE = 5


@dataclass
class Ending:
    reason: str
    detail: str
    since: int | None = None
    polite: bool = False  # the socket still works, so close it properly
    says: Says | None = None


class Session:
    def __init__(
        self, context: FeedContext, streams: Sequence[Stream], memories: dict[Stream, Memory], bell: Bell
    ) -> None:
        venue, endpoint = context.venue, context.feed.endpoint
        self.url = venue.url(endpoint, streams)
        self.ending: Ending | None = None
        self.renewal = ""  # why it should be replaced by a new connection
        self.served = 0.0  # seconds during which some stream flowed
        self.conn = context.journal.new_conn()
        self.subscriptions = Subscriptions(context, self.conn, memories, self._sound_until, bell)
        self._bell = bell
        self.subscriptions.add(streams)
        self._context, self._journal = context, context.journal
        self._dialect = venue.dialect(venue.origin(self.url, endpoint.market), endpoint.api)
        self._messages = Window(venue.limits.messages)
        self._answers: deque[str] = deque(maxlen=8)
        self._link: Link | None = None
        self._last_data = 0
        self._logged_in = not endpoint.private
        self._redactor = context.feed.credentials and Redactor(context.feed.credentials)
        self._paused_until = 0.0
        self._keepalive: Stream | None = None
        self._overflows = context.journal.overflows

    @property
    def is_open(self) -> bool:
        return self._link is not None and self.ending is None

    def end(self, ending: Ending) -> None:
        self.ending = self.ending or ending
        self._bell.ring()

    def renew(self, why: str) -> None:
        self.renewal = self.renewal or why
        self._bell.ring()

    def retarget(self, streams: Sequence[Stream]) -> None:
        tracks, wanted = self.subscriptions.tracks, {*streams, self._keepalive}
        added = [stream for stream in streams if stream not in tracks]
        if removed := [stream for stream in tracks if stream not in wanted]:
            self.subscriptions.remove(removed)
        if self._context.venue.subscribes_by_url:
            if added or removed:
                self.renew("its pairs changed")
        elif added:
            if self._link is not None:
                self._journal.note(events.Subscribed(self.conn, added))
            self.subscriptions.add(added)

    async def converse(self, link: Link) -> None:
        context, subscriptions, feed = self._context, self.subscriptions, self._context.feed
        streams = list(subscriptions.tracks)
        self._journal.note(
            events.Opened(self.conn, self._dialect.origin, self.url, feed.name, streams, feed.strict_sequence)
        )
        self._link = link
        try:
            if context.venue.subscribes_by_url:
                subscriptions.asked(streams)
                if len(streams) == 1:  # an unknown pair in the path fails the handshake
                    subscriptions.acked(subscriptions.tracks[streams[0]])
                    subscriptions.announce(self._journal.clock.now())
            link.start(self._journal.clock.now, self._receive, self._refuse)
            async with trio.open_nursery() as nursery:
                for task in (self._answer, self._subscribe, self._watch, self._await_loss):
                    nursery.start_soon(task, link)
                await self._bell.until(lambda: self.ending)
                nursery.cancel_scope.cancel()
            if self.ending and self.ending.polite:
                await link.close()
        finally:
            link.finish("")
            ending = self.ending = self.ending or Ending(Reason.DISCONNECT, link.cause or "it was cancelled")
            since = ending.since or (self._journal.clock.now() if ending.polite else self._sound_until())
            flowing = subscriptions.flowing()
            self._journal.note(events.Closed(self.conn, flowing, ending.reason, ending.detail, since))
            context.lost(flowing, since)

    def _sound_until(self) -> int:
        """Heartbeats prove little about streams that are never quiet; their last frame does."""
        if self._link is None:
            return self._journal.clock.now()
        tracks = self.subscriptions.tracks.values()
        busy = self._last_data and any(track.live and track.activity.is_busy for track in tracks)
        return self._last_data if busy else max(self._link.last_read, self._last_data)

    def _receive(self, now: int, opcode: int, payloads: list[bytes]) -> None:
        if opcode == TEXT:
            self._take(now, Kind.TEXT, payloads)
        else:
            for kind, run in journal_runs(opcode, payloads):
                self._take(now, kind, run)

    def _take(self, now: int, kind: Kind, payloads: list[bytes]) -> None:
        subscriptions, read = self.subscriptions, self._dialect.read
        track_of, count = subscriptions.tracks.get, 0
        signals: list[Signal] = []
        if self._redactor:
            payloads = list(map(self._redactor.scrub, payloads))
        try:
            for payload in payloads:
                try:
                    frame = read(payload)
                except UNREADABLE:
                    continue  # the roll records it as undecodable
                if type(frame) is tuple:
                    count += 1
                    if track := track_of(frame[0]):
                        track.activity.frames += 1
                        if track.watched:
                            subscriptions.data(track, frame, now)
                elif isinstance(frame, Signal):
                    if frame.says is not Says.ACK:
                        signals.append(frame)
                    elif frame.stream and (track := track_of(frame.stream)):
                        subscriptions.acked(track)
                        self._messages.count_from_now()
            subscriptions.announce(now)
        finally:
            stamp = self._journal.add(now, self.conn, kind, payloads)
        if count:
            self._context.frames += count
            self._last_data = self._context.last_data = stamp
        subscriptions.mend()
        for signal in signals:
            self._heed(signal)

    def _refuse(self, size: int) -> None:
        log.warning("%s: refused a frame of %d bytes", self._context.feed.name, size)
        self._journal.note(events.Refused(self.conn, size))

    def _heed(self, signal: Signal) -> None:
        subscriptions, name = self.subscriptions, self._context.feed.name
        track = subscriptions.tracks.get(signal.stream) if signal.stream else None
        text = signal.text[:300]
        match signal.says:
            case Says.ANSWER:
                self._answers.append(signal.text)
            case Says.REFUSAL if track:
                subscriptions.refused(track, text)
            case Says.TRY_AGAIN if track:
                subscriptions.try_again(track, text)
            case Says.LOGGED_IN:
                self._logged_in = True
            case Says.WRONG_KEY | Says.LOGIN_FAILED if not self._logged_in:
                self.end(Ending(Reason.REJECTED, f"the login was refused: {text}", says=signal.says))
            case Says.RECONNECT:
                self.renew(f"the venue announced maintenance: {text}")
            case Says.SLOW_DOWN:
                log.warning("%s: the venue asks for fewer requests: %s", name, text)
                self._paused_until = trio.current_time() + _THROTTLED_PAUSE
            case _:
                log.warning("%s: the venue reports an error: %s", name, text)
        self._bell.ring()

    async def _send(self, link: Link, text: str, shown: str | None = None) -> None:
        self._journal.add(self._journal.clock.now(), self.conn, Kind.SENT, [(shown or text).encode()])
        await link.send(text)

    async def _await_loss(self, link: Link) -> None:
        await link.ended.wait()
        self.end(Ending(Reason.DISCONNECT, link.cause))

    async def _answer(self, link: Link) -> None:
        """Heartbeats never queue behind subscriptions; the paced rate leaves room for them."""
        while True:
            await self._bell.until(lambda: self._answers)
            await self._send(link, self._answers.popleft())

    async def _subscribe(self, link: Link) -> None:
        context, subscriptions = self._context, self.subscriptions
        limits = context.venue.limits
        messages, hourly = self._messages, limits.subscribes and Window(limits.subscribes)
        if context.feed.credentials:
            await messages.take()
            await self._log_in(link)
        while True:
            now, tracks = trio.current_time(), subscriptions.tracks.values()
            due = [track for track in tracks if track.due <= now]
            if not due and not subscriptions.unwanted:
                with trio.move_on_at(min((track.due for track in tracks), default=math.inf)):
                    await self._bell.wait()
                continue
            if context.venue.subscribes_by_url:
                subscriptions.unwanted.clear()
                subscriptions.asked((track.stream for track in due), math.inf)
                if due:
                    self.renew("a pair that it left out is to be tried again")
                continue
            leaving, subscriptions.unwanted = subscriptions.unwanted + [t.stream for t in due if t.renew], []
            for track in due:
                track.renew = False
            for joining, streams in ((False, leaving), (True, [track.stream for track in due])):
                for request in self._dialect.requests(streams, subscribe=joining):
                    if hourly:
                        # It is not known whether the venue counts requests or channels, so count channels
                        # unless the connection is too large to live by that.
                        cost = len(request.streams) if len(tracks) <= 2 * limits.streams_preferred else 1
                        if hourly.delay(cost) > ACK_SECONDS:
                            self.renew("it has used up its subscriptions for the hour")
                        await hourly.take(cost)
                    await trio.sleep_until(self._paused_until)
                    await messages.take()
                    if joining:
                        subscriptions.asked(request.streams)
                    await self._send(link, request.text)

    async def _log_in(self, link: Link) -> None:
        credentials = self._context.feed.credentials
        assert credentials is not None
        text, shown = self._dialect.login(credentials, time.time_ns())
        await self._send(link, text, shown)
        await self._bell.until(lambda: self._logged_in, ACK_SECONDS)
        if not self._logged_in:
            self.end(Ending(Reason.DISCONNECT, "the login got no answer"))
            await trio.sleep_forever()

    async def _watch(self, link: Link) -> None:
        """Silence is counted in ticks, so that a pause of this process is not blamed on the venue."""
        context, subscriptions, feed = self._context, self.subscriptions, self._context.feed
        heartbeat = context.venue.heartbeat(feed.endpoint)
        dead_after = feed.dead_after or heartbeat.dead_after
        age = unread = dataless = unpinged = 0.0
        read, data, previous = link.last_read, 0, self._journal.clock.now()
        while True:
            await trio.sleep(_TICK)
            now, age, unpinged = self._journal.clock.now(), age + _TICK, unpinged + _TICK
            unread, read = (unread + _TICK) * (read == link.last_read), link.last_read
            dataless, data = (dataless + _TICK) * (data == self._last_data), self._last_data
            live = [track for track in subscriptions.tracks.values() if track.live]
            self.served += _TICK * bool(live)
            for track in live:
                track.activity.tick(_TICK, previous)
            previous = now

            if heartbeat.ping and unpinged >= min(heartbeat.ping_every, dead_after / 2):
                unpinged = 0
                self._answers.append(heartbeat.ping)
                self._bell.ring()
            if unread >= dead_after:
                self.end(Ending(Reason.STALL, f"nothing was received for {unread:.0f} s"))
            elif mute := mute_streams((track.activity for track in live), feed.stall_after):
                heard, silent = max(each.heard for each in mute), min(each.silent for each in mute)
                since = self._last_data if dataless >= silent - _TICK else heard
                self.end(
                    Ending(Reason.STALL, f"its busy streams were mute for {silent:.0f} s", since or heard)
                )
                for activity in mute:
                    activity.excuse()
            if context.venue.subscribes_by_url and live and age == _FIRST_FRAME_SECONDS:
                subscriptions.asked([s for s, track in subscriptions.tracks.items() if not track.live], -1)
            subscriptions.check_deadlines(now)
            if dataless >= _KEEPALIVE_AFTER and self._keepalive is None:
                self._keepalive = context.venue.keepalive_stream(subscriptions.flowing())
                self.retarget([*subscriptions.tracks, *filter(None, [self._keepalive])])
            if self._overflows != self._journal.overflows:
                self._overflows = self._journal.overflows
                for track in live:
                    subscriptions.resync(track, Reason.OVERFLOW, "frames of it were dropped")
