"""The streams of one day: a search, with each one's coverage and the audit's verdict."""

import time
from typing import NamedTuple

from recorder.base.streams import fold_symbol
from recorder.base.times import DAY, MINUTE, day_of, day_start
from recorder.operate.site.audits import AuditKey, Auditor, Summary
from recorder.operate.site.calendar import day_coverage
from recorder.operate.site.days import recorded_days
from recorder.operate.site.query import Query
from recorder.read.present.coverage import StreamCoverage
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection

PARAMETERS = ("q", "day", "exchange", "market", "kind", "page")
_A_PAGE = 50
_PATIENCE = 0.7  # seconds in all, after which the page comes without the audits that are left


class StreamRow(NamedTuple):
    coverage: StreamCoverage
    audit: Summary | None  # None while it is being worked out


def streams_page(index: ArchiveIndex, auditor: Auditor, query: Query) -> dict[str, object]:
    deadline = time.monotonic() + _PATIENCE
    selection = query.selection()
    days = recorded_days(index, selection) or [day_of(time.time_ns())]
    asked = query.time("day")
    day = days[-1] if asked is None else day_of(asked)
    words = [fold_symbol(word).strip("*") for word in query.values.get("q", "").split()]
    found = []
    versions: dict[str, object] = {}
    for journal in index.journals(selection):
        own_days = journal.days()
        if own_days and own_days[0] <= day <= own_days[-1]:
            streams = day_coverage(index, selection.only(journal.name), day, is_last=day == own_days[-1])
            found += [stream for stream in streams if _has_words(stream, words)]
            # Trades that are fetched later land in the last day, and can complete an earlier one.
            versions[journal.name] = day, journal.version(day), journal.version(own_days[-1])
    found.sort(key=lambda stream: (stream.share, stream.stream.symbol, stream.exchange, stream.stream))
    number = query.page_number()
    shown = found[(number - 1) * _A_PAGE : number * _A_PAGE]
    keys = [
        AuditKey(own.exchange, own.stream, own.start, _settled_end(own), versions[own.exchange])
        for own in shown
    ]
    audits = auditor.summaries(keys, max(0.05, deadline - time.monotonic()))
    return {
        "day": day,
        "day_start": day_start(day),
        "day_end": day_start(day) + DAY,
        "day_before": day_of(day_start(day) - DAY) if day > days[0] else None,
        "day_after": day_of(day_start(day) + DAY) if day < days[-1] else None,
        "rows": list(map(StreamRow, shown, audits)),
        "count": len(found),
        "page": number,
        "has_more": len(found) > number * _A_PAGE,
        "is_auditing": None in audits,
        "exchanges": index.exchanges(Selection()),
    }


def _has_words(coverage: StreamCoverage, words: list[str]) -> bool:
    text = " ".join(map(fold_symbol, (coverage.exchange, *coverage.stream)))
    return all(word in text for word in words)


def _settled_end(coverage: StreamCoverage) -> int:
    """Beside a running daemon the end moves with every request, and no audit would ever be the one wanted."""
    is_growing = time.time_ns() - coverage.end < MINUTE
    whole_minute = coverage.end - coverage.end % MINUTE
    return whole_minute if is_growing and whole_minute > coverage.start else coverage.end
