"""Audits the streams that a page shows, on a thread of its own, since a busy day takes seconds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from recorder.base.streams import Stream
from recorder.operate.site.background import BackgroundWork, Failed
from recorder.read.audit.streams import audit
from recorder.read.audit.verdicts import AuditedStretch, Completeness
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, StreamFilter

_WORST_FIRST = (Completeness.INCOMPLETE, Completeness.UNPROVEN, Completeness.COMPLETE)


class AuditKey(NamedTuple):
    exchange: str
    stream: Stream
    start: int
    end: int
    version: object  # changes when the answer may


class Summary(NamedTuple):
    status: str
    detail: str


class Auditor:
    def __init__(self, index: ArchiveIndex) -> None:
        self._index = index
        self.work = BackgroundWork("audit", self._audit)

    def summaries(self, keys: list[AuditKey], patience: float) -> list[Summary | None]:
        """None for what is not ready in time."""
        answers = self.work.answers(keys, patience)
        return [Summary("failed", own.cause) if isinstance(own, Failed) else own for own in answers]

    def _audit(self, waiting: list[AuditKey]) -> dict[AuditKey, Summary]:
        """Those of the first one's exchange and day, in one pass."""
        first = waiting[0]
        keys = [key for key in waiting if key.exchange == first.exchange and key.version == first.version]
        markets = frozenset(key.stream.market for key in keys)
        streams = StreamFilter(markets, tuple({key.stream.symbol for key in keys}))
        span = min(key.start for key in keys), max(key.end for key in keys)
        stretches: dict[Stream, list[AuditedStretch]] = defaultdict(list)
        for verdict in audit(self._index, Selection((keys[0].exchange,), streams, *span)):
            stretches[verdict.stream].append(verdict.stretch)
        return {
            key: _summary(
                own for own in stretches[key.stream] if own.end > key.start and own.start < key.end - 1
            )
            for key in keys
        }


def _summary(stretches: Iterable[AuditedStretch]) -> Summary:
    """Of the worst kind of stretch, the longest."""
    stretches = list(stretches)
    whole = sum(stretch.end - stretch.start for stretch in stretches)
    for status in _WORST_FIRST:
        own = [stretch for stretch in stretches if stretch.status is status]
        length = sum(stretch.end - stretch.start for stretch in own)
        if not own:
            continue
        longest = max(own, key=lambda stretch: stretch.end - stretch.start)
        if status is Completeness.UNPROVEN and length < whole:
            proven = next(stretch for stretch in stretches if stretch.status is Completeness.COMPLETE)
            share = min(1 - length / whole, 0.999)
            return Summary(
                "partly proven",
                f"{share:.1%} complete by {', '.join(proven.accounts)}; else {longest.detail}",
            )
        return Summary(str(status), longest.detail or f"by {', '.join(longest.accounts)}")
    return Summary(str(Completeness.UNPROVEN), "it has too little to judge")
