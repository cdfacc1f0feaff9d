"""One running feed: its connections, its list of instruments, and its status."""

import logging
from collections.abc import Callable
from pathlib import Path

import msgspec
import trio

from recorder.base.streams import Stream
from recorder.base.times import show_time
from recorder.capture.connection import Connection
from recorder.capture.context import FeedContext
from recorder.capture.health import find_faults, summarise
from recorder.capture.listing import Listing
from recorder.capture.outages import Outages
from recorder.capture.plan import Groups
from recorder.capture.reconnect import Reconnector
from recorder.capture.status import Condition, Fault, FeedStatus, Findings

log = logging.getLogger(__name__)

_ON_THEIR_WAY = (Condition.DISCONNECTED, Condition.BROKEN_BOOK)  # where such a fault is not failing


class RunningFeed:
    def __init__(
        self, context: FeedContext, root: Path, outages: Outages | None, on_listing: Callable[[], None]
    ) -> None:
        self.context = context
        self.groups: Groups = []
        self.streams: set[Stream] = set()  # under the names that the venue now uses
        self.plan_error = ""
        self.down_since = 0  # when the run before this one ended, until the feed's streams are known
        self.listing = Listing(root, context)
        context.absence = self.listing.absence
        self._outages, self._on_listing = outages, on_listing
        self.findings = Findings(context.feed.journal)
        self._reconnectors: dict[tuple[int, int], Reconnector] = {}
        self._symbol_count, self._matches_nothing = 0, False
        self._arranged: tuple[Groups, int, int] | None = None
        self._logged_silent: set[Stream] = set()
        self._stopping = ""
        if outages:
            context.on_recovery, context.on_loss = outages.end, self._note_loss

    def symbols(self) -> list[str]:
        feed = self.context.feed
        return list(dict.fromkeys([*feed.symbols, *feed.matching(self.listing.symbols)]))

    def assign(self, groups: Groups) -> None:
        feed, was_empty, self.groups = self.context.feed, self._matches_nothing, groups
        self._matches_nothing = bool(feed.patterns and self.listing.symbols and not self.symbols())
        if self._matches_nothing and not was_empty:
            log.error("%s: no listed symbol matches %s", feed.name, ", ".join(feed.patterns))
        self._name_streams()
        for stream in self.streams.difference(self.context.flowing) if self.down_since else ():
            self._note_loss(stream, self.down_since)
        if self.listing.symbols or not self.context.feed.patterns:
            self.down_since = 0
        self.context.changed.notify()

    def stop(self, why: str) -> None:
        self._stopping = why
        self.context.changed.notify()

    def connections(self) -> list[Connection]:
        return [each for kept in self._reconnectors.values() for each in kept.connections if each.is_open]

    def can_backfill(self, stream: Stream) -> bool:
        feed, venue = self.context.feed, self.context.venue
        table = venue.table(stream.channel)
        return (
            feed.backfill
            and table != "tickers"
            and (table != "trades" or venue.rest_url(feed.endpoint) is not None)
            and stream.channel in venue.history_channels(feed.endpoint).values()
        )

    def _note_loss(self, stream: Stream, since: int) -> None:
        if self._outages and self.can_backfill(stream):
            self._outages.begin(stream, since)

    async def run(self) -> None:
        context = self.context
        if context.feed.missing_keys:
            context.stopped, context.error = True, context.feed.missing_keys
            log.error("%s: stopped, because %s; the other feeds go on", context.feed.name, context.error)
        async with trio.open_nursery() as connections, trio.open_nursery() as listing:
            if context.rest.url and (context.feed.patterns or not context.feed.endpoint.private):
                listing.start_soon(self.listing.follow, self._on_listing)
            while not self._stopping:
                self._arrange(connections)
                await context.changed.wait()
            listing.cancel_scope.cancel()
            for reconnector in self._reconnectors.values():
                reconnector.stop(self._stopping)

    def _name_streams(self) -> Groups:
        groups, renamed = self.groups, self.context.renamed
        if renamed:
            named = ((s._replace(symbol=renamed.get(s.symbol, s.symbol)) for s in group) for group in groups)
            groups = [list(dict.fromkeys(group)) for group in named]
        self.streams = {stream for group in groups for stream in group}
        self._symbol_count = len({stream.symbol for stream in self.streams})
        return groups

    def _arrange(self, nursery: trio.Nursery) -> None:
        context = self.context
        if self._arranged == (arranged := (self.groups, context.feed.redundancy, len(context.renamed))):
            return
        self._arranged, groups = arranged, self._name_streams()
        copies = range(context.feed.redundancy)
        wanted = {(copy, at): group for copy in copies for at, group in enumerate(groups) if group}
        for key in [key for key in self._reconnectors if key not in wanted]:
            self._reconnectors.pop(key).stop("it was no longer to be recorded")
        for key, group in wanted.items():
            if key in self._reconnectors:
                self._reconnectors[key].retarget(group)
            else:
                self._reconnectors[key] = Reconnector(context, group, key[0])
                nursery.start_soon(self._reconnectors[key].run)

    def records(self, stream: Stream) -> bool:
        """Also for a row's symbol within a stream that covers many, and for a frame that names no stream."""
        market, _, channel = stream
        if stream in self.streams or not self.streams:
            return stream in self.streams
        if not stream.symbol:
            return market in ("", self.context.feed.endpoint.market)
        return Stream(market, self.context.venue.all_symbols, channel) in self.streams

    def take_findings(self, findings: Findings) -> None:
        channels = {(stream.market, stream.channel) for stream in self.streams}
        faults = [
            msgspec.structs.replace(fault, streams=own)
            for fault in findings.faults
            if (own := list(filter(self.records, fault.streams)))
        ]
        self.findings = Findings(
            findings.journal,
            faults,
            [each for each in findings.undecodable if self.records(each[0])],
            [each for each in findings.unknown_fields if (each.market, each.channel) in channels],
        )
        self.context.suspects = {stream for fault in faults for stream in fault.streams}

    def status(self) -> FeedStatus:
        context, feed, listing, findings = self.context, self.context.feed, self.listing, self.findings
        faults = findings.faults + find_faults(context, self.streams, self._symbol_count, listing)
        self._log_silence(faults)
        missing = self.streams.difference(context.flowing)
        refused = len(missing.intersection(context.refused))
        unlisted = bool(feed.patterns and not listing.symbols)
        error = self.plan_error or listing.error * unlisted
        error = error or f"no listed symbol matches {', '.join(feed.patterns)}" * self._matches_nothing
        error = "; ".join(filter(None, [error, summarise(faults, len(self.streams))]))
        if context.stopped:
            state = "stopped"
        elif error:
            is_down = len(missing) == len(self.streams) and (context.error or refused or not self.streams)
            state = "down" if is_down else "degraded"
        else:
            is_waiting = any(fault.condition in _ON_THEIR_WAY for fault in faults)
            state = "starting" if is_waiting or (unlisted and not self.streams) else "live"
        status = FeedStatus(
            feed.name, feed.exchange, state, len(self.connections()), len(self.streams), len(missing),
            refused, context.frames, context.last_data, context.reconnects, context.resyncs, error, 0, faults,
            sum(count for _, count in findings.undecodable), findings.unknown_fields,
        )  # fmt: skip
        if listing.error and not unlisted:
            status.notes.append(f"the list of instruments cannot be fetched: {listing.error}")
        if self._outages:
            self._add_backfills(status, self._outages)
        return status

    def _add_backfills(self, status: FeedStatus, outages: Outages) -> None:
        if owed := [outage for outage in outages.owed_of(self.streams) if self.can_backfill(outage.stream)]:
            status.backfills_owed = len({outage.stream for outage in owed})
            now = self.context.journal.clock.now()
            status.backfill_age = max(0, now - min(each.end for each in owed)) / 1e9
            since, why = show_time(min(each.start for each in owed)), outages.error and f": {outages.error}"
            status.notes.append(
                f"a backfill is owed for {status.backfills_owed} streams, back to {since}{why}"
            )
        status.notes += [
            f"cannot backfill {what}" for stream, what in outages.given_up if stream in self.streams
        ]

    def _log_silence(self, faults: list[Fault]) -> None:
        """The other conditions begin with an event, and are logged there."""
        silent = [fault for fault in faults if fault.condition is Condition.SILENT]
        for fault in silent:
            if new := [stream for stream in fault.streams if stream not in self._logged_silent]:
                others = f" (and {len(new) - 1} more)" * (len(new) > 1)
                level = logging.WARNING if fault.failing else logging.INFO
                log.log(level, "%s: %s%s is silent: %s", self.context.feed.name, new[0], others, fault.detail)
        self._logged_silent = {stream for fault in silent for stream in fault.streams}
