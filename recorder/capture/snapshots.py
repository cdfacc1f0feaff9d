"""Fetches the snapshots of a connection's books, where the venue sends none on the socket.

A snapshot that is cut off at its limit says nothing of the prices beyond it. So another is fetched once the
price has gone half the way to either edge. That one is only journalled: the roll merges it into the book.
"""

import logging
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import trio

from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.book.reach import is_cut_off
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
from recorder.capture.receiver import Receiver
from recorder.capture.rest import RestError
from recorder.capture.states import StreamState
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions
from recorder.journal.blocks import Kind
from recorder.venues.client import UNREADABLE, ClientProtocol, Envelope
from recorder.venues.fetched import Depth, Snapshots

log = logging.getLogger(__name__)

_USELESS = "its snapshot is unreadable, or older than its updates"
_LOOK_EVERY = 0.5  # seconds between two looks at a book's updates
_SOONEST = 2  # seconds between two snapshots of one book
_CATCH_UP = 2  # seconds for which a snapshot is held, for the stream to reach it
_CATCH_UP_POLL = 0.05


@dataclass
class _SafeRange:
    """The prices within which a book's best levels are well inside its last snapshot."""

    subscription: Subscription
    low: float
    high: float
    depth: Depth
    fetched: float
    ts: int  # the same, in journal time
    is_left: bool = False


