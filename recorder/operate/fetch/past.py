"""Fetches a span of a stream: whole past days from the venue's files, and the rest by REST."""

import time
from collections.abc import Callable
from typing import NamedTuple

import trio

from recorder.base.errors import RecorderError
from recorder.base.spans import Span, merged, without
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_of, day_start
from recorder.capture.history import fetch_history
from recorder.operate.fetch.daily_files import DailyFiles
from recorder.operate.fetch.download import NotPublished
from recorder.venues.protocol import Endpoint, Venue

_PUBLISHED_WITHIN = 3 * DAY  # a younger day whose file is missing is fetched by REST
_MOST_FAILURES = 3  # of one stream's files in a row, other than missing ones


class Wanted(NamedTuple):
    """One channel of a symbol. REST may have it only under another name, as aggregates."""

    in_files: Stream | None
    by_rest: Stream | None


class PastFetcher:
    """What fails goes into `failures`, and does not stop the rest."""

    def __init__(
        self, folder: LocalFolder, venue: Venue, endpoint: Endpoint, progress: Callable[[float], None]
    ) -> None:
        """`progress` is told the days of one stream that are done."""
        self.failures: list[str] = []
        self.files = DailyFiles(folder, venue, endpoint)
        self._folder = folder
        self._venue = venue
        self._endpoint = endpoint
        self._progress = progress

    def backfill(self, channels: list[Wanted], span: Span) -> None:
        rest = [(wanted, part) for wanted in channels for part in self._whole_days(wanted, span)]
        fetched = iter(self.by_rest([(wanted.by_rest, part) for wanted, part in rest if wanted.by_rest]))
        for wanted, part in rest:
            failure = next(fetched) if wanted.by_rest else _no_rest(wanted, part)
            if failure and not self._is_made_up_by_files(wanted.in_files, part):
                self.failures.append(failure)

    def _whole_days(self, wanted: Wanted, span: Span) -> list[Span]:
        """Fetch them from the files, and return what is left for REST."""
        stream = wanted.in_files
        if stream is None or not self.files.offers(stream):
            return [span]
        days = [day for day in past_days(span) if not without(_span_of(day), [span])]
        missing = self.from_files(stream, days)
        recent = [day for day in missing if day_start(day) > time.time_ns() - _PUBLISHED_WITHIN]
        self.report_missing(stream, [day for day in missing if day not in recent])
        return without(span, merged(_span_of(day) for day in days if day not in recent))

    def _is_made_up_by_files(self, stream: Stream | None, part: Span) -> bool:
        """The files have what REST no longer does, once their days are over."""
        if stream is None or not self.files.offers(stream):
            return False
        failures = len(self.failures)
        missing = self.from_files(stream, past_days(part))
        self.report_missing(stream, missing)
        return len(self.failures) == failures and part.end <= _today()

    def by_rest(self, wanted: list[tuple[Stream, Span]]) -> list[str | None]:
        """Returns what went wrong with each. They share one budget of requests."""

        def progress(span: Span) -> None:
            self._progress((span.end - span.start) / DAY)

        if not wanted:
            return []
        return trio.run(fetch_history, self._folder.root, self._venue, self._endpoint, wanted, progress)

    def from_files(self, stream: Stream, days: list[str]) -> list[str]:
        """Returns the days for which the venue has no file."""
        missing = []
        failed_in_a_row = 0
        for day in days:
            done = 0.0

            def advance(share: float) -> None:
                nonlocal done
                self._progress(share - done)
                done = share

            try:
                if not self.files.has(stream, day):
                    self.files.fetch(stream, day, advance)
                failed_in_a_row = 0
            except NotPublished:
                missing.append(day)
            except RecorderError as error:
                self.failures.append(str(error))
                failed_in_a_row += 1
                if failed_in_a_row == _MOST_FAILURES and day != days[-1]:
                    self.failures.append(f"the days of {stream} after {day} were not tried")
                    break
            advance(1)
        return missing

    def report_missing(self, stream: Stream, days: list[str]) -> None:
        for start, end in merged(map(_span_of, days)):
            which = day_of(start) if end - start == DAY else f"{day_of(start)} to {day_of(end - 1)}"
            self.failures.append(f"{self._venue.title} has published no file of {stream} for {which}")


def past_days(span: Span) -> list[str]:
    """Those that the span touches, and that are over."""
    return [day_of(ts) for ts in range(span.start - span.start % DAY, min(span.end, _today()), DAY)]


def _today() -> int:
    now = time.time_ns()
    return now - now % DAY


def _span_of(day: str) -> Span:
    return Span(day_start(day), day_start(day) + DAY)


def _no_rest(wanted: Wanted, span: Span) -> str:
    return (
        f"{wanted.in_files} of {day_of(span.end - 1)} comes only in a daily file, and there is none to fetch"
    )
