"""All feeds of one exchange, which share its caps and its journal."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import trio

from recorder.base.errors import UsageError
from recorder.capture.config.model import Feed, Shard
from recorder.capture.context import FeedContext, Gate
from recorder.capture.feed import RunningFeed
from recorder.capture.pacing import Bell
from recorder.capture.plan import plan
from recorder.capture.rest import Rest
from recorder.capture.wire import Pump
from recorder.journal.writer import Journal
from recorder.venues.protocol import Venue

log = logging.getLogger(__name__)


class Exchange:
    def __init__(
        self,
        venue: Venue,
        root: Path,
        shard: Shard,
        pump: Pump,
        journal_of: Callable[[str], tuple[Journal, int]],
    ) -> None:
        self.feeds: list[RunningFeed] = []
        self._venue, self._root, self._shard, self._pump, self._journal_of = (
            venue,
            root,
            shard,
            pump,
            journal_of,
        )
        self._gate = Gate(venue)
        self._rest = Rest(venue)
        self._unstarted: list[RunningFeed] = []
        self._bell = Bell()
        self._stopping = False

    def apply(self, feeds: Sequence[Feed], *, after_restart: bool) -> None:
        """Run these feeds. One that is unchanged, or changed only in its streams, keeps its sockets."""
        old = [running for running in self.feeds if not running.context.stopped]
        kept: dict[Feed, RunningFeed] = {}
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
                        kept[feed], running.context.feed = running, feed
                        old.remove(running)
        for running in self.feeds:
            if running not in kept.values():
                running.stop("its feed was changed or removed")
        self.feeds = [kept.get(feed) or self._start(feed, after_restart) for feed in feeds]
        self._replan()

    def stop(self, why: str) -> None:
        self._stopping = True
        for running in self.feeds:
            running.stop(why)
        self._bell.ring()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while not self._stopping:
                while self._unstarted:
                    nursery.start_soon(self._unstarted.pop(0).run)
                await self._bell.wait()

    def _start(self, feed: Feed, after_restart: bool) -> RunningFeed:
        journal, ended = self._journal_of(feed.journal)
        context = FeedContext(
            feed, self._venue, journal, self._pump, self._gate, lost_at_start=ended * after_restart
        )
        running = RunningFeed(context, self._root, self._rest, self._replan)
        self._unstarted.append(running)
        self._bell.ring()
        return running

    def _replan(self) -> None:
        by_feed = {running.context.feed: running for running in self.feeds}
        previous = {feed: running.groups for feed, running in by_feed.items()}
        symbols = {feed: running.symbols() for feed, running in by_feed.items()}
        problem = ""
        try:
            planned = plan(self._venue, symbols, self._shard, previous)
        except UsageError as error:
            # The venue lists more than its caps hold. Named symbols come first, then those already recorded.
            problem = str(error)
            log.error("new listings are not being recorded: %s", error)
            for feed in symbols:
                recorded = {stream.symbol for group in previous[feed] for stream in group}
                symbols[feed] = [
                    symbol for symbol in symbols[feed] if symbol in recorded or symbol in feed.symbols
                ]
            try:
                planned = plan(self._venue, symbols, self._shard, previous)
            except UsageError:
                planned = plan(self._venue, {feed: feed.symbols for feed in symbols}, self._shard)
        for feed, running in by_feed.items():
            running.plan_error = problem if feed.patterns else ""
            running.assign(planned[feed])
