"""Audits the streams that a page shows, on a thread of its own, since a busy day takes seconds."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from recorder.base.errors import describe
from recorder.base.streams import Stream
from recorder.read.audit.streams import audit
from recorder.read.audit.verdicts import Status, Stretch
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, StreamFilter

log = logging.getLogger(__name__)

_MOST_KEPT = 100_000
_WORST_FIRST = (Status.INCOMPLETE, Status.UNPROVEN, Status.COMPLETE)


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
    """A new request takes the place of those that still wait, so that no queue can grow."""

    def __init__(self, index: ArchiveIndex) -> None:
        self._index = index
        self._done: dict[AuditKey, Summary] = {}
        self._wanted: list[AuditKey] = []
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name="audit", daemon=True).start()

    def summaries(self, keys: list[AuditKey], patience: float) -> list[Summary | None]:
        """None for what is not ready in time."""
        with self._changed:
            self._wanted = [key for key in keys if key not in self._done]
            self._changed.notify_all()
            self._changed.wait_for(lambda: all(key in self._done for key in keys), patience)
            return list(map(self._done.get, keys))

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: any(key not in self._done for key in self._wanted))
                waiting = [key for key in self._wanted if key not in self._done]
            together = [
                key
                for key in waiting
                if (key.exchange, key.version) == (waiting[0].exchange, waiting[0].version)
            ]
            try:
                found = self._audit(together)
            except Exception as error:  # whatever it is, the thread must live, and the page must say it
                log.warning("an audit failed: %s", describe(error))
                found = dict.fromkeys(together, Summary("failed", describe(error)))
            with self._changed:
                if len(self._done) > _MOST_KEPT:
                    self._done.clear()
                self._done |= found
                self._changed.notify_all()

    def _audit(self, keys: list[AuditKey]) -> dict[AuditKey, Summary]:
        markets = frozenset(key.stream.market for key in keys)
        streams = StreamFilter(markets, tuple({key.stream.symbol for key in keys}))
        span = min(key.start for key in keys), max(key.end for key in keys)
        stretches: dict[Stream, list[Stretch]] = defaultdict(list)
        for verdict in audit(self._index, Selection((keys[0].exchange,), streams, *span)):
            stretches[verdict.stream].append(verdict.stretch)
        return {
            key: _summary(
                own for own in stretches[key.stream] if own.end > key.start and own.start < key.end - 1
            )
            for key in keys
        }


def _summary(stretches: Iterable[Stretch]) -> Summary:
    """Of the worst kind of stretch, the longest."""
    stretches = list(stretches)
    whole = sum(stretch.end - stretch.start for stretch in stretches)
    for status in _WORST_FIRST:
        own = [stretch for stretch in stretches if stretch.status is status]
        length = sum(stretch.end - stretch.start for stretch in own)
        if not own:
            continue
        longest = max(own, key=lambda stretch: stretch.end - stretch.start)
        if status is Status.UNPROVEN and length < whole:
            proven = next(stretch for stretch in stretches if stretch.status is Status.COMPLETE)
            share = min(1 - length / whole, 0.999)
            return Summary(
                "partly proven",
                f"{share:.1%} complete by {', '.join(proven.accounts)}; else {longest.detail}",
            )
        return Summary(str(status), longest.detail or f"by {', '.join(longest.accounts)}")
    return Summary(str(Status.UNPROVEN), "it has too little to judge")
