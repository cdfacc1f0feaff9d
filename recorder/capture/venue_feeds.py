"""All feeds of one venue, which share its caps, its journal and its backfills."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import trio

from recorder.base.egress import Egress
from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.capture.address import AddressLimits
from recorder.capture.config.model import Feed, Shard
from recorder.capture.context import FeedContext
from recorder.capture.feed import RunningFeed
from recorder.capture.internal_errors import keep_running, report_internal_error
from recorder.capture.liveness import Trading
from recorder.capture.outages import Outages
from recorder.capture.plan import Groups, plan
from recorder.capture.transport.sockets import Poller
from recorder.capture.wakeup import Wakeup
from recorder.journal.writer import Journal
from recorder.venues.protocol import Endpoint, Venue

log = logging.getLogger(__name__)


class VenueFeeds:
    def __init__(
        self,
        venue: Venue,
        root: Path,
        shard: Shard,
        poller: Poller,
        journal_of: Callable[[str], tuple[Journal, int]],
    ) -> None:
        self.feeds: list[RunningFeed] = []
        self.outages: Outages | None = None  # once there is a public feed
        self._venue = venue
        self._root = root
        self._shard = shard
        self._poller = poller
        self._journal_of = journal_of
        self._limits: dict[Egress, AddressLimits] = {}
        # Shared by the feeds, since a symbol's channels may be in several. Its subscriptions keep each alive.
        self._trading: WeakValueDictionary[tuple[Endpoint, str], Trading] = WeakValueDictionary()
        self._unstarted: list[Callable[[], Awaitable[None]]] = []
        self._filling = trio.CancelScope()
        self._wakeup = Wakeup()
        self._stopping = False

    def apply(self, feeds: Sequence[Feed], *, after_restart: bool) -> None:
        """Run these feeds. One that is unchanged, or changed only in its streams, keeps its sockets."""
        old = [running for running in self.feeds if not running.context.stopped]
        kept: dict[Feed, RunningFeed] = {}
        # Each feed takes the running one that is most like it.
        tests: list[Callable[[Feed, Feed], bool]] = [
            lambda a, b: (a.symbols, a.patterns, a.channels) == (b.symbols, b.patterns, b.channels),
            lambda a, b: a.name == b.name,
            lambda a, b: True,
        ]
        for is_alike in tests:
            for feed in feeds:
                for running in old:
                    before = running.context.feed
                    if feed not in kept and before.shares_sockets_with(feed) and is_alike(before, feed):
                        kept[feed] = running
                        running.context.feed = feed
                        old.remove(running)
        for running in self.feeds:
            if running not in kept.values():
                running.stop("its feed was changed or removed")
        self.feeds = [kept.get(feed) or self._start(feed, after_restart) for feed in feeds]
        self._replan()

    def stop(self, why: str) -> None:
        self._stopping = True
        self._filling.cancel()
        for running in self.feeds:
            running.stop(why)
        self._wakeup.notify()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while not self._stopping:
                while self._unstarted:
                    nursery.start_soon(self._unstarted.pop(0))
                await self._wakeup.wait()

    def _start(self, feed: Feed, after_restart: bool) -> RunningFeed:
        journal, ended = self._journal_of(feed.journal)
        egress = feed.endpoint.egress
        if egress not in self._limits:
            self._limits[egress] = AddressLimits(self._venue, egress, self._shard.count, self._root)
        if self.outages is None and not feed.endpoint.private:
            path = self._root / "run" / f"outages-{self._venue.name}-{self._shard.role}.json"
            self.outages = Outages(path, journal, self._backfilling_feed)
            self.outages.load()
            self._unstarted.append(self._fill_outages)
        context = FeedContext(feed, self._venue, journal, self._poller, self._limits[egress])
        context.trading_of = partial(self._trading_of, feed.endpoint)
        running = RunningFeed(
            context, self._root, None if feed.endpoint.private else self.outages, self._replan
        )
        running.down_since = ended if after_restart else 0
        self._unstarted.append(running.run)
        self._wakeup.notify()
        return running

    def _trading_of(self, endpoint: Endpoint, symbol: str) -> Trading:
        return self._trading.setdefault((endpoint, symbol), Trading())

    async def _fill_outages(self) -> None:
        assert self.outages is not None
        with self._filling:
            await keep_running(f"{self._venue.name} backfills", self.outages.run)

    def _backfilling_feed(self, stream: Stream) -> FeedContext | None:
        for running in self.feeds:
            if stream in running.streams and running.can_backfill(stream):
                return running.context
        return None

    def _replan(self) -> None:
        by_feed = {running.context.feed: running for running in self.feeds}
        try:
            planned, problem = self._plan(by_feed)
        except Exception as error:  # the last plan stands
            problem = report_internal_error(self._venue.name, error)
            for running in self.feeds:
                running.plan_error = problem
            return
        for feed, running in by_feed.items():
            running.plan_error = problem if feed.patterns else ""
            running.assign(planned[feed])
        if self.outages:
            self.outages.note_new_plan()

    def _plan(self, by_feed: dict[Feed, RunningFeed]) -> tuple[dict[Feed, Groups], str]:
        """The plan, and why it lacks some of the listed symbols, if it does."""
        previous = {feed: running.groups for feed, running in by_feed.items()}
        symbols = {feed: running.symbols() for feed, running in by_feed.items()}
        try:
            return plan(self._venue, symbols, self._shard, previous), ""
        except UsageError as error:
            problem = str(error)
        # The venue lists more than its caps hold. Named symbols come first, then those already recorded.
        log.error("new listings are not being recorded: %s", problem)
        for feed in symbols:
            kept = {stream.symbol for group in previous[feed] for stream in group}.union(feed.symbols)
            symbols[feed] = [symbol for symbol in symbols[feed] if symbol in kept]
        try:
            return plan(self._venue, symbols, self._shard, previous), problem
        except UsageError:
            return plan(self._venue, {feed: feed.symbols for feed in symbols}, self._shard), problem
