"""The gaps that overlap a span of time. The `gaps` table alone will not do: a row is stamped at its end.

A gap's row stays for good, but nothing is missing in it where a history file covers it, or where trades that
were fetched afterwards are proven to fill it.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags, Indices
from recorder.base.spans import Span, merged, overlaps_any, within, without
from recorder.base.streams import FORGOTTEN, HARMLESS, Reason, Stream
from recorder.base.times import DAY, FOREVER, day_of
from recorder.read.present.stops import recorded_after, recorded_streams
from recorder.read.proof.evidence import CLOCK_ERROR, Evidence, gather_evidence
from recorder.read.scan.archive_index import ArchiveIndex, matching_parts
from recorder.read.scan.journal_index import DayContents, JournalIndex
from recorder.read.scan.lasting_gaps import HINDSIGHT
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.schema import GAP_TABLES

_LOOK_BACK_DAYS = 7  # for a sign that a quiet stream was being recorded before the span
_NOT_HELD = "neither recorded nor in a history file"


class GapSpan(NamedTuple):
    start: int
    end: int  # FOREVER while it lasts
    reason: str
    detail: str

    @property
    def is_final_stop(self) -> bool:
        return self.end == FOREVER and self.reason == Reason.NOT_RUNNING


class Gaps:
    """Of one exchange, for the streams and the span of a selection."""

    def __init__(self, index: ArchiveIndex, exchange: str, selection: Selection) -> None:
        self.exchange = exchange
        self.by_stream: dict[Stream, list[GapSpan]] = {}  # as recorded, with the notes
        self.through = 0  # nothing is known of later times
        self.history: dict[Stream, list[Span]] = {}  # the time that history files cover, merged
        self.first_recorded: dict[Stream, int] = {}  # each stream's first row on the span's days
        self.under_older_rules: list[Span] = []  # the days that an earlier release rolled
        self._index = index
        self._venue = venue_of(exchange)
        self._selection = selection.only(exchange)
        self._journal = next((j for j in index.journals(self._selection) if j.name == exchange), None)
        self._earlier_streams: dict[str, set[Stream]] = {}  # by day
        # By carrier, the time of its first row on each of the span's days.
        self._first_rows: dict[Stream, list[int]] = defaultdict(list)
        self._last_day_read = ""
        if self._journal:
            self._read(self._journal)

    def of(self, stream: Stream) -> list[GapSpan]:
        """Those in which something of the stream may be missing, from `first_known` on."""
        gaps = self.unfilled_by_files(stream)
        if gaps and self._venue.table(stream.channel) == "trades":
            return [gap for gap in gaps if (stream, gap) not in self._proven_filled]
        return gaps

    def ends_recording(self, stream: Stream, gap: GapSpan) -> bool:
        """Whether the gap is the stop after which the stream was never recorded again."""
        return gap.is_final_stop and not self.resumes_later(stream)

    def resumes_later(self, stream: Stream) -> bool:
        """Whether a stop that outlasts the span's days ends on a later one, and so is no final stop."""
        return self._venue.carrier(stream) in self._resumed

    @cached_property
    def _resumed(self) -> set[Stream]:
        stopped = [
            stream for stream, gaps in self.by_stream.items() if any(gap.is_final_stop for gap in gaps)
        ]
        if not (stopped and self._journal):
            return set()
        return recorded_after(self._index, self._journal, stopped, self._last_day_read)

    def with_notes(self, stream: Stream) -> list[GapSpan]:
        return self.by_stream.get(self._venue.carrier(stream), [])

    def streams(self) -> set[Stream]:
        """The selected ones that have a row, a gap or history on the span's days."""
        known = {*self.first_recorded, *self.by_stream, *self.history}
        return {
            stream for stream in known if stream.symbol and self._selection.matches(self.exchange, stream)
        }

    def first_known(self, stream: Stream) -> int:
        """When the archive begins to have the stream. Any time before the span may be given as 0."""
        spans = self.vouched_by_files(stream)
        return min(self._recording_began(stream), spans[0].start if spans else FOREVER)

    def vouched_by_files(self, stream: Stream) -> list[Span]:
        """A book from a file has a chain, and so gaps, of its own."""
        is_book = self._venue.table(stream.channel) == "books"
        return [] if is_book else self.history.get(stream, [])

    def unfilled_by_files(self, stream: Stream) -> list[GapSpan]:
        gaps = [gap for gap in self.with_notes(stream) if gap.reason not in HARMLESS]
        spans = self.vouched_by_files(stream)
        if not spans:
            return gaps
        began = self._recording_began(stream)
        if began > spans[0].start:
            gaps.insert(0, GapSpan(spans[0].start, began, Reason.NOT_RUNNING, _NOT_HELD))
        return _less(gaps, spans)

    def of_trades(self, market: str, symbol: str) -> list[GapSpan]:
        """When trades of a symbol may be missing, counting all its trade channels and all time."""
        streams = self._trade_streams.get((market, symbol), [])
        gaps: list[GapSpan] = []
        unrecorded = [Span(0, FOREVER)]  # by every one of the channels
        files: list[Span] = []
        for stream in streams:
            absent = [Span(0, self.first_known(stream))]
            for gap in self.of(stream):
                if gap.reason == Reason.NOT_RUNNING:
                    absent.append(Span(gap.start, gap.end))
                else:
                    gaps.append(gap)
            files += self.vouched_by_files(stream)
            unrecorded = [part for span in merged(absent) for part in within(span, unrecorded)]
        for stream in (Stream("", "", ""), Stream(market, "", "")):
            gaps += self.of(stream)
        unrecorded.append(Span(self.through, FOREVER))
        gaps += [GapSpan(*span, Reason.NOT_RUNNING, "") for span in unrecorded]
        return _less(gaps, merged(files))

    @cached_property
    def _trade_streams(self) -> dict[tuple[str, str], list[Stream]]:
        found = defaultdict(list)
        for stream in sorted(self.streams()):
            if self._venue.table(stream.channel) == "trades":
                found[stream.market, stream.symbol].append(stream)
        return found

    def _read(self, journal: JournalIndex) -> None:
        selection = self._selection
        until = min(selection.end + HINDSIGHT, FOREVER)
        first_day = day_of(selection.start)
        last_day = day_of(until)
        days = [day for day in journal.days() if day <= last_day]
        found: list[tuple[Stream, GapSpan]] = []
        for day in [day for day in days if day >= first_day] or days[-1:]:
            contents = journal.contents(day, until, selection.filter)
            self._note_streams(contents, is_before_span=day < first_day)
            for part, where in matching_parts(contents, ["gaps"], selection.during(selection.start, FOREVER)):
                for chunk in part.chunks(where, None):
                    found += _rows(chunk.read())
            if contents.has_older_rules:
                midnight = contents.through - contents.through % DAY
                self.under_older_rules.append(Span(midnight, midnight + DAY))
            if day == days[-1]:
                self.through = contents.through
                self._last_day_read = day
                for gap in contents.open_gaps:
                    if selection.may_concern(self.exchange, gap.stream):
                        found.append((gap.stream, GapSpan(gap.start, FOREVER, gap.reason, gap.detail)))
        for stream, span in sorted(found):
            self.by_stream.setdefault(stream, []).append(span)
        for stream, spans in list(self.by_stream.items()):
            lasting = (self._until_recorded_again(stream, span) for span in spans)
            self.by_stream[stream] = [span for span in lasting if span.start < selection.end]
            if not self.by_stream[stream]:
                del self.by_stream[stream]
        self.history = {stream: merged(spans) for stream, spans in self.history.items()}

    def _until_recorded_again(self, stream: Stream, gap: GapSpan) -> GapSpan:
        """The roll ends the gap of a stream that it forgets, but the stream is still not recorded."""
        if not gap.detail.endswith(FORGOTTEN):
            return gap
        signs = [*self._first_rows[stream], *(other.start for other in self.by_stream[stream])]
        return gap._replace(end=min((ts for ts in signs if ts >= gap.end), default=FOREVER))

    def _note_streams(self, contents: DayContents, *, is_before_span: bool) -> None:
        for span in contents.history_spans:
            if self._selection.matches(self.exchange, span.stream):
                self.history.setdefault(span.stream, []).append(Span(span.start, span.end))
        if is_before_span:
            return
        for table, stream, _, first, _ in contents.recorded_extents:
            if table not in (*GAP_TABLES, INSTRUMENTS) and self._selection.matches(self.exchange, stream):
                self.first_recorded[stream] = min(first, self.first_recorded.get(stream, first))
                self._first_rows[self._venue.carrier(stream)].append(first)

    def _recording_began(self, stream: Stream) -> int:
        gaps = self.with_notes(stream)
        began = min(self.first_recorded.get(stream, FOREVER), gaps[0].start if gaps else FOREVER)
        if began > self._selection.start > 0 and self._was_recorded_before(stream):
            return 0
        return began

    def _was_recorded_before(self, stream: Stream) -> bool:
        """If it was, and has no gap at the span's start, then it was being recorded there."""
        for day in self._days_before:
            if day not in self._earlier_streams:
                assert self._journal is not None
                extents = self._index.contents(
                    self._journal, day, FOREVER, self._selection.filter
                ).recorded_extents
                self._earlier_streams[day] = recorded_streams(extents)
            if stream in self._earlier_streams[day]:
                return True
        return False

    @cached_property
    def _days_before(self) -> list[str]:
        start = self._selection.start
        first = day_of(max(0, start - _LOOK_BACK_DAYS * DAY))
        own_day = day_of(start)
        days = self._journal.days() if self._journal else []
        return [day for day in reversed(days) if first <= day < own_day]

    @cached_property
    def _proven_filled(self) -> set[tuple[Stream, GapSpan]]:
        ended = {
            stream: gaps
            for streams in self._trade_streams.values()
            for stream in streams
            if (gaps := [gap for gap in self.unfilled_by_files(stream) if gap.end < FOREVER])
        }
        if not ended:
            return set()
        spans = merged(Span(gap.start, gap.end) for gaps in ended.values() for gap in gaps)
        around = Span(max(0, spans[0].start - DAY), spans[-1].end + DAY)
        evidence = gather_evidence(self._index, self.exchange, ended, around, only_near=spans)
        return {
            (stream, gap) for stream, gaps in ended.items() for gap in self._filled(gaps, evidence[stream])
        }

    def _filled(self, gaps: list[GapSpan], evidence: Evidence) -> Iterable[GapSpan]:
        """Those for which trades were fetched, and which consecutive ids or final candles span."""
        fetched = merged(evidence.fetched)
        by_ids = (Span(run.whole_from, run.whole_until) for run in evidence.ids.runs())
        whole = merged(span for span in by_ids if span.start <= span.end)
        agreed = merged(Span(bar.start, bar.end) for bar in evidence.candles if bar.agrees and bar.is_final)
        for gap in gaps:
            near = Span(gap.start - CLOCK_ERROR, gap.end + CLOCK_ERROR)
            is_spanned = not without(Span(gap.start, gap.end), whole) or not without(near, agreed)
            if is_spanned and overlaps_any(near, fetched):
                yield gap


