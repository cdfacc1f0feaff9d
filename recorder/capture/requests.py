"""Sends a connection's requests within the venue's rates."""

import math
from collections.abc import Awaitable, Callable, Sequence

import trio

from recorder.base.streams import Stream
from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import RateLimiter
from recorder.capture.states import StreamState
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions
from recorder.venues.client import ClientProtocol, Request
from recorder.venues.subscribing import ACK_SECONDS


class Requester:
    def __init__(
        self,
        context: FeedContext,
        client: ClientProtocol,
        subscriptions: Subscriptions,
        renew: Callable[[str], None],
        on_retry: Callable[[list[Subscription]], None],
    ) -> None:
        """`renew` asks for a new connection. `on_retry` is told of streams in debt that are asked again."""
        limits = context.venue.limits
        self.messages = RateLimiter(limits.messages)
        self._hourly = RateLimiter(limits.subscribes) if limits.subscribes else None
        self._venue = context.venue
        self._client = client
        self._subscriptions = subscriptions
        self._renew = renew
        self._on_retry = on_retry

    async def run(self, send: Callable[[str], Awaitable[None]]) -> None:
        subscriptions = self._subscriptions
        while True:
            subscriptions.expire()
            leaving = subscriptions.to_unsubscribe
            joining = [
                own
                for own in subscriptions.to_subscribe
                if own.state in (StreamState.QUEUED, StreamState.REQUEUED)
            ]
            subscriptions.to_unsubscribe = []
            subscriptions.to_subscribe = []
            if not leaving and not joining:
                deadline = subscriptions.next_deadline()
                with trio.move_on_at(math.inf if deadline is None else deadline):
                    await subscriptions.changed.wait()
                continue
            if retried := [own for own in joining if own.debt and own.state is StreamState.REQUEUED]:
                self._on_retry(retried)
            for request in self._requests(leaving, subscribe=False):
                await self._wait_for_turn(request)
                await send(request.text)
            for request in self._requests([own.stream for own in joining], subscribe=True):
                await self._wait_for_turn(request)
                subscriptions.sent(request.streams)
                await send(request.text)

    def _requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        requests = self._venue.subscribing.requests(self._client, streams, subscribe=subscribe)
        if requests is None:
            self._renew(f"only a new one can {'ask for' if subscribe else 'leave'} {streams[0]}")
        return requests or []

    async def _wait_for_turn(self, request: Request) -> None:
        if self._hourly:
            # It is not known whether the venue counts requests or channels, so count channels
            # unless the connection is too large to live by that.
            is_small = len(self._subscriptions.by_stream) <= 2 * self._venue.limits.streams_preferred
            cost = len(request.streams) if is_small else 1
            if self._hourly.delay(cost) > ACK_SECONDS:
                self._renew("it has used up its subscriptions for the hour")
            await self._hourly.take(cost)
        await self.messages.take()
