"""The streams of one connection: what to ask for and when, and which books need a new snapshot."""

import difflib
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice

import trio

from recorder.base.streams import Origin, Reason, Stream
from recorder.base.times import SECOND
from recorder.book.chains import Broken, Chain, Update
from recorder.capture.context import FeedContext
from recorder.capture.liveness import Activity
from recorder.capture.rate_limits import Backoff
from recorder.capture.status import Condition, Sample
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.venues.client import Envelope

log = logging.getLogger(__name__)

ACK_SECONDS = 10
_TRIES = 3
_RETRY_REFUSED = (1200, 3600)  # seconds, first and longest, before jitter halves them at most
_RETRY_UNANSWERED = (60, 3600)
_SUSPECTS = 4  # sampled at a time
# The roll stamps a frame a little later than it was read, and must never find less waiting than we do.
_JOIN_MARGIN = SECOND // 2
_LEAKED_FRAMES = 3  # a refused topic may still send a frame or two


@dataclass(slots=True)
class StreamRecord:
    """What is known of a stream across connections."""

    activity: Activity = field(default_factory=Activity)
    not_before: float = 0
    retries: Backoff | None = None
    resyncs: Backoff = field(default_factory=lambda: Backoff(0.1, 300))


@dataclass(slots=True)
class Subscription:
    stream: Stream
    record: StreamRecord
    activity: Activity
    chain: Chain | None
    due: float  # when to subscribe; infinite once asked
    deadline: float = math.inf  # for the ack, or for a book's snapshot
    live: bool = False
    renew: bool = False  # unsubscribe first, to get a snapshot
    tries: int = 0
    leaks: int = 0  # frames still to be ignored after a refusal
    snapshot_at: int = 0
    watched: bool = True  # its frames need more than counting, and more than a look at their links
    sampled: bool = True  # its next frame is to be kept as a sample
    heard: bool = False  # on this connection, since it was last asked for
    stray: bool = False  # never asked for: perhaps the new name of another