class SnapshotFetcher:
    def __init__(
        self,
        context: FeedContext,
        snapshots: Snapshots,
        conn: int,
        client: ClientProtocol,
        subscriptions: Subscriptions,
        receiver: Receiver,
    ) -> None:
        self._context = context
        self._snapshots = snapshots
        self._conn = conn
        self._client = client
        self._subscriptions = subscriptions
        self._receiver = receiver
        self._limiter = context.limits.rest(context.feed.endpoint)
        self._refreshes = context.limits.refreshes(context.feed.endpoint)
        self._ranges: dict[Stream, _SafeRange] = {}  # of the books whose snapshots were cut off
        receiver.on_sample = self._look_at_update

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._join_books)
            nursery.start_soon(self._watch_prices)
            nursery.start_soon(self._refresh_books)

    def note_best_prices(self, stream: Stream, bid: float, ask: float, ts: int = FOREVER) -> None:
        """From the whole book, which also shows a side that empties while the other stands still."""
        safe = self._ranges.get(stream)
        if safe and ts > safe.ts and (bid < safe.low or ask > safe.high):
            safe.is_left = True

    # The first snapshot of a book

    async def _join_books(self) -> None:
        """One at a time, in turn. A book whose snapshot fails goes to the back."""
        subscriptions = self._subscriptions
        waiting = subscriptions.to_fetch
        backoff = Backoff(0.5, 60)
        failures = 0
        while True:
            await subscriptions.changed.until(lambda: waiting)
            subscription = next(iter(waiting.values()))
            error = await self._join(subscription)
            waiting.pop(subscription.stream, None)
            if subscription.state is not StreamState.JOINING:
                subscriptions.fetch_error = ""
                subscriptions.changed.notify()
                backoff.reset()
                failures = 0
                continue
            waiting[subscription.stream] = subscription
            failures += 1
            is_routine = error == _USELESS and failures == 1  # the venue documents it: fetch again
            subscriptions.fetch_error = "" if is_routine else error
            if failures == 2:
                name = self._context.feed.name
                log.warning("%s: %s has no book: %s; trying again", name, subscription.stream, error)
            await trio.sleep(backoff.next())

    async def _join(self, subscription: Subscription) -> str:
        """Returns what went wrong, for the case that the book is still not joined."""
        stream = subscription.stream
        if subscription.state is not StreamState.JOINING:
            return ""
        depth = self._affordable_depth(stream, others=len(self._subscriptions.to_fetch) - 1)
        if depth != self._snapshots.depths(stream)[0]:
            await self._refreshes.take(depth.weight)  # so that a run of reconnects finds room for its joins
        try:
            frame = await self._fetch(stream, depth)
        except RestError as failure:
            error = f"its snapshot cannot be fetched: {failure}"
            # A stream that sends updates exists, whatever REST says of it.
            if (
                not failure.passing
                and subscription.state is StreamState.JOINING
                and not subscription.is_heard
            ):
                self._subscriptions.refuse(subscription, error)
            return error
        if subscription.state is StreamState.JOINING:
            self._receiver.take_fetched(subscription, frame)
            if subscription.chain and subscription.chain.intact:
                self._context.has_joined = True
                self._note_range(subscription, depth, frame)
        return _USELESS

    async def _fetch(self, stream: Stream, depth: Depth) -> bytes:
        reply = await self._context.rest.fetch(self._snapshots.request(stream, depth))
        return self._snapshots.frame(stream, depth, reply)

    def _affordable_depth(self, stream: Stream, others: int) -> Depth:
        """The deepest, if that makes none of the `others` wait that need a snapshot too."""
        depths = self._snapshots.depths(stream)
        weight = depths[-1].weight + others * depths[0].weight
        has_room = self._limiter.has_room(weight) and self._refreshes.has_room(weight)
        return depths[-1] if has_room else depths[0]

    # Later snapshots

    def _note_range(self, subscription: Subscription, depth: Depth, frame: bytes) -> None:
        stream = subscription.stream
        self._ranges.pop(stream, None)  # so that it takes the last place in the order of turns
        try:
            bids, asks = self._snapshots.prices(frame)
        except UNREADABLE:
            return
        longest = max(len(bids), len(asks))
        low = _midway(bids) if is_cut_off(len(bids), longest, depth.levels) else -math.inf
        high = _midway(asks) if is_cut_off(len(asks), longest, depth.levels) else math.inf
        if math.isfinite(low) or math.isfinite(high):
            ts = self._context.journal.clock.now()
            self._ranges[stream] = _SafeRange(subscription, low, high, depth, trio.current_time(), ts)
            self._subscriptions.changed.notify()

    async def _watch_prices(self) -> None:
        while True:
            await self._subscriptions.changed.until(lambda: self._ranges)
            await trio.sleep(_LOOK_EVERY)
            for stream, safe in list(self._ranges.items()):
                if safe.subscription.state is StreamState.FLOWING:
                    safe.subscription.wants_sample = True
                else:
                    del self._ranges[stream]

    def _look_at_update(self, subscription: Subscription, payload: bytes) -> None:
        """No book is kept here. But the best bid lies below any ask, and the best ask above any bid."""
        if subscription.stream in self._ranges:
            with suppress(*UNREADABLE):
                bids, asks = self._snapshots.prices(payload)
                above_bid = min(asks, default=math.inf)
                below_ask = max(bids, default=-math.inf)
                self.note_best_prices(subscription.stream, above_bid, below_ask)

    async def _refresh_books(self) -> None:
        backoff = Backoff(1, 60)
        has_warned = False
        while True:
            await self._subscriptions.changed.until(lambda: self._ranges)
            turn = self._next_refresh()
            if turn is None:
                await trio.sleep(_LOOK_EVERY)
                continue
            safe, depth = turn
            try:
                await self._refresh(safe, depth)
            except (RestError, *UNREADABLE) as error:
                stream = safe.subscription.stream
                if not has_warned:
                    name = self._context.feed.name
                    log.warning("%s: cannot widen the book of %s: %s; trying again", name, stream, error)
                has_warned = True
                if stream in self._ranges:
                    self._ranges[stream] = self._ranges.pop(stream)
                await trio.sleep(backoff.next())
            else:
                has_warned = False
                backoff.reset()

    def _next_refresh(self) -> tuple[_SafeRange, Depth] | None:
        """The book that has gone longest without, among those near an edge; else one that can be deeper."""
        now = trio.current_time()
        rested = [safe for safe in self._ranges.values() if now - safe.fetched >= _SOONEST]
        near_edge = [safe for safe in rested if safe.is_left]
        others = len(self._subscriptions.to_fetch)
        if near_edge:
            stream = near_edge[0].subscription.stream
            return near_edge[0], self._affordable_depth(stream, others + len(near_edge) - 1)
        for safe in rested:
            stream = safe.subscription.stream
            if safe.depth != self._snapshots.depths(stream)[-1]:
                depth = self._affordable_depth(stream, others + 1)
                return None if depth == safe.depth else (safe, depth)
        return None

    async def _refresh(self, safe: _SafeRange, depth: Depth) -> None:
        subscription = safe.subscription
        chain = subscription.chain
        joined_at = subscription.snapshot_at
        await self._refreshes.take(depth.weight)
        frame = await self._fetch(subscription.stream, depth)
        envelope = self._client.read(frame)
        if chain is None or not isinstance(envelope, Envelope) or not envelope.is_snapshot:
            raise ValueError("the reply is not a snapshot")
        # A snapshot that is journalled ahead of the stream would hide the updates that it covers.
        with trio.move_on_after(_CATCH_UP):
            while not chain.has_reached(envelope.sequence):
                await trio.sleep(_CATCH_UP_POLL)
        if self._receiver.sampler.delay.is_late:
            raise ValueError("its connection is far behind the snapshot")
        if subscription.state is StreamState.FLOWING and subscription.snapshot_at == joined_at:
            journal = self._context.journal
            journal.add(journal.clock.now(), self._conn, Kind.TEXT, [frame])
            self._note_range(subscription, depth, frame)


def _midway(prices: Collection[float]) -> float:
    return (min(prices) + max(prices)) / 2
