"""The root of the nursery tree: the socket poller, the journals, and a nursery per venue."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager

import trio

from recorder.base.errors import UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.capture.config.model import Config, Feed, Shard
from recorder.capture.connection import Connection
from recorder.capture.feed import RunningFeed
from recorder.capture.internal_errors import keep_running, report_internal_error
from recorder.capture.plan import plan, require_few_enough
from recorder.capture.states import StreamState
from recorder.capture.status import FeedStatus, Findings, Sample
from recorder.capture.transport.sockets import Poller
from recorder.capture.venue_feeds import VenueFeeds
from recorder.journal.clock import Clock
from recorder.journal.recovery import newest_time, recover
from recorder.journal.segments import exchange_of, list_days
from recorder.journal.writer import FLUSH_EVERY, Journal
from recorder.venues import EXCHANGES, venue_of

_STOP_SECONDS = 5


def check_plan(feeds: Sequence[Feed], shard: Shard) -> None:
    """Raises UsageError if even the named symbols are more than a venue's caps hold."""
    streams = 0
    for name in EXCHANGES:
        if own := {feed: feed.symbols for feed in feeds if feed.exchange == name}:
            try:
                planned = plan(venue_of(name), own, shard)
            except UsageError:
                raise
            except Exception:  # it fails again as the venue starts, where it is reported and ends no other
                continue
            streams += sum(len(group) for groups in planned.values() for group in groups)
    require_few_enough(streams)


class Capture:
    def __init__(self, config: Config, shard: Shard, role: str) -> None:
        self.journals: dict[str, Journal] = {}
        self.poller = Poller()
        self.all_written = True
        self.nursery: trio.Nursery
        self._config = config
        self._shard = shard
        self._role = role
        self._folder = LocalFolder(config.data_dir)
        self._venues: dict[str, VenueFeeds] = {}
        self._ended: dict[str, int] = {}  # per journal, when the run before this one stopped

    async def reconfigure(self, config: Config) -> None:
        feeds = config.feeds
        check_plan(feeds, self._shard)
        for name in dict.fromkeys(feed.journal for feed in feeds):
            await self.open_journal(name)
        self._config = config
        for journal in self.journals.values():
            journal.configure(config.roll_every, config.buffer)
        first = not self._venues
        for name in EXCHANGES:
            own = [feed for feed in feeds if feed.exchange == name]
            if own and name not in self._venues:
                venue = VenueFeeds(
                    venue_of(name), self._folder.root, self._shard, self.poller, self._journal_of
                )
                self._venues[name] = venue
                self.nursery.start_soon(venue.run)
            if name in self._venues:
                self._venues[name].apply(own, after_restart=first)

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

    def feeds(self) -> list[RunningFeed]:
        return [feed for venue in self._venues.values() for feed in venue.feeds]

    def status(self) -> list[FeedStatus]:
        return [_status_of(feed) for feed in self.feeds()]

    def take_samples(self) -> dict[str, list[Sample]]:
        """By journal."""
        samples: dict[str, list[Sample]] = {}
        for feed in self.feeds():
            if own := feed.context.samples.take():
                samples.setdefault(feed.context.feed.journal, []).extend(own)
        return samples

    def take_findings(self, findings: Findings) -> None:
        for feed in self.feeds():
            if feed.context.feed.journal == findings.journal:
                feed.take_findings(findings)

    def resync(self, journal: str, stream: Stream, reason: str, through: int) -> None:
        """Get a new snapshot of a book that the roll found broken, unless one came after `through`."""
        for connection in self._connections_of(journal):
            book = connection.subscriptions.by_stream.get(stream)
            if book and book.state is StreamState.FLOWING and 0 < book.snapshot_at <= through:
                connection.subscriptions.restart(book, reason, f"the roll found its book unsound ({reason})")

    def note_best_prices(self, journal: str, stream: Stream, bid: float, ask: float, ts: int) -> None:
        """A book's best prices at `ts`. If they near the edge of its snapshot, another is fetched."""
        for connection in self._connections_of(journal):
            if connection.snapshots:
                connection.snapshots.note_best_prices(stream, bid, ask, ts)

    def _connections_of(self, journal: str) -> Iterator[Connection]:
        for feed in self.feeds():
            if feed.context.feed.journal == journal:
                yield from feed.connections()

    def stop(self, why: str) -> None:
        for venue in self._venues.values():
            venue.stop(why)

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
        if not self.all_written:
            return  # the disk may hang
        for venue in self._venues.values():
            if venue.outages:
                try:
                    await venue.outages.save()
                except Exception as error:
                    report_internal_error("backfills", error)


def _status_of(feed: RunningFeed) -> FeedStatus:
    config = feed.context.feed
    try:
        status = feed.status()
    except Exception as error:
        text = report_internal_error(config.name, error)
        status = FeedStatus(config.name, config.exchange, "degraded", streams=len(feed.streams), error=text)
    status.private = config.endpoint.private
    return status


@asynccontextmanager
async def open_capture(config: Config, shard: Shard | None = None, role: str = "") -> AsyncIterator[Capture]:
    """Record `config.feeds` while the block runs. Leaving it closes the sockets and seals the journals."""
    shard = shard or Shard()
    capture = Capture(config, shard, role or shard.role)
    try:
        async with trio.open_nursery() as machinery:
            machinery.start_soon(capture.poller.run)
            machinery.start_soon(keep_running, "journals", capture.flush_for_ever)
            async with trio.open_nursery() as capture.nursery:
                await capture.reconfigure(config)
                yield capture
                capture.stop("the recorder was stopped")
                capture.nursery.cancel_scope.relative_deadline = _STOP_SECONDS
            machinery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True):
            await capture.close_journals()
