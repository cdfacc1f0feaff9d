"""`audit --repair`: fetches what is missing, first by REST and then from the daily files."""

from collections import defaultdict
from collections.abc import Callable

from recorder.base.errors import UsageError
from recorder.base.spans import Span, merged
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import DAY, SECOND
from recorder.operate.fetch.daily_files import DailyFiles
from recorder.operate.fetch.past import PastFetcher, past_days
from recorder.read.audit.verdicts import Completeness, Verdict
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint

_MARGIN = 5 * SECOND  # for the difference between the venue's clock and ours
_LONGEST_BY_REST = DAY  # where the venue has files
_FETCHED_TABLES = ("trades", "candles")


class Repair:
    def __init__(self, folder: LocalFolder, endpoint_of: Callable[[str, str], Endpoint]) -> None:
        """`endpoint_of` takes an exchange and a market, and may raise UsageError."""
        self.failures: dict[tuple[str, Stream], list[str]] = defaultdict(list)
        self._folder = folder
        self._endpoint_of = endpoint_of

    def by_rest(self, verdicts: list[Verdict], progress: Callable[[float], None]) -> bool:
        """Returns whether anything was asked for."""
        wanted: dict[tuple[str, Endpoint], list[tuple[Stream, Span]]] = defaultdict(list)
        for exchange, stream, spans, endpoint in self._missing(verdicts):
            venue = venue_of(exchange)
            has_files = DailyFiles(self._folder, venue, endpoint).offers(stream)
            if stream.channel not in venue.history_channels(endpoint).values():
                if not has_files:
                    self.failures[exchange, stream].append("the venue has no history of it to fetch")
                continue
            short = [span for span in spans if not has_files or span.end - span.start <= _LONGEST_BY_REST]
            widened = merged(Span(start - _MARGIN, end + _MARGIN) for start, end in short)
            wanted[exchange, endpoint] += [(stream, span) for span in widened]
        for (exchange, endpoint), own in wanted.items():
            fetcher = PastFetcher(self._folder, venue_of(exchange), endpoint, progress)
            try:
                failures = fetcher.by_rest(own)
            except UsageError as error:  # as when there is no REST address
                failures = [str(error)] * len(own)
            for (stream, _), failure in zip(own, failures, strict=True):
                self.failures[exchange, stream] += filter(None, [failure])
        return any(wanted.values())

    def from_files(self, verdicts: list[Verdict], progress: Callable[[float], None]) -> bool:
        """Returns whether any file was asked for."""
        has_asked = False
        for exchange, stream, spans, endpoint in self._missing(verdicts):
            fetcher = PastFetcher(self._folder, venue_of(exchange), endpoint, progress)
            if not fetcher.files.offers(stream):
                continue
            days = sorted(
                {day for start, end in spans for day in past_days(Span(start, max(end, start + 1)))}
            )
            if not days:
                self.failures[exchange, stream].append(
                    "its daily file will be published once the day is over"
                )
            fetcher.report_missing(stream, fetcher.from_files(stream, days))
            self.failures[exchange, stream] += fetcher.failures
            has_asked = has_asked or bool(days)
        return has_asked

    def why_incomplete(self, exchange: str, table: str, stream: Stream) -> list[str]:
        """Of a stream that the audit still calls incomplete. None is given for what cannot be fetched."""
        if table not in _FETCHED_TABLES:
            return []
        failures = list(dict.fromkeys(self.failures[exchange, stream]))
        return failures or ["what the venue has was fetched, but nothing proves that it fills the gap"]

    def _missing(self, verdicts: list[Verdict]) -> list[tuple[str, Stream, list[Span], Endpoint]]:
        by_stream: dict[tuple[str, Stream], list[Span]] = defaultdict(list)
        for verdict in verdicts:
            if verdict.stretch.status is Completeness.INCOMPLETE and verdict.table in _FETCHED_TABLES:
                by_stream[verdict.exchange, verdict.stream].append(verdict.stretch.span)
        found = []
        for (exchange, stream), spans in by_stream.items():
            try:
                found.append((exchange, stream, merged(spans), self._endpoint_of(exchange, stream.market)))
            except UsageError as error:
                self.failures[exchange, stream] = [str(error)]
        return found
