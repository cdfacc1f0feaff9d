"""The streams of one connection. It tells each `Subscription` what happens, and carries out its actions."""

import logging
from collections.abc import Callable, Iterable, Mapping

import trio

from recorder.base.streams import Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.liveness import Activity
from recorder.capture.states import StreamState
from recorder.capture.status import Condition
from recorder.capture.subscription import Action, Rules, Subscription
from recorder.capture.wakeup import Wakeup
from recorder.journal import events

log = logging.getLogger(__name__)

_LEAST_SILENCE = 10  # seconds before a stream can be in debt, however short `stall_after` is
_OPENING_SECONDS = 2  # in which a channel of trades may be sending past ones
_KNOWN_TO_VENUE = (
    StreamState.ASKED,
    StreamState.SILENT,
    StreamState.RESTARTING,
    StreamState.REQUEUED,
)  # and the live states
_SETTLED = (StreamState.QUIET, StreamState.FLOWING, StreamState.SILENT)


class Subscriptions:
    def __init__(
        self, context: FeedContext, conn: int, changed: Wakeup, sound_until: Callable[[], int]
    ) -> None:
        """`sound_until` gives the time up to which the connection is known to have worked."""
        self.by_stream: dict[Stream, Subscription] = {}
        self.changed = changed
        self.to_subscribe: list[Subscription] = []
        self.to_unsubscribe: list[Stream] = []
        self.to_fetch: dict[Stream, Subscription] = {}  # in the order of their turns
        self.fetch_error = ""  # of the latest attempt to get a snapshot
        self.opened = context.journal.clock.now()
        self._context = context
        self._conn = conn
        self._sound_until = sound_until
        self._rules: dict[str, Rules] = {}  # by channel
        self._unannounced: list[Stream] = []
        self._unchecked: list[Subscription] = []  # whose chains broke in the read that is being taken

    def add(self, streams: Iterable[Stream], earlier: Mapping[Stream, Subscription] = {}) -> None:
        """`earlier` has the subscriptions of the connection before this one."""
        context = self._context
        now = trio.current_time()
        for stream in streams:
            chain = None
            if context.venue.is_incremental(stream.channel):
                chain = context.venue.chain_rule(context.feed.strict_sequence)
            activity = Activity(context.trading_of(stream.symbol))
            subscription = Subscription(stream, self._rules_of(stream), chain, activity, now, deadline=now)
            if stream in earlier:
                subscription.carry_on_from(earlier[stream])
            self.by_stream[stream] = subscription
        self.changed.notify()

    def _rules_of(self, stream: Stream) -> Rules:
        venue = self._context.venue
        channel = stream.channel
        if channel not in self._rules:
            can_fetch = venue.snapshots is not None and self._context.rest.url is not None
            self._rules[channel] = Rules(
                subscribing=venue.subscribing,
                table=venue.table(channel),
                pace=venue.pace(channel),
                opens_with_snapshot=venue.opens_with_snapshot(channel),
                fetches_snapshot=can_fetch and venue.is_incremental(channel),
            )
        return self._rules[channel]

    def named(self, streams: Iterable[Stream]) -> list[Subscription]:
        return [self.by_stream[stream] for stream in streams if stream in self.by_stream]

    def live(self) -> list[Subscription]:
        return [subscription for subscription in self.by_stream.values() if subscription.is_live]

    def is_complete(self) -> bool:
        """Whether every stream is served, with its snapshot, or is known not to be."""
        return all(own.state in _SETTLED or own.is_refused for own in self.by_stream.values())

    def remove(self, streams: list[Stream]) -> None:
        context = self._context
        now = trio.current_time()
        self.announce()
        since = self._sound_until()
        detail = "it was no longer to be recorded"
        context.journal.note(
            events.Down(self._conn, streams, Reason.NOT_RUNNING, detail, since, dropped=True)
        )
        for stream in streams:
            subscription = self.by_stream.pop(stream)
            if subscription.is_live:
                context.lost([stream], since)
            is_subscribed = subscription.is_live or subscription.state in _KNOWN_TO_VENUE
            # Leaving under its old name might end the frames that come under the new one.
            if is_subscribed and stream.symbol not in context.renamed:
                self.to_unsubscribe.append(stream)
            subscription.close(now)
            self.to_fetch.pop(stream, None)
        self.changed.notify()

    def open(self, opened: events.Opened) -> None:
        self.opened = self._context.journal.clock.now()
        self._context.journal.note(opened)

    def close(self, reason: str, detail: str, since: int) -> None:
        """Journal the end of a connection that was open."""
        self.announce()
        streams = [subscription.stream for subscription in self.live()]
        self._context.journal.note(events.Closed(self._conn, streams, reason, detail, since))
        now = trio.current_time()
        for subscription in self.by_stream.values():
            subscription.close(now)
        self._context.lost(streams, since)

    # Answers

    def sent(self, streams: Iterable[Stream]) -> None:
        now = trio.current_time()
        for subscription in self.named(streams):
            self.act(subscription, subscription.sent(now))

    def acknowledge(self, subscription: Subscription) -> None:
        if not subscription.is_live and not self._refuse_unlisted(subscription):
            self.act(subscription, subscription.acknowledge(trio.current_time()))

    def _refuse_unlisted(self, subscription: Subscription) -> bool:
        if subscription.has_sent:
            return False
        absence = self._context.absence(subscription.stream.symbol)
        if refusal := subscription.rules.subscribing.refusal_despite_ack(absence):
            self.refuse(subscription, refusal)
        return bool(refusal)

    def refuse(self, subscription: Subscription, detail: str) -> None:
        self.act(subscription, subscription.refuse(detail, trio.current_time()))

    def restart(self, subscription: Subscription, reason: str, detail: str) -> None:
        self.act(subscription, subscription.restart(reason, detail, trio.current_time()))

    # Time

    def next_deadline(self) -> float | None:
        return min(
            (own.deadline for own in self.by_stream.values() if own.deadline is not None), default=None
        )

    def expire(self) -> None:
        now = trio.current_time()
        for subscription in self.by_stream.values():
            if subscription.deadline is not None and subscription.deadline <= now:
                self.act(subscription, subscription.time_out(now))

    def tick(self, elapsed: float, previous_tick: int, delay: float) -> None:
        """Count `elapsed` seconds for each stream, and find those that do not send what they owe."""
        context = self._context
        now = trio.current_time()
        ts = context.journal.clock.now()
        patience = context.feed.stall_after
        for subscription in self.by_stream.values():
            silent = subscription.activity.tick(elapsed, previous_tick)
            if subscription.state is not StreamState.FLOWING:
                self._tick_unsettled(subscription, now)
            elif not silent and subscription.rules.table == "trades":  # noqa: SIM102
                if now - subscription.since > _OPENING_SECONDS:
                    subscription.activity.trading.note(now - elapsed - delay)
            if subscription.chain and not subscription.chain.is_steady:
                self.act(subscription, subscription.check_waiting_updates(ts, now))
            if silent > _LEAST_SILENCE:
                self.act(subscription, subscription.check_silence(patience, now))
        self.announce()

    def _tick_unsettled(self, subscription: Subscription, now: float) -> None:
        if subscription.deadline is not None and subscription.deadline <= now:
            self.act(subscription, subscription.time_out(now))
        elif subscription.state is StreamState.ASKED:
            is_slow = now - subscription.since > subscription.rules.subscribing.patience_beside_others
            if is_slow and self.live():
                self.act(subscription, subscription.time_out(now))
        elif subscription.is_live or subscription.state is StreamState.SILENT:
            self._refuse_unlisted(subscription)  # the list may have come after the ack

    # Actions

    def act(self, subscription: Subscription, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Action.SUBSCRIBE:
                    self.to_subscribe.append(subscription)
                case Action.UNSUBSCRIBE:
                    self.to_unsubscribe.append(subscription.stream)
                case Action.FETCH_SNAPSHOT:
                    self.to_fetch[subscription.stream] = subscription
                case Action.NOTE_LIVE:
                    self._unannounced.append(subscription.stream)
                case Action.NOTE_LOSS | Action.NOTE_SETBACK:
                    self._note_setback(subscription, was_live=action is Action.NOTE_LOSS)
                case Action.CHECK_CHAIN:
                    self._unchecked.append(subscription)
        if actions:
            self.changed.notify()

    def announce(self, ts: int | None = None) -> None:
        """Journal the streams that have come alive. This goes before their first frames."""
        if self._unannounced:
            streams = self._unannounced
            self._unannounced = []
            self._context.journal.note(events.Live(self._conn, streams), ts)
            self._context.gained(streams)

    def check_chains(self) -> None:
        """Restart the books that broke. This goes after the frames that broke them."""
        while self._unchecked:
            subscription = self._unchecked.pop(0)
            self.act(subscription, subscription.check_chain(trio.current_time()))

    def _note_setback(self, subscription: Subscription, *, was_live: bool) -> None:
        context = self._context
        stream = subscription.stream
        setback = subscription.setback
        assert setback is not None and subscription.deadline is not None
        self.announce()
        since = self._sound_until()
        if was_live and setback.reason == Reason.STALL:
            since = max(subscription.activity.heard, self.opened)
        context.journal.note(events.Down(self._conn, [stream], setback.reason, setback.detail, since))
        if was_live:
            context.lost([stream], since)
        self.to_fetch.pop(stream, None)

        name = context.feed.name
        if setback.condition is Condition.BROKEN_BOOK:
            context.resyncs += 1
            log.warning("%s: resubscribing %s: %s", name, stream, setback.detail)
        elif setback.condition is Condition.SILENT:
            log.warning("%s: %s is silent: %s; asking again", name, stream, setback.detail)
        else:
            minutes = (subscription.deadline - trio.current_time()) / 60
            log.warning(
                "%s: %s was refused (%s); trying again in %.0f min", name, stream, setback.detail, minutes
            )
            context.changed.notify()
