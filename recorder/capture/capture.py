"""The root of the nursery tree: the socket pump, the journals, and a nursery per exchange."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import trio

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.capture.config.model import Config, Feed, Shard
from recorder.capture.exchange import Exchange
from recorder.capture.feed import FeedStatus, RunningFeed
from recorder.capture.plan import plan
from recorder.capture.wire import Pump
from recorder.journal.clock import Clock
from recorder.journal.recovery import newest_time, recover
from recorder.journal.segments import exchange_of, list_days
from recorder.journal.writer import FLUSH_EVERY, Journal
from recorder.venues import EXCHANGES, venue_of

_STOP_SECONDS = 5


def check_plan(feeds: Sequence[Feed], shard: Shard) -> None:
    """Raises UsageError if even the named symbols are more than a venue's caps hold."""
    for name in EXCHANGES:
        if own := {feed: feed.symbols for feed in feeds if feed.exchange == name}:
            plan(venue_of(name), own, shard)


class Capture:
    def __init__(self, config: Config, shard: Shard, role: str) -> None:
        self.journals: dict[str, Journal] = {}
        self.pump = Pump()
        self.all_written = True
        self.nursery: trio.Nursery
        self._config, self._shard, self._role = config, shard, role
        self._folder = LocalFolder(config.data_dir)
        self._exchanges: dict[str, Exchange] = {}
        self._ended: dict[str, int] = {}  # per journal, when the run before this one stopped

    async def reconfigure(self, config: Config) -> None:
        feeds = config.feeds
        check_plan(feeds, self._shard)
        for name in dict.fromkeys(feed.journal for feed in feeds):
            await self.open_journal(name)
        self._config = config
        for journal in self.journals.values():
            journal.configure(config.roll_every, config.buffer)
        first = not self._exchanges
        for name in EXCHANGES:
            own = [feed for feed in feeds if feed.exchange == name]
            if own and name not in self._exchanges:
                exchange = Exchange(
                    venue_of(name), self._folder.root, self._shard, self.pump, self._journal_of
                )
                self._exchanges[name] = exchange
                self.nursery.start_soon(exchange.run)
            if name in self._exchanges:
                self._exchanges[name].apply(own, after_restart=first)

    async def open_journal(self, name: str) -> Journal:
        if name not in self.journals:
            self._ended[name] = await trio.to_thread.run_sync(self._recover, name)
            self.journals[name] = Journal(
                self._folder.root,
                name,
                role=self._role,
                every=self._config.roll_every,
                spacing=venue_of(exchange_of(name)).spacing,
                clock=Clock(floor=self._ended[name] + 2),
                buffer_bytes=self._config.buffer,
            )
        return self.journals[name]

    def _recover(self, name: str) -> int:
        recover(self._folder, name, list_days(self._folder, name)[-2:])  # the roll sees to older days
        return newest_time(self._folder, name, self._role)

    def _journal_of(self, name: str) -> tuple[Journal, int]:
        return self.journals[name], self._ended[name]

    def _feeds(self) -> list[RunningFeed]:
        return [feed for exchange in self._exchanges.values() for feed in exchange.feeds]

    def status(self) -> list[FeedStatus]:
        return [feed.status() for feed in self._feeds()]

    def resync(self, journal: str, stream: Stream, reason: str, through: int) -> None:
        """Get a new snapshot of a book that the roll found broken, unless one came after `through`."""
        for feed in self._feeds():
            for session in feed.sessions() if feed.context.feed.journal == journal else ():
                track = session.subscriptions.tracks.get(stream)
                if track and 0 < track.snapshot_at <= through:
                    session.subscriptions.resync(track, reason, f"the roll found its book unsound ({reason})")

    def stop(self, why: str) -> None:
        for exchange in self._exchanges.values():
            exchange.stop(why)

    async def flush_for_ever(self) -> None:
        while True:
            await trio.sleep(min(FLUSH_EVERY, self._config.roll_every / 1e9))
            for journal in self.journals.values():
                journal.tick()

    async def close_journals(self) -> None:
        async def close(journal: Journal) -> None:
            written = await trio.to_thread.run_sync(journal.close)
            self.all_written &= written

        async with trio.open_nursery() as nursery:
            for journal in self.journals.values():
                nursery.start_soon(close, journal)


@asynccontextmanager
async def open_capture(config: Config, shard: Shard | None = None, role: str = "") -> AsyncIterator[Capture]:
    """Record `config.feeds` while the block runs. Leaving it closes the sockets and seals the journals."""
    shard = shard or Shard()
    capture = Capture(config, shard, role or shard.role)
    try:
        async with trio.open_nursery() as machinery:
            machinery.start_soon(capture.pump.run)
            machinery.start_soon(capture.flush_for_ever)
            async with trio.open_nursery() as capture.nursery:
                await capture.reconfigure(config)
                yield capture
                capture.stop("the recorder was stopped")
                capture.nursery.cancel_scope.relative_deadline = _STOP_SECONDS
            machinery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True):
            await capture.close_journals()