def find_gaps(index: ArchiveIndex, exchange: str, selection: Selection) -> Gaps:
    return index.retrying(lambda: Gaps(index, exchange, selection))


def _less(gaps: Iterable[GapSpan], spans: list[Span]) -> list[GapSpan]:
    return [
        gap._replace(start=start, end=end)
        for gap in gaps
        for start, end in without(Span(gap.start, gap.end), spans)
    ]


def _rows(table: pa.Table) -> Iterable[tuple[Stream, GapSpan]]:
    def words(name: str) -> list[str]:
        return [value or "" for value in table[name].to_pylist()]

    streams = map(Stream, *map(words, Stream._fields))
    starts = integers(table, "ts_start").tolist()
    ends = integers(table, "ts_end").tolist()
    return zip(streams, map(GapSpan, starts, ends, words("reason"), words("detail")), strict=True)


def overlaps(gaps: Iterable[GapSpan], after: Indices, until: Indices) -> Flags:
    """For each span (after, until], whether a gap falls in it."""
    # A gap's start is the last sound moment, unless it has no length.
    spans = sorted((min(gap.start + 1, gap.end), gap.end) for gap in gaps)
    starts, ends = np.array([(0, 0), *spans], np.int64).T
    reached: Indices = np.maximum.accumulate(ends)[np.searchsorted(starts, until, "right") - 1]
    return reached > after


def lost_time(gaps: Iterable[GapSpan], start: int, end: int) -> int:
    total = 0
    for gap in sorted(gaps):
        total += max(0, min(gap.end, end) - max(gap.start, start))
        start = max(start, gap.end)
    return total
