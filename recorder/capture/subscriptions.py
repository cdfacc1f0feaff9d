"""The streams of one connection: what to ask for and when, and which books need a new snapshot."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import trio

from recorder.base.streams import Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.liveness import Activity
from recorder.capture.pacing import Backoff, Bell
from recorder.journal import events
from recorder.venues.chain import Broken, Chain, ChainRule, Link
from recorder.venues.protocol import Data

log = logging.getLogger(__name__)

ACK_SECONDS = 10
_TRIES = 3
_RETRY_REFUSED = (1200, 3600)  # seconds, first and longest, before jitter halves them at most
_RETRY_UNANSWERED = (60, 3600)
_LEAKED_FRAMES = 3  # a refused topic may still send a frame or two


@dataclass(slots=True)
class Memory:
    """What is known of a stream across connections."""

    activity: Activity = field(default_factory=Activity)
    not_before: float = 0
    retries: Backoff | None = None
    resyncs: Backoff = field(default_factory=lambda: Backoff(0.1, 300))


@dataclass(slots=True)
class Track:
    stream: Stream
    memory: Memory
    activity: Activity
    chain: Chain | None
    due: float  # when to subscribe; infinite once asked
    deadline: float = math.inf  # for the ack, or for a book's snapshot
    live: bool = False
    renew: bool = False  # unsubscribe first, to get a snapshot
    tries: int = 0
    leaks: int = 0  # frames still to be ignored after a refusal
    snapshot_at: int = 0
    watched: bool = True  # its frames need more than counting


class Subscriptions:
    def __init__(
        self,
        context: FeedContext,
        conn: int,
        memories: dict[Stream, Memory],
        heard: Callable[[], int],
        changed: Bell,
    ) -> None:
        self.tracks: dict[Stream, Track] = {}
        self.unwanted: list[Stream] = []  # to unsubscribe
        self.changed = changed
        self._context, self._conn, self._memories, self._heard = context, conn, memories, heard
        self._counted = context.venue.chain_rule is ChainRule.COUNTED
        self._confirmed: list[Stream] = []
        self._broken: list[tuple[Track, str]] = []

    def add(self, streams: Iterable[Stream]) -> None:
        venue, strict = self._context.venue, self._context.feed.strict_sequence
        for stream in streams:
            memory = self._memories.setdefault(stream, Memory())
            memory.activity.silent = 0
            chain = Chain(strict) if venue.is_incremental(stream.channel) else None
            self.tracks[stream] = Track(stream, memory, memory.activity, chain, memory.not_before)
        self.changed.ring()

    def remove(self, streams: list[Stream]) -> None:
        tracks = [self.tracks.pop(stream) for stream in streams]
        self.unwanted += [track.stream for track in tracks if track.due == math.inf or track.renew]
        self._down(tracks, Reason.NOT_RUNNING, "it was no longer to be recorded", dropped=True)
        self.changed.ring()

    def flowing(self) -> list[Stream]:
        return [stream for stream, track in self.tracks.items() if track.live]

    def is_complete(self) -> bool:
        """Whether every stream that is not refused flows, and every book has its snapshot."""
        return all(
            (track.live and (track.chain is None or track.chain.intact)) or track.memory.retries
            for track in self.tracks.values()
        )

    def asked(self, streams: Iterable[Stream], patience: float = ACK_SECONDS) -> None:
        for track in filter(None, map(self.tracks.get, streams)):
            track.due, track.renew, track.leaks = math.inf, False, 0
            track.deadline, track.tries = trio.current_time() + patience, track.tries + 1

    def data(self, track: Track, frame: Data, now: int) -> None:
        """A frame of a watched track."""
        chain = track.chain
        if not track.live:
            if track.leaks:
                track.leaks -= 1
                return
            if chain and frame[1] and track.renew:
                track.renew = False  # a snapshot came unasked, so there is no need to ask
            elif track.renew or (chain and track.snapshot_at and not frame[1]):
                return  # the tail of the subscription that is being replaced
            self.acked(track)
        if chain is None:
            return
        try:
            if frame[1]:
                chain.snapshot(frame[2])
                track.snapshot_at, track.deadline, track.tries = now, math.inf, 0
                self.changed.ring()
            elif not chain.intact and track.deadline < math.inf:
                pass  # its snapshot may still come
            elif self._counted:
                chain.counted(Link(frame[2], now, None))
            else:
                chain.linked(frame[2], frame[3])
        except Broken as broken:
            self._broken.append((track, str(broken)))

    def acked(self, track: Track) -> None:
        if not track.live and not track.renew:
            track.live, track.watched, track.due, track.leaks = True, track.chain is not None, math.inf, 0
            track.memory.not_before, track.memory.retries = 0, None
            if track.chain is None or track.chain.intact:
                track.deadline, track.tries = math.inf, 0
            self._confirmed.append(track.stream)

    def announce(self, now: int) -> None:
        """Journal the streams that have come alive. This goes before their first frames."""
        if self._confirmed:
            streams, self._confirmed = self._confirmed, []
            self._context.journal.note(events.Live(self._conn, streams), now)
            self._context.gained(streams)
            self.changed.ring()

    def mend(self) -> None:
        """Resubscribe the books that broke. This goes after the frames that broke them."""
        while self._broken:
            track, detail = self._broken.pop(0)
            if track.chain and not track.chain.intact:
                self.resync(track, Reason.SEQUENCE_GAP, detail)

    def refused(self, track: Track, detail: str, retry: tuple[float, float] = _RETRY_REFUSED) -> None:
        memory = track.memory
        memory.retries = memory.retries or Backoff(*retry)
        wait = memory.retries.next()
        memory.not_before = track.due = trio.current_time() + wait
        track.deadline, track.tries = math.inf, 0
        track.leaks = _LEAKED_FRAMES if retry is _RETRY_REFUSED else 0
        name = self._context.feed.name
        log.warning(
            "%s: %s was refused (%s); trying again in %.0f min", name, track.stream, detail, wait / 60
        )
        self._context.refused.add(track.stream)
        self._down([track], Reason.REJECTED, detail)
        self.changed.ring()

    def try_again(self, track: Track, detail: str) -> None:
        if track.tries >= _TRIES or self._context.venue.subscribes_by_url:
            self.refused(track, detail, _RETRY_UNANSWERED)
        else:
            track.due, track.deadline = trio.current_time() + 0.2 * track.tries, math.inf
            self.changed.ring()

    def resync(self, track: Track, reason: str, detail: str) -> None:
        if track.renew or not track.live or track.chain is None:
            return
        served = (self._context.journal.clock.now() - track.snapshot_at) / 1e9 if track.snapshot_at else 0
        log.warning("%s: resubscribing %s: %s", self._context.feed.name, track.stream, detail)
        self._context.resyncs += 1
        self._down([track], reason, detail)
        track.renew, track.deadline = True, math.inf
        # A book that keeps breaking waits ever longer, so that it does not spend the hour's requests.
        track.due = trio.current_time() + track.memory.resyncs.next(served if served > 60 else 0)
        self.changed.ring()

    def check_deadlines(self, now: int) -> None:
        moment = trio.current_time()
        for track in self.tracks.values():
            chain = track.chain
            if track.deadline < moment and track.live:
                self.resync(track, Reason.SEQUENCE_GAP, "no snapshot followed the ack")
            elif track.deadline < moment:
                silent = "the venue sent nothing for it, as it does for a pair that it does not list"
                self.try_again(track, silent if self._context.venue.subscribes_by_url else "no ack came")
            elif chain and chain.intact and chain.is_overdue(now):
                try:
                    chain.give_up()
                except Broken as broken:
                    self.resync(track, Reason.SEQUENCE_GAP, str(broken))

    def _down(self, tracks: list[Track], reason: str, detail: str, *, dropped: bool = False) -> None:
        context = self._context
        self.announce(context.journal.clock.now())
        since = self._heard()
        context.journal.note(
            events.Down(self._conn, [t.stream for t in tracks], reason, detail, since, dropped)
        )
        context.lost([track.stream for track in tracks if track.live], since)
        for track in tracks:
            track.live, track.watched = False, True
            if track.chain:
                track.chain.intact = False
