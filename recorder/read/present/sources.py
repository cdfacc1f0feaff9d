"""Which of an instrument's streams gives its book or its quote, at each time.

It is the best one that has begun and is not in a gap. That depends on the archive alone, and not on the span
that is asked for, so a narrower query gives the same rows.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, MINUTE, day_start
from recorder.read.order.time_merge import slices
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, overlaps
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex, days_of
from recorder.read.scan.columns import InstrumentName
from recorder.read.select import Selection
from recorder.venues import venue_of


class SourceSpan(NamedTuple):
    """The stream is the source in [start, end). It may have gaps there, where no other could step in."""

    table: str
    stream: Stream
    start: int
    end: int


@dataclass
class Sources:
    """Of one instrument."""

    name: InstrumentName
    spans: list[SourceSpan]
    gaps: Gaps
    first: int  # the times of its first and last rows, on the days that were looked at
    last: int


@dataclass
class _Candidate:
    exchange: str
    table: str
    stream: Stream
    first_rows: list[int] = field(default_factory=list)  # of each day on which it has any
    last: int = 0
    gaps: list[GapSpan] = field(default_factory=list)


_Rank = tuple[int, float]  # the lower, the better
_Ranking = Callable[[ArchiveIndex, _Candidate], _Rank | None]


def book_sources(index: ArchiveIndex, selection: Selection) -> list[Sources]:
    """The fullest book is the best."""
    return _sources(index, selection, ["books"], _book_rank)


def quote_sources(index: ArchiveIndex, selection: Selection) -> list[Sources]:
    """A channel made for the best quote, else the fullest book, else a ticker that has bid and ask."""
    return _sources(index, selection, ["books", "tickers"], _quote_rank)


def _book_rank(index: ArchiveIndex, candidate: _Candidate) -> _Rank:
    return 2, -venue_of(candidate.exchange).book_depth(candidate.stream.channel)


def _quote_rank(index: ArchiveIndex, candidate: _Candidate) -> _Rank | None:
    if candidate.table == "books":
        is_best_level_only = venue_of(candidate.exchange).book_depth(candidate.stream.channel) == 1
        return (0, 0) if is_best_level_only else _book_rank(index, candidate)
    # A market has no quotes just before it opens and after it closes, so both ends are looked at.
    stream = Selection.of(candidate.exchange, [candidate.stream])
    for start in dict.fromkeys(
        (candidate.first_rows[0], candidate.first_rows[-1], candidate.last - MINUTE + 1)
    ):
        rows = load_table(index, "tickers", stream.during(start, start + MINUTE), ["bid", "ask", "last"])
        if min(rows["bid"].null_count, rows["ask"].null_count) < len(rows):
            return (1, 0) if rows["last"].null_count == len(rows) else (3, 0)
    return None


def _sources(index: ArchiveIndex, selection: Selection, tables: list[str], rank: _Ranking) -> list[Sources]:
    found = []
    gaps: dict[str, Gaps] = {}
    for name, candidates in sorted(_candidates(index, selection, tables).items()):
        ranks = [(rank(index, candidate), candidate) for candidate in candidates]
        usable = [(own, candidate.stream, candidate) for own, candidate in ranks if own is not None]
        ranked = [candidate for _, _, candidate in sorted(usable, key=lambda entry: entry[:2])]
        if not ranked:
            continue
        if name.exchange not in gaps:
            gaps[name.exchange] = find_gaps(index, name.exchange, _with_day_before(selection))
        for candidate in ranked:
            candidate.gaps = gaps[name.exchange].of(candidate.stream)
            if len(ranked) > 1 and not venue_of(name.exchange).is_incremental(candidate.stream.channel):
                earlier = [gap for gap in candidate.gaps if gap.end <= selection.start]
                candidate.gaps = [
                    _until_next_row(index, candidate, gap, selection.end)
                    for gap in candidate.gaps
                    if gap not in earlier[:-1]
                ]
        spans = _spans(ranked, selection.start, selection.end)
        first = min(candidate.first_rows[0] for candidate in ranked)
        last = max(candidate.last for candidate in ranked)
        found.append(Sources(name, spans, gaps[name.exchange], first, last))
    return found


def _with_day_before(selection: Selection) -> Selection:
    return selection.during(selection.start - DAY, selection.end)


def _candidates(
    index: ArchiveIndex, selection: Selection, tables: list[str]
) -> dict[InstrumentName, list[_Candidate]]:
    """The streams with rows in the span, or from the day before it on."""
    wider = _with_day_before(selection)
    by_stream: dict[tuple[str, str, Stream], _Candidate] = {}
    for day in sorted({day for journal in index.journals(wider) for day in days_of(journal, wider)}):
        midnight = day_start(day)
        for exchange, extent in index.extents(wider.during(midnight, min(midnight + DAY, wider.end)), tables):
            if extent.first < selection.end:
                key = exchange, extent.table, extent.stream
                candidate = by_stream.setdefault(key, _Candidate(*key))
                candidate.first_rows.append(extent.first)
                candidate.last = extent.last
    by_instrument = defaultdict(list)
    for candidate in by_stream.values():
        stream = candidate.stream
        by_instrument[InstrumentName(candidate.exchange, stream.market, stream.symbol)].append(candidate)
    return by_instrument


def _until_next_row(index: ArchiveIndex, candidate: _Candidate, gap: GapSpan, end: int) -> GapSpan:
    """A gap ends when the venue confirms the stream, but there is nothing to show until its next frame."""
    selection = Selection.of(candidate.exchange, [candidate.stream])
    for start, stop in ((gap.end, min(gap.end + MINUTE, end)), (gap.end + MINUTE, end)):
        if start < stop:
            for piece in slices(index, [candidate.table], selection.during(start, stop), []):
                rows = piece.tables[candidate.exchange, candidate.table]
                return gap._replace(end=int(integers(rows, "ts_recv")[0]))
    return gap._replace(end=FOREVER)


def _spans(ranked: list[_Candidate], start: int, end: int) -> list[SourceSpan]:
    turns = {start}  # the times at which the choice can change
    for candidate in ranked:
        turns.update(candidate.first_rows, _lapses(np.array(candidate.first_rows)).tolist())
        for gap in candidate.gaps:
            turns.update((gap.start + 1, gap.end))
    times = np.array(sorted(turn for turn in turns if start <= turn < end), np.int64)
    has_begun = np.array([_has_begun(candidate, times) for candidate in ranked])
    is_whole = has_begun & ~np.array([overlaps(own.gaps, times, times) for own in ranked])
    spans: list[SourceSpan] = []
    for ts, begun, whole in zip(times.tolist(), has_begun.T, is_whole.T, strict=True):
        if whole.any():
            source = ranked[whole.argmax()]
        elif begun.any() and not spans:
            source = ranked[begun.argmax()]
        else:
            continue  # the source so far stays, and is in a gap
        if spans and (spans[-1].table, spans[-1].stream) == (source.table, source.stream):
            continue
        if spans:
            spans[-1] = spans[-1]._replace(end=ts)
        spans.append(SourceSpan(source.table, source.stream, ts, end))
    return spans


def _lapses(first_rows: Indices) -> Indices:
    """A stream counts until the end of the day after one on which it has rows."""
    return first_rows - first_rows % DAY + 2 * DAY


def _has_begun(candidate: _Candidate, times: Indices) -> Flags:
    first_rows = np.array(candidate.first_rows)
    latest_day = np.searchsorted(first_rows, times, "right") - 1
    has_begun: Flags = (latest_day >= 0) & (times < _lapses(first_rows)[latest_day])
    return has_begun
