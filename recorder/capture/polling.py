"""Polls the channels that a venue does not stream. To the journal, the polls are one connection."""

from collections.abc import Iterator, Sequence

import trio

from recorder.base.streams import Origin, Reason, Stream
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
from recorder.capture.liveness import Debt
from recorder.capture.rest import RestError
from recorder.capture.states import StreamState
from recorder.capture.status import Sample
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions
from recorder.capture.wakeup import Wakeup
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.venues.client import Envelope
from recorder.venues.fetched import Polls


class Polling:
    def __init__(self, context: FeedContext, polls: Polls, streams: Sequence[Stream]) -> None:
        self._context = context
        self._polls = polls
        self._conn = context.journal.new_conn()
        self._origin = Origin(context.feed.endpoint.market)
        self._wakeup = Wakeup()
        self._subscriptions = Subscriptions(context, self._conn, self._wakeup, context.journal.clock.now)
        self._subscriptions.add(streams)
        self._is_open = False
        self._stopping = ""
        self._backoff = Backoff(1, 60)

    def subscriptions(self) -> Iterator[Subscriptions]:
        yield self._subscriptions

    def retarget(self, streams: Sequence[Stream]) -> None:
        by_stream = self._subscriptions.by_stream
        wanted = set(streams)
        if removed := [stream for stream in by_stream if stream not in wanted]:
            self._subscriptions.remove(removed)
            self._subscriptions.to_unsubscribe.clear()
        if added := [stream for stream in streams if stream not in by_stream]:
            if self._is_open:
                self._context.journal.note(events.Subscribed(self._conn, added))
            self._subscriptions.add(added)

    def stop(self, why: str) -> None:
        self._stopping = why
        self._wakeup.notify()

    async def run(self) -> None:
        context = self._context
        streams = list(self._subscriptions.by_stream)
        url = context.rest.url or ""
        self._subscriptions.open(events.Opened(self._conn, self._origin, url, context.feed.name, streams))
        self._is_open = context.has_connected = True
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._poll_for_ever)
                await self._wakeup.until(lambda: self._stopping)
                nursery.cancel_scope.cancel()
        finally:
            reason = Reason.NOT_RUNNING if self._stopping else Reason.DISCONNECT
            self._subscriptions.close(reason, self._stopping or "internal error", context.journal.clock.now())

    async def _poll_for_ever(self) -> None:
        while True:
            next_round = trio.current_time() + self._polls.every
            for subscription in list(self._subscriptions.by_stream.values()):
                deadline = subscription.deadline or 0
                if subscription.state is not StreamState.REFUSED or deadline <= trio.current_time():
                    await self._poll(subscription)
            await trio.sleep_until(next_round)

    async def _poll(self, subscription: Subscription) -> None:
        context = self._context
        subscriptions = self._subscriptions
        stream = subscription.stream
        request = self._polls.request(stream)
        await context.limits.polls(context.feed.endpoint).take(request.weight)
        subscription.sent(trio.current_time())
        try:
            reply = await context.rest.fetch(request)
        except RestError as error:
            detail = f"it cannot be polled: {error}"
            if error.passing:
                subscriptions.act(
                    subscription, subscription.stall(Debt.PERIODIC, trio.current_time(), detail)
                )
                await trio.sleep(self._backoff.next())
            else:
                subscriptions.refuse(subscription, detail)
            return
        self._backoff.reset()
        if subscription.state is StreamState.CLOSED:
            return
        frame = self._polls.frame(stream, reply)
        ts = context.journal.clock.now()
        subscriptions.act(subscription, subscription.take_frame(Envelope(stream), ts, trio.current_time()))
        subscriptions.announce(ts)
        subscription.activity.heard = context.last_data = context.journal.add(
            ts, self._conn, Kind.TEXT, [frame]
        )
        context.frames += 1
        if subscription.wants_sample or stream in context.samples.suspects:
            subscription.wants_sample = False
            context.samples.keep(Sample(ts, self._origin, stream, frame))
