"""Goes on reading in time order while a daemon writes."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from recorder.base.times import SECOND
from recorder.journal.segments import exchange_of
from recorder.read.order.time_merge import Slice, by_time, slices
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import decoder_of

POLL_SECONDS = 0.2  # between looks at a running daemon's journal
WRITE_DELAY = SECOND  # within this time, a healthy daemon has written what it received


def followed_slices(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> Iterator[Slice]:
    """Each journal has its own cursor, so that one whose disk lags comes late and not never."""
    cursors: dict[str, int] = {}
    while True:
        written = time.time_ns() - WRITE_DELAY
        settled = {}
        horizon = min(written, selection.end)
        for journal in index.journals(selection, tables):
            for day in journal.days()[-1:]:
                contents = index.contents(journal, day, selection.end)
                settled[journal.name] = contents.settled + 1
                if written - 10 * WRITE_DELAY < contents.settled < contents.through:
                    horizon = min(horizon, contents.settled + 1)  # a book frame waits for an earlier one
        ends = {journal: max(min(end, horizon), selection.start) for journal, end in settled.items()}
        spans = {
            j: (cursors.get(j, selection.start), end) for j, end in ends.items() if end > cursors.get(j, 0)
        }
        yield from _read_spans(index, tables, selection, spans)
        cursors |= {journal: end for journal, (_, end) in spans.items()}
        if horizon == selection.end:
            return
        time.sleep(POLL_SECONDS)


def _read_spans(
    index: ArchiveIndex, tables: Sequence[str], selection: Selection, spans: dict[str, tuple[int, int]]
) -> Iterator[Slice]:
    if not spans:
        return
    starts, ends = zip(*spans.values(), strict=True)
    exchanges = tuple(e for e in selection.exchanges if e in map(exchange_of, spans))
    for piece in slices(
        index, tables, replace(selection, exchanges=exchanges).during(min(starts), max(ends))
    ):
        due = {}
        for (exchange, name), table in piece.tables.items():
            span = spans.get(decoder_of(exchange).tables[name].journal(exchange), (0, 0))
            start, stop = np.searchsorted(by_time(table)[0], span).tolist()
            if start < stop:
                due[exchange, name] = table.slice(start, stop - start)
        if due:
            yield Slice(piece.end, due)
