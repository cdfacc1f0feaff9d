"""One running feed: its connections, its list of symbols, and its backfills."""

import logging
from collections.abc import Callable
from pathlib import Path

import msgspec
import trio

from recorder.base.errors import RecorderError
from recorder.base.streams import Stream
from recorder.base.times import HOUR, SECOND
from recorder.capture.backfill import Backfill
from recorder.capture.context import FeedContext
from recorder.capture.listing import Listing
from recorder.capture.pacing import Bell
from recorder.capture.plan import Groups, matching
from recorder.capture.rest import Rest
from recorder.capture.session import Session
from recorder.capture.slot import Slot

log = logging.getLogger(__name__)

_BACKFILL_MOST = 6 * HOUR  # longer outages are left to `recorder backfill`
_BACKFILL_MARGIN = 5 * SECOND  # for trades in flight, and a venue's clock that differs from ours
_BACKFILL_DELAY = 1  # seconds, for the venue's history to catch up with its stream


class FeedStatus(msgspec.Struct):
    name: str
    exchange: str
    state: str  # starting, live, degraded, down or stopped
    connections: int
    streams: int
    open_gaps: int  # streams that no connection has
    refused: int  # those of them that the venue refused
    frames: int
    last_data: int
    reconnects: int
    resyncs: int
    error: str
    rate: float = 0  # frames a second


class RunningFeed:
    def __init__(self, context: FeedContext, root: Path, rest: Rest, on_listing: Callable[[], None]) -> None:
        self.context = context
        self.groups: Groups = []
        self.plan_error = ""
        self._listing = Listing(root, context.feed)
        self._rest, self._on_listing = rest, on_listing
        self._slots: dict[tuple[int, int], Slot] = {}
        self._outages: dict[Stream, tuple[int, int]] = {}
        self._bell = Bell()
        self._stopping = ""
        context.on_recovery = self._note_outage

    def symbols(self) -> list[str]:
        feed = self.context.feed
        return list(dict.fromkeys([*feed.symbols, *matching(feed.patterns, self._listing.symbols)]))

    def assign(self, groups: Groups) -> None:
        self.groups = groups
        self._bell.ring()

    def stop(self, why: str) -> None:
        self._stopping = why
        self._bell.ring()

    def sessions(self) -> list[Session]:
        return [session for slot in self._slots.values() for session in slot.sessions if session.is_open]

    async def run(self) -> None:
        async with trio.open_nursery() as connections, trio.open_nursery() as chores:
            chores.start_soon(self._follow_listing)
            chores.start_soon(self._backfill)
            while not self._stopping:
                self._arrange(connections)
                await self._bell.wait()
            chores.cancel_scope.cancel()
            for slot in self._slots.values():
                slot.stop(self._stopping)

    def _arrange(self, nursery: trio.Nursery) -> None:
        lanes = range(self.context.feed.redundancy)
        wanted = {(lane, at): group for lane in lanes for at, group in enumerate(self.groups) if group}
        for key in [key for key in self._slots if key not in wanted]:
            self._slots.pop(key).stop("it was no longer to be recorded")
        for key, group in wanted.items():
            if key in self._slots:
                self._slots[key].retarget(group)
            else:
                self._slots[key] = Slot(self.context, group, key[0])
                nursery.start_soon(self._slots[key].run)

    async def _follow_listing(self) -> None:
        await self._bell.until(lambda: self.context.feed.patterns)
        await self._listing.follow(self._rest, self._on_listing)

    def _note_outage(self, stream: Stream, since: int) -> None:
        feed, venue = self.context.feed, self.context.venue
        table = venue.table(stream.channel)
        has_history = stream.channel in venue.history_channels(feed.endpoint).values() and table != "tickers"
        if feed.backfill and has_history and (table != "trades" or venue.rest_url(feed.endpoint)):
            now = self.context.journal.clock.now()
            start = self._outages.get(stream, (since, now))[0]
            self._outages[stream] = max(start, now - _BACKFILL_MOST), now
            self._bell.ring()

    async def _backfill(self) -> None:
        while True:
            await self._bell.until(lambda: self._outages)
            await trio.sleep(_BACKFILL_DELAY)
            for stream in list(self._outages):
                start, end = self._outages.pop(stream)
                try:
                    await Backfill(
                        self.context, self._rest, stream, start - _BACKFILL_MARGIN, end + _BACKFILL_MARGIN
                    ).run()
                except RecorderError as error:
                    log.warning("%s: could not backfill %s: %s", self.context.feed.name, stream, error)
                except Exception:
                    log.exception("%s: internal error in a backfill", self.context.feed.name)

    def status(self) -> FeedStatus:
        context, feed = self.context, self.context.feed
        streams = [stream for group in self.groups for stream in group]
        missing = [stream for stream in streams if not context.is_flowing(stream)]
        refused = sum(stream in context.refused for stream in missing)
        unlisted = self._listing.error if feed.patterns and not self._listing.symbols else ""
        error = self.plan_error or unlisted
        if feed.patterns and self._listing.symbols and not self.symbols():
            error = error or f"no listed symbol matches {', '.join(feed.patterns)}"
        if context.stopped:
            state = "stopped"
        elif len(missing) == len(streams) and (error or (streams and (context.error or refused))):
            state = "down"
        elif len(missing) > refused or error:
            state = "degraded" if context.error or context.resyncs or error else "starting"
        else:
            state = "live" if streams or not feed.patterns or self._listing.symbols else "starting"
        if state != "live":
            error = error or context.error or "the venue refused its streams" * bool(refused)
        return FeedStatus(
            feed.name, feed.exchange, state, len(self.sessions()), len(streams), len(missing), refused,
            context.frames, context.last_data, context.reconnects, context.resyncs, error,
        )  # fmt: skip
