"""For how much of an export's time its books show a best level that the venue does not vouch for."""

import numpy as np

from recorder.read.present.book_reach import is_fetched
from recorder.read.present.book_samples import span_steps
from recorder.read.present.sources import Sources, book_sources
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import venue_of


def reach_warnings(index: ArchiveIndex, selection: Selection, depth: int) -> list[str]:
    """One for each book of which any of the best `depth` levels lay beyond its snapshot's reach."""
    warnings = []
    levels = "a best price" if depth == 1 else f"some of the best {depth} levels"
    for exchange in index.exchanges(selection):
        if not venue_of(exchange).chain_rule.fetches_snapshot:
            continue
        for sources in book_sources(index, selection.only(exchange)):
            if share := _unvouched_share(index, sources, depth):
                warnings.append(
                    f"{sources.name}: for {100 * share:.3g}% of the time, {levels} lay beyond the reach "
                    "of the book's snapshot, where the venue may have had better levels that it never sent"
                )
    return warnings


def _unvouched_share(index: ArchiveIndex, sources: Sources, depth: int) -> float:
    if not sources.spans:
        return 0
    unvouched = 0
    for span in sources.spans:
        if not is_fetched(sources.name.exchange, span.stream):
            continue
        since = span.start
        was_unvouched = False
        for steps in span_steps(index, sources, span, depth, (), mark_stop=True):
            times = np.concatenate(([since], steps.ts))
            states = np.concatenate(([was_unvouched], steps.is_known & steps.is_unvouched().any(axis=(1, 2))))
            unvouched += int(np.diff(times)[states[:-1]].sum())
            since = int(times[-1])
            was_unvouched = bool(states[-1])
        if was_unvouched:
            unvouched += max(1, min(span.end, sources.gaps.through) - since)
    end = min(sources.spans[-1].end, sources.gaps.through)
    return min(1, unvouched / max(1, end - sources.spans[0].start))
