"""The share of each market's stream time that each day has without a gap."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from recorder.base.times import DAY, day_of, day_start
from recorder.journal.segments import list_segments
from recorder.operate.site.background import BackgroundWork, Failed
from recorder.operate.site.days import recorded_days, watched_streams
from recorder.read.present.coverage import StreamCoverage
from recorder.read.present.gaps import find_gaps
from recorder.read.report.timeline import covered_share
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, stream_tables

DAYS_A_PAGE = 63
_PATIENCE = 0.5  # seconds that one request waits for days that are not counted yet


class MarketDay(NamedTuple):
    share: float  # of the time from `start` to `end`
    start: int
    end: int

    @property
    def is_whole_day(self) -> bool:
        return self.end - self.start == DAY


class CalendarRow(NamedTuple):
    exchange: str
    market: str
    share: float  # over the days shown
    by_day: dict[str, MarketDay]


class CalendarPage(NamedTuple):
    days: list[str]
    rows: list[CalendarRow]  # the worst first
    uncounted: set[str]  # the days that a later request will have
    failures: list[str]
    has_earlier: bool


class _DayKey(NamedTuple):
    exchange: str
    day: str
    is_last: bool
    version: object  # changes when the day does


class Calendar:
    """While a day that has changed is counted again, it is shown as it was."""

    def __init__(self, index: ArchiveIndex) -> None:
        self._index = index
        self.work = BackgroundWork("calendar", self._count)
        self._latest: dict[tuple[str, str], dict[str, MarketDay]] = {}  # by exchange and day, then by market

    def page(self, number: int) -> CalendarPage:
        recorded = recorded_days(self._index, Selection())
        if not recorded:
            return CalendarPage([], [], set(), [], False)
        every_day = range(day_start(recorded[-1]), day_start(recorded[0]) - 1, -DAY)
        days = list(map(day_of, every_day[(number - 1) * DAYS_A_PAGE : number * DAYS_A_PAGE]))
        keys = self._keys(days)
        uncounted = set()
        failures = []
        by_market: dict[tuple[str, str], dict[str, MarketDay]] = defaultdict(dict)
        for key, answer in zip(keys, self.work.answers(keys, _PATIENCE), strict=True):
            if isinstance(answer, Failed):
                failures.append(f"{key.exchange} {key.day} cannot be counted: {answer.cause}")
                continue
            if answer is not None:
                self._latest[key.exchange, key.day] = answer
            elif (key.exchange, key.day) not in self._latest:
                uncounted.add(key.day)
                continue
            for market, counted in self._latest[key.exchange, key.day].items():
                by_market[key.exchange, market][key.day] = counted
        rows = [CalendarRow(*name, _mean_share(own.values()), own) for name, own in by_market.items()]
        rows.sort(key=lambda row: (row.share, row.exchange, row.market))
        return CalendarPage(days[::-1], rows, uncounted, failures, len(every_day) > number * DAYS_A_PAGE)

    def _keys(self, days: list[str]) -> list[_DayKey]:
        """For each exchange, the days from its first to its last."""
        keys = []
        for journal in self._index.journals(Selection()):
            own_days = journal.days()
            if not own_days:
                continue
            # Trades that are fetched later land in a later day, and can fill an earlier one's gaps.
            segments = list_segments(self._index.folder, journal.name, own_days[-1])
            repairs = tuple(segment.name for segment in segments if segment.source.startswith("backfill"))
            for day in days:
                if own_days[0] <= day <= own_days[-1]:
                    version = journal.version(day), journal.version(day_of(day_start(day) + DAY)), repairs
                    keys.append(_DayKey(journal.name, day, day == own_days[-1], version))
        return sorted(keys, key=lambda key: key.day, reverse=True)

    def _count(self, waiting: list[_DayKey]) -> dict[_DayKey, dict[str, MarketDay]]:
        key = waiting[0]
        by_market: dict[str, list[StreamCoverage]] = defaultdict(list)
        for coverage in day_coverage(self._index, Selection((key.exchange,)), key.day, key.is_last):
            by_market[coverage.stream.market].append(coverage)
        return {key: {market: _market_day(streams) for market, streams in by_market.items()}}


def _market_day(streams: list[StreamCoverage]) -> MarketDay:
    start = min(stream.start for stream in streams)
    end = max(stream.end for stream in streams)
    return MarketDay(covered_share(streams), start, end)


def _mean_share(days: Collection[MarketDay]) -> float:
    lost = sum((1 - day.share) * (day.end - day.start) for day in days)
    return 1 - lost / sum(day.end - day.start for day in days)


def day_coverage(index: ArchiveIndex, selection: Selection, day: str, is_last: bool) -> list[StreamCoverage]:
    """Of one exchange."""
    (exchange,) = selection.exchanges
    selection = selection.during(day_start(day), day_start(day) + DAY)
    extents = [extent for _, extent in index.extents(selection, stream_tables())]
    return watched_streams(find_gaps(index, exchange, selection), selection, extents, is_archives_end=is_last)