class Subscriptions:
    def __init__(
        self,
        context: FeedContext,
        conn: int,
        records: dict[Stream, StreamRecord],
        heard: Callable[[], int],
        changed: Wakeup,
    ) -> None:
        self.by_stream: dict[Stream, Subscription] = {}
        self.unwanted: list[Stream] = []  # to unsubscribe
        self.changed = changed
        self._context, self._conn, self._records, self._heard = context, conn, records, heard
        self._joined = context.venue.joins_books
        self._fetches = self._joined and context.rest.url is not None
        self.unjoined: dict[Stream, Subscription] = {}  # whose snapshots are to be fetched, in turn
        self.confirmed: list[Stream] = []
        self.broken: list[tuple[Subscription, str]] = []
        self._removed: set[Stream] = set()
        self.has_strays = False
        self._turn = 0

    def add(self, streams: Iterable[Stream]) -> None:
        venue, strict = self._context.venue, self._context.feed.strict_sequence
        for stream in streams:
            record = self._records.setdefault(stream, StreamRecord())
            record.activity.silent = 0
            chain = venue.chain_rule(strict) if venue.is_incremental(stream.channel) else None
            self.by_stream[stream] = Subscription(stream, record, record.activity, chain, record.not_before)
        self.changed.notify()

    def remove(self, streams: list[Stream]) -> None:
        removed, renamed = [self.by_stream.pop(stream) for stream in streams], self._context.renamed
        self._removed.update(streams)
        # Leaving under its old name might end the frames that come under the new one.
        asked = [each.stream for each in removed if each.due == math.inf or each.renew]
        self.unwanted += [stream for stream in asked if stream.symbol not in renamed]
        self._down(removed, Reason.NOT_RUNNING, "it was no longer to be recorded", dropped=True)
        self.forget(streams)
        self.changed.notify()

    def forget(self, streams: Iterable[Stream]) -> None:
        """What this connection reported of them no longer holds."""
        for stream in streams:
            self._context.resyncing.pop(stream, None)
            self._stop_fetching(stream)
            if stream not in self._context.flowing:
                self._context.unheard.pop(stream, None)

    def await_snapshot(self, each: Subscription, error: str = "") -> None:
        """Sends it to the back of the queue."""
        self.unjoined.pop(each.stream, None)
        self.unjoined[each.stream], each.deadline = each, math.inf
        self._context.unjoined.setdefault(each.stream, {})[self._conn] = error

    def _stop_fetching(self, stream: Stream) -> None:
        if self.unjoined.pop(stream, None):
            copies = self._context.unjoined[stream]
            del copies[self._conn]
            if not copies:
                del self._context.unjoined[stream]

    def adopt(self, stream: Stream) -> Subscription | None:
        """Follows a stream that was not asked for, if it may be the new name of one that is silent."""
        if not self._context.venue.renames or stream in self._removed or not self._unheard_like(stream):
            return None
        self.add([stream])
        self.asked([stream])
        self.by_stream[stream].stray = self.has_strays = True
        return self.by_stream[stream]

    def _unheard_like(self, stream: Stream) -> set[str]:
        """The symbols that were asked for in this channel, and have sent nothing in any."""
        subscriptions = self.by_stream.values()
        alike = (each for each in subscriptions if (each.stream.market, each.stream.channel) == stream[::2])
        asked = {each.stream.symbol for each in alike if each.due == math.inf and not each.stray}
        return asked - {each.stream.symbol for each in subscriptions if each.heard}

    def match_new_names(self) -> None:
        """Where several old names are silent, only a channel that opens with a snapshot tells which."""
        context = self._context
        for stream in [each.stream for each in self.by_stream.values() if each.stray]:
            names = self._unheard_like(stream) - set(context.renamed)
            is_sure = len(names) == 1 or (names and context.venue.opens_with_snapshot(stream.channel))
            if is_sure and stream.symbol not in context.renamed.values():
                (old,) = difflib.get_close_matches(stream.symbol, names, 1, 0)
                log.warning(
                    "%s: the venue has renamed %s to %s; update the config",
                    context.feed.name,
                    old,
                    stream.symbol,
                )
                context.renamed[old] = stream.symbol
                context.changed.notify()

    def choose_samples(self) -> None:
        """One stream in turn, and those whose last sample failed."""
        chosen = [
            each for each in map(self.by_stream.get, self._context.suspects & self.by_stream.keys()) if each
        ]
        self._turn = (self._turn + 1) % max(1, len(self.by_stream))
        for each in (*chosen[:_SUSPECTS], *islice(self.by_stream.values(), self._turn, self._turn + 1)):
            each.sampled = each.watched = True

    def sample(self, each: Subscription, origin: Origin, payload: bytes, now: int) -> None:
        context = self._context
        each.sampled, each.heard = False, True
        each.watched = True  # until `data` has seen this frame
        context.heard.add(each.stream)
        context.unheard.pop(each.stream, None)
        context.keep_sample(Sample(now, origin, each.stream, payload))

    def check_mute(self, each: Subscription) -> None:
        """For a stream that was busy, and has been silent for far longer than ever before."""
        context, since = self._context, each.activity.heard
        context.unheard.setdefault(each.stream, trio.current_time())
        each.sampled = each.watched = True
        if context.venue.opens_with_snapshot(each.stream.channel):
            self.resync(each, Reason.STALL, f"it was mute for {each.activity.silent:.0f} s", since)
        each.activity.excuse()

    def flowing(self) -> list[Stream]:
        return [stream for stream, each in self.by_stream.items() if each.live]

    def is_complete(self) -> bool:
        """Whether every stream that is not refused flows, and every book has its snapshot."""
        return all(
            (each.live and (each.chain is None or each.chain.intact)) or each.record.retries
            for each in self.by_stream.values()
        )

    def asked(self, streams: Iterable[Stream], patience: float = ACK_SECONDS) -> None:
        for each in filter(None, map(self.by_stream.get, streams)):
            each.due, each.renew, each.leaks = math.inf, False, 0
            each.heard, each.sampled, each.watched = each.live and each.heard, True, True
            each.deadline, each.tries = trio.current_time() + patience, each.tries + 1

    def data(self, each: Subscription, frame: Envelope, now: int) -> None:
        """A frame of a watched subscription."""
        chain = each.chain
        if not each.live:
            if each.leaks:
                each.leaks -= 1
                return
            if chain and frame.is_snapshot and each.renew and not self._fetches:
                each.renew = False  # a snapshot came unasked, so there is no need to ask
            elif each.renew or (chain and each.snapshot_at and not frame.is_snapshot):
                if chain and self._joined and not frame.is_snapshot:
                    self._join(each, chain, frame, now)  # as the roll will
                return  # the tail of the subscription that is being replaced
            self.acked(each)
        if chain is None:
            each.watched = each.sampled
            return
        try:
            if self._joined:
                self._join(each, chain, frame, now)
            elif frame.is_snapshot:
                chain.take_snapshot(frame.sequence, now)
                self._restarted(each, now)
            elif not chain.intact and each.deadline < math.inf:
                pass  # its snapshot may still come
            else:
                chain.take_update(Update(frame.sequence, now, None, previous=frame.previous))
        except Broken as broken:
            self.broken.append((each, str(broken)))
        each.watched = each.sampled or not chain.is_steady

    def _join(self, each: Subscription, chain: Chain, frame: Envelope, now: int) -> None:
        if chain.early:
            chain.stop_waiting(now + _JOIN_MARGIN)
        if not frame.is_snapshot:
            chain.take_update(Update(frame.sequence, now, None, previous=frame.previous))
        elif (following := chain.take_snapshot(frame.sequence, now)) is not None:
            self._restarted(each, now)
            self._stop_fetching(each.stream)
            self._context.has_joined = True
            for update in following:
                chain.take_update(update)

    def _restarted(self, each: Subscription, now: int) -> None:
        each.snapshot_at, each.deadline, each.tries = now, math.inf, 0
        self.changed.notify()

    def take_ack(self, each: Subscription) -> None:
        if each.live or not self._refuse_unlisted(each):
            self.acked(each)

    def _refuse_unlisted(self, each: Subscription) -> bool:
        context = self._context
        if not context.venue.subscribing.refusal_despite_ack("x") or each.stream in context.heard:
            return False
        if absence := context.absence(each.stream.symbol):
            self.refused(each, absence)
        return bool(absence)

    def acked(self, each: Subscription) -> None:
        if not each.live and not each.renew:
            each.live, each.due, each.leaks = True, math.inf, 0
            context = self._context
            is_expected = each.stream not in context.heard or context.venue.opens_with_snapshot(
                each.stream.channel
            )
            is_expected &= not (each.chain and self._fetches)  # it may be long before its turn
            if is_expected and not each.heard and each.stream not in context.flowing:
                context.unheard.setdefault(each.stream, trio.current_time())
            each.record.not_before, each.record.retries = 0, None
            if each.chain is None or each.chain.intact:
                each.deadline, each.tries = math.inf, 0
            elif self._fetches:
                self.await_snapshot(each)
            self.confirmed.append(each.stream)

    def announce(self, now: int) -> None:
        """Journal the streams that have come alive. This goes before their first frames."""
        if self.confirmed:
            streams, self.confirmed = self.confirmed, []
            self._context.journal.note(events.Live(self._conn, streams), now)
            self._context.gained(streams)
            self.changed.notify()

    def resync_broken(self) -> None:
        """Resubscribe the books that broke. This goes after the frames that broke them."""
        while self.broken:
            each, detail = self.broken.pop(0)
            if each.chain and not each.chain.intact:
                self.resync(each, Reason.SEQUENCE_GAP, detail)

    def refused(self, each: Subscription, detail: str, retry: tuple[float, float] = _RETRY_REFUSED) -> None:
        record = each.record
        record.retries = record.retries or Backoff(*retry)
        wait = record.retries.next()
        record.not_before = each.due = trio.current_time() + wait
        each.deadline, each.tries = math.inf, 0
        each.leaks = _LEAKED_FRAMES if retry is _RETRY_REFUSED else 0
        name = self._context.feed.name
        log.warning("%s: %s was refused (%s); trying again in %.0f min", name, each.stream, detail, wait / 60)
        condition = Condition.REFUSED if retry is _RETRY_REFUSED else Condition.UNACKNOWLEDGED
        self._context.refuse(each.stream, condition, detail)
        self._down([each], Reason.REJECTED, detail)
        if self._context.venue.subscribing.refusal_despite_ack("x"):  # so its ack proved nothing
            self._context.has_subscribed = bool(self._context.flowing or self._context.heard)
        self.changed.notify()

    def try_again(self, each: Subscription, detail: str) -> None:
        if each.tries >= _TRIES or self._context.venue.subscribing.handshake_refusal(200):
            self.refused(each, detail, _RETRY_UNANSWERED)
        else:
            each.due, each.deadline = trio.current_time() + 0.2 * each.tries, math.inf
            self.changed.notify()

    def resync(self, each: Subscription, reason: str, detail: str, since: int = 0) -> None:
        """Subscribe again, to get a new snapshot."""
        if each.renew or not each.live:
            return
        served = (self._context.journal.clock.now() - each.snapshot_at) / 1e9 if each.snapshot_at else 0
        log.warning("%s: resubscribing %s: %s", self._context.feed.name, each.stream, detail)
        self._context.resyncs += 1
        self._context.resyncing[each.stream] = detail
        self._down([each], reason, detail, since=since)
        each.renew, each.deadline = True, math.inf
        # A book that keeps breaking waits ever longer, so that it does not spend the hour's requests.
        each.due = trio.current_time() + each.record.resyncs.next(served if served > 60 else 0)
        self.changed.notify()

    def check_deadlines(self, now: int) -> None:
        moment = trio.current_time()
        for each in [each for each in self.by_stream.values() if each.watched or each.deadline < moment]:
            chain = each.chain
            if each.deadline < moment and each.live:
                hint = "; this venue's come by REST, so set rest_url" * self._joined
                self.resync(each, Reason.SEQUENCE_GAP, f"no snapshot followed the ack{hint}")
            elif each.deadline < moment:
                silent = "the venue sent nothing for it, as it does for a pair that it does not list"
                self.try_again(
                    each, silent if self._context.venue.subscribing.handshake_refusal(200) else "no ack came"
                )
            elif chain and chain.intact and chain.early:
                try:
                    list(chain.skip_overdue(now))
                except Broken as broken:
                    self.resync(each, Reason.SEQUENCE_GAP, str(broken))
            elif each.live and not each.heard:
                self._refuse_unlisted(each)  # the list may have come after the ack

    def _down(
        self, lost: list[Subscription], reason: str, detail: str, *, dropped: bool = False, since: int = 0
    ) -> None:
        context = self._context
        self.announce(context.journal.clock.now())
        since = since or self._heard()
        context.journal.note(
            events.Down(self._conn, [t.stream for t in lost], reason, detail, since, dropped)
        )
        context.lost([each.stream for each in lost if each.live], since)
        for each in lost:
            each.live, each.watched = False, True
            self._stop_fetching(each.stream)
            if each.chain:
                each.chain.lose()
                if self._joined:
                    each.chain.stop_waiting(0, everything=True)
