"""One symbol's streams: what the daemon says of them, and what the archive holds of them today."""

import time
from collections.abc import Sequence
from operator import attrgetter

import msgspec

from recorder.base.errors import UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.base.times import FOREVER, day_of
from recorder.journal.segments import exchange_of
from recorder.operate.daemon.status import Status
from recorder.read.scan.archive_index import ArchiveIndex, selected_extents
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.scan.unmatched import unmatched_words
from recorder.read.select import Selection, stream_tables


class StreamStatus(msgspec.Struct):
    exchange: str
    market: str
    symbol: str
    channel: str
    state: str = "live"  # or the daemon's condition, or the reason of its open gap
    detail: str = ""
    last_row: int = 0
    rows: int = 0  # since UTC midnight


class SymbolStatus:
    """It keeps what it has read of the journal, so that a second look is quick."""

    def __init__(self, folder: LocalFolder, symbol: str) -> None:
        self._index = ArchiveIndex(folder)
        self._selection = Selection.parse(symbol=symbol)

    def streams(self, daemons: Sequence[Status]) -> list[StreamStatus]:
        selection = self._selection
        recorded = {feed.exchange for daemon in daemons for feed in daemon.feeds}
        found: dict[tuple[str, Stream], StreamStatus] = {}

        def status_of(exchange: str, stream: Stream) -> StreamStatus:
            state = "live" if exchange in recorded else Reason.NOT_RUNNING
            return found.setdefault((exchange, stream), StreamStatus(exchange, *stream, state))

        for journal in self._index.journals(selection, stream_tables()):
            exchange = exchange_of(journal.name)
            last_rows = self._last_rows_before(journal)
            for stream in _subscribed(self._index, journal):
                if selection.matches(exchange, stream):
                    status_of(exchange, stream).last_row = last_rows.get(stream, 0)
            for day in journal.days()[-1:]:
                contents = self._index.contents(journal, day, FOREVER)
                for extent in selected_extents(contents, stream_tables(), selection):
                    status = status_of(exchange, extent.stream)
                    status.last_row = max(status.last_row, extent.last)
                    if day == day_of(time.time_ns()):
                        status.rows += extent.rows
                for gap in contents.open_gaps:
                    if selection.matches(exchange, gap.stream):
                        status = status_of(exchange, gap.stream)
                        status.state = gap.reason
                        status.detail = gap.detail
        for feed in (feed for daemon in daemons for feed in daemon.feeds):
            for fault in feed.faults:
                for stream in fault.streams:
                    if selection.matches(feed.exchange, stream):
                        status = status_of(feed.exchange, stream)
                        status.state = fault.condition
                        status.detail = fault.detail
        if not found:
            unmatched = unmatched_words(self._index, stream_tables(), selection)
            raise UsageError(
                unmatched or "that symbol is no longer recorded; `recorder ls` shows when it was"
            )
        return [found[key] for key in sorted(found)]

    def _last_rows_before(self, journal: JournalIndex) -> dict[Stream, int]:
        """The time of each stream's last row on the day before the journal's last."""
        for day in journal.days()[-2:-1]:
            contents = self._index.contents(journal, day, FOREVER, self._selection.filter)
            extents = selected_extents(contents, stream_tables(), self._selection)
            return {extent.stream: extent.last for extent in sorted(extents, key=attrgetter("last"))}
        return {}


def _subscribed(index: ArchiveIndex, journal: JournalIndex) -> list[Stream]:
    """Also those that have had no row yet."""
    state, _ = index.retrying(journal.newest_state)
    return [state.streams[stream] for stream, coverage in state.coverage.items() if coverage.live]
