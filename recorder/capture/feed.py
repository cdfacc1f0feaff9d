"""One running feed: its connections, its list of instruments, and its status."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from recorder.base.streams import Stream
from recorder.base.times import SECOND, show_time
from recorder.capture.connection import Connection
from recorder.capture.context import FeedContext
from recorder.capture.health import best_copies, find_faults, summarise
from recorder.capture.internal_errors import keep_running, report_internal_error
from recorder.capture.listing import InstrumentList
from recorder.capture.outages import Outages
from recorder.capture.plan import Groups, is_polled
from recorder.capture.polling import Polling
from recorder.capture.reconnect import Reconnector
from recorder.capture.status import Condition, Fault, FeedStatus, Findings
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions

log = logging.getLogger(__name__)

_ON_THEIR_WAY = (Condition.DISCONNECTED, Condition.BROKEN_BOOK)  # where such a fault is not failing


class _Place(NamedTuple):
    """Of a connection in the plan."""

    copy: int
    group: int
    is_polled: bool


class RunningFeed:
    def __init__(
        self, context: FeedContext, root: Path, outages: Outages | None, on_listing: Callable[[], None]
    ) -> None:
        self.context = context
        self.groups: Groups = []
        self.streams: set[Stream] = set()  # under the names that the venue now uses
        self.plan_error = ""
        self.down_since = 0  # when the run before this one ended, until the feed's streams are known
        self.listing = InstrumentList(root, context)
        self.findings = Findings(context.feed.journal)
        self._outages = outages
        self._on_listing = on_listing
        self._places: dict[_Place, Reconnector | Polling] = {}
        self._matches_nothing = False
        self._arranged: tuple[Groups, int, int] | None = None  # the groups, copies and new names
        self._logged_quiet: set[Stream] = set()
        self._stopping = ""
        context.absence = self.listing.absence
        if outages:
            context.on_recovery = outages.end
            context.on_loss = self._note_loss

    def symbols(self) -> list[str]:
        feed = self.context.feed
        return list(dict.fromkeys([*feed.symbols, *feed.matching(self.listing.symbols)]))

    def assign(self, groups: Groups) -> None:
        feed = self.context.feed
        self.groups = groups
        matched_nothing = self._matches_nothing
        self._matches_nothing = bool(feed.patterns and self.listing.symbols and not self.symbols())
        if self._matches_nothing and not matched_nothing:
            log.error("%s: no listed symbol matches %s", feed.name, ", ".join(feed.patterns))
        self._name_streams()
        if self.down_since:
            for stream in self.streams.difference(self.context.live_copies):
                self._note_loss(stream, self.down_since)
        if self.listing.symbols or not feed.patterns:
            self.down_since = 0
        self.context.changed.notify()

    def stop(self, why: str) -> None:
        self._stopping = why
        self.context.changed.notify()

    def connections(self) -> list[Connection]:
        reconnectors = (place for place in self._places.values() if isinstance(place, Reconnector))
        return [connection for own in reconnectors for connection in own.connections if connection.is_open]

    def subscriptions(self) -> dict[Stream, Subscription]:
        """Each stream's copy that is nearest to flowing."""
        return best_copies(self._all_subscriptions())

    def _all_subscriptions(self) -> list[Subscriptions]:
        return [own for place in self._places.values() for own in place.subscriptions()]

    def refused(self) -> set[Stream]:
        return {stream for stream, own in self.subscriptions().items() if own.is_refused}

    @property
    def has_subscribed(self) -> bool:
        return self.context.frames > 0 or any(own.was_accepted for own in self.subscriptions().values())

    def can_backfill(self, stream: Stream) -> bool:
        feed = self.context.feed
        venue = self.context.venue
        table = venue.table(stream.channel)
        return (
            feed.backfill
            and table != "tickers"
            and (table != "trades" or venue.rest_url(feed.endpoint) is not None)
            and stream.channel in venue.history_channels(feed.endpoint).values()
        )

    def _note_loss(self, stream: Stream, since: int) -> None:
        try:
            if self._outages and self.can_backfill(stream):
                self._outages.begin(stream, since)
        except Exception as error:  # the gap is recorded all the same
            report_internal_error(self.context.feed.name, error)

    async def run(self) -> None:
        context = self.context
        name = context.feed.name
        if context.feed.missing_keys:
            context.stopped = True
            context.error = context.feed.missing_keys
            log.error("%s: stopped, because %s; the other feeds go on", name, context.error)
        await keep_running(name, self._run_connections, self._note_internal_error)

    def _note_internal_error(self, text: str) -> None:
        self.context.error = text
        self._places = {}
        self._arranged = None

    async def _run_connections(self) -> None:
        context = self.context
        async with trio.open_nursery() as connections, trio.open_nursery() as listing:
            if context.rest.url and (context.feed.patterns or not context.feed.endpoint.private):
                follow = partial(self.listing.follow, self._on_listing, self.refused)
                listing.start_soon(keep_running, context.feed.name, follow, self.listing.note_error)
            while not self._stopping:
                self._arrange(connections)
                await context.changed.wait()
            listing.cancel_scope.cancel()
            for place in self._places.values():
                place.stop(self._stopping)

    def _name_streams(self) -> Groups:
        groups = self.groups
        renamed = self.context.renamed
        if renamed:
            groups = [
                list(dict.fromkeys(own._replace(symbol=renamed.get(own.symbol, own.symbol)) for own in group))
                for group in groups
            ]
        self.streams = {stream for group in groups for stream in group}
        return groups

    def _arrange(self, nursery: trio.Nursery) -> None:
        context = self.context
        arrangement = (self.groups, context.feed.redundancy, len(context.renamed))
        if arrangement == self._arranged:
            return
        self._arranged = arrangement
        wanted: dict[_Place, list[Stream]] = {}
        groups = self._name_streams()
        for copy in range(context.feed.redundancy):
            for at, group in enumerate(groups):
                polled = bool(group) and is_polled(context.venue, group[0])
                if group and not (polled and copy):
                    wanted[_Place(copy, at, polled)] = group
        for place in [place for place in self._places if place not in wanted]:
            self._places.pop(place).stop("it was no longer to be recorded")
        for place, group in wanted.items():
            if place in self._places:
                self._places[place].retarget(group)
                continue
            if place.is_polled and context.venue.polls:
                self._places[place] = Polling(context, context.venue.polls, group)
            else:
                self._places[place] = Reconnector(context, group, place.copy)
            nursery.start_soon(self._places[place].run)

    def records(self, stream: Stream) -> bool:
        """Also for a row's symbol within a stream that covers many, and for a frame that names no stream."""
        if stream in self.streams or not self.streams:
            return stream in self.streams
        if not stream.symbol:
            return stream.market in ("", self.context.feed.endpoint.market)
        return stream._replace(symbol=self.context.venue.all_symbols) in self.streams

    def take_findings(self, findings: Findings) -> None:
        for stream, start, end in findings.skipped_trades:
            if self._outages and stream in self.streams and self.can_backfill(stream):
                self._outages.note_skipped(stream, start, end)
        channels = {(stream.market, stream.channel) for stream in self.streams}
        faults = [
            msgspec.structs.replace(fault, streams=own)
            for fault in findings.faults
            if (own := list(filter(self.records, fault.streams)))
        ]
        self.findings = Findings(
            findings.journal,
            faults,
            [(stream, count) for stream, count in findings.undecodable if self.records(stream)],
            [field for field in findings.unknown_fields if (field.market, field.channel) in channels],
        )
        self.context.samples.suspects = {stream for fault in faults for stream in fault.streams}

    def status(self) -> FeedStatus:
        context = self.context
        connections = self.connections()
        best = self.subscriptions()
        fetch_error = max((own.subscriptions.fetch_error for own in connections), default="")
        faults = self.findings.faults + find_faults(context, self.streams, best, fetch_error)
        faults += _late_streams(connections)
        self._log_quiet_streams(faults)
        missing = self.streams.difference(context.live_copies)
        status = FeedStatus(
            name=context.feed.name,
            exchange=context.feed.exchange,
            state="live",
            connections=len(connections),
            streams=len(self.streams),
            open_gaps=len(missing),
            refused=sum(stream in best and best[stream].is_refused for stream in missing),
            frames=context.frames,
            last_data=context.last_data,
            reconnects=context.reconnects,
            resyncs=context.resyncs,
            error="; ".join(filter(None, [self._plan_problem(), summarise(faults, len(self.streams))])),
            faults=faults,
            undecodable=sum(count for _, count in self.findings.undecodable),
            unknown_fields=self.findings.unknown_fields,
            delay=round(max((own.delay.seconds for own in connections), default=0), 3),
        )
        status.state = self._state(status)
        if self.listing.error and not self._lacks_list():
            status.notes.append(f"the list of instruments cannot be fetched: {self.listing.error}")
        if self._outages:
            self._add_backfills(status, self._outages)
        return status

    def _lacks_list(self) -> bool:
        return bool(self.context.feed.patterns) and not self.listing.symbols

    def _plan_problem(self) -> str:
        if self.plan_error:
            return self.plan_error
        if self._lacks_list():
            return self.listing.error
        if self._matches_nothing:
            return f"no listed symbol matches {', '.join(self.context.feed.patterns)}"
        return ""

    def _state(self, status: FeedStatus) -> str:
        if self.context.stopped:
            return "stopped"
        if status.error:
            is_only_silent = {fault.condition for fault in status.faults} == {Condition.SILENT}
            has_failed = self.context.error or status.refused or not self.streams
            is_down = status.open_gaps == status.streams and has_failed and not is_only_silent
            return "down" if is_down else "degraded"
        is_waiting = any(fault.condition in _ON_THEIR_WAY for fault in status.faults)
        return "starting" if is_waiting or (self._lacks_list() and not self.streams) else "live"

    def _add_backfills(self, status: FeedStatus, outages: Outages) -> None:
        owed = outages.owed_of(self.streams) if self.context.feed.backfill else []
        if owed:
            status.backfills_owed = len({outage.stream for outage in owed})
            now = self.context.journal.clock.now()
            status.backfill_age = max(0, now - min(outage.end for outage in owed)) / SECOND
            since = show_time(min(outage.start for outage in owed))
            why = f": {outages.error}" if outages.error else ""
            status.notes.append(
                f"a backfill is owed for {status.backfills_owed} streams, back to {since}{why}"
            )
        status.notes += [what for stream, what in outages.given_up if stream in self.streams]

    def _log_quiet_streams(self, faults: list[Fault]) -> None:
        """The other conditions begin with an event, and are logged there."""
        quiet = [fault for fault in faults if fault.condition is Condition.SILENT and not fault.failing]
        for fault in quiet:
            if new := [stream for stream in fault.streams if stream not in self._logged_quiet]:
                others = f" (and {len(new) - 1} more)" if len(new) > 1 else ""
                log.info("%s: %s%s is silent: %s", self.context.feed.name, new[0], others, fault.detail)
        self._logged_quiet = {stream for fault in quiet for stream in fault.streams}


def _late_streams(connections: list[Connection]) -> list[Fault]:
    """Those that only late connections have."""
    late = [connection for connection in connections if connection.delay.is_late]
    if not late:
        return []
    streams = {own.stream for connection in late for own in connection.subscriptions.live()}
    for connection in connections:
        if connection not in late:
            streams.difference_update(own.stream for own in connection.subscriptions.live())
    seconds = max(connection.delay.seconds for connection in late)
    detail = f"its frames come {seconds:.0f} s after the venue's time"
    return [Fault(Condition.LATE, detail, sorted(streams))] if streams else []
