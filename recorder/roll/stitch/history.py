"""Makes a day's rows from its history segments, less the trades that were recorded.

It runs after the day's recording is stitched, and changes nothing of that or of the stitcher's state.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import column, integers, nulls, to_arrow
from recorder.arrays.types import Array
from recorder.base.spans import Span, merged, without
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, day_of, day_start
from recorder.catalog.checkpoint import Checkpoint, Extent
from recorder.catalog.history import LOOK_AHEAD, segments_after_midnight
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.catalog.row_groups import Where
from recorder.catalog.stored_trades import of_series
from recorder.journal.history import HistoryLayout, HistorySpan, layout_of, read_history
from recorder.journal.reader import Damage
from recorder.journal.segments import Segment, exchange_of
from recorder.roll.stitch.copies import TIME_PRECISION, copies_among, repeats_within
from recorder.roll.stitch.layout import published
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.venues import decoder_of
from recorder.venues.history_csv import parse_lines
from recorder.venues.schema import IDENTITY
from recorder.venues.trade_ids import LONGEST_OFF_BOOK_RUN, numeric_ids

_WINDOW_ROWS = 2**16  # at least
_LULL_ROWS = 1000  # a window ends at the longest pause among its last rows


class _Window(NamedTuple):
    """The rows of [start, end), from each of a stream's files."""

    start: int
    end: int
    tables: list[pa.Table]


class DayHistory:
    """`spans`, `extents`, `gave_way_to` and `holes` are complete once all of `files()` has been read."""

    def __init__(
        self,
        folder: Folder,
        checkpoint: Checkpoint,
        segments: Iterable[Segment],
        own_trades: Callable[[Stream, int, int], pa.Table],
        copies: RecordedCopies,
    ) -> None:
        """`own_trades` gives a series' trades of a time that the day's recording holds."""
        self.spans: list[HistorySpan] = []
        self.extents: list[Extent] = []
        self.gave_way_to: set[str] = set()  # the other days that hold a copy of one of its trades
        self.holes = 0  # unreadable stretches of its segments
        self._folder = folder
        self._checkpoint = checkpoint
        self._decoder = decoder_of(exchange_of(checkpoint.journal))
        self._own_trades = own_trades
        self._copies = copies
        self._midnight = day_start(checkpoint.day) + DAY  # at its end
        self._sources: list[tuple[HistoryLayout, Segment]] = []
        copies.begin_day(checkpoint)
        for segment in sorted(segments):
            layout = layout_of(folder, segment) if segment.is_history else None
            if isinstance(layout, HistoryLayout):
                self._sources.append((layout, segment))
            elif layout:
                self.holes += 1

    def files(self) -> Iterator[tuple[str, Iterator[pa.Table]]]:
        """For each channel, its table and its published rows by market, symbol and time."""
        self._sources.sort(key=lambda source: (source[0].table, source[0].stream.channel, source[0].stream))
        for (table, _), sources in groupby(self._sources, lambda s: (s[0].table, s[0].stream.channel)):
            yield table, self._channel_rows(list(sources))

    def _channel_rows(self, sources: list[tuple[HistoryLayout, Segment]]) -> Iterator[pa.Table]:
        for _, own in groupby(sources, lambda source: source[0].stream):
            yield from self._stream_rows(list(own))

    def _stream_rows(self, sources: list[tuple[HistoryLayout, Segment]]) -> Iterator[pa.Table]:
        layout, _ = sources[0]
        stream = layout.stream
        spans: list[HistorySpan] = []
        holes = _IdHoles(LONGEST_OFF_BOOK_RUN if self._decoder.files_skip_ids(stream) else 0)
        for window in _windows([self._read(*source, spans) for source in sources]):
            if layout.table == "trades":
                rows = _each_trade_once(window.tables)
                if stream.channel in self._decoder.counted_channels:
                    holes.take(rows)
                rows = self._without_recorded(stream, rows, window)
            else:
                rows = self._each_candle_once(stream, window.tables)
            if len(rows):
                times = integers(rows, "ts_recv")
                self.extents.append(Extent(layout.table, stream, len(rows), int(times[0]), int(times[-1])))
                yield rows
        for span in spans:
            parts = without(Span(span.start, span.end), merged(holes.spans))
            self.spans += [span._replace(start=start, end=end) for start, end in parts]

    def _read(self, layout: HistoryLayout, segment: Segment, spans: list[HistorySpan]) -> Iterator[pa.Table]:
        """A damaged segment gives its sound rows, and vouches for no time."""
        table = self._decoder.tables[layout.table]
        is_damaged = False
        for item in read_history(self._folder, segment):
            if isinstance(item, bytes):
                yield self._published(
                    parse_lines(item, layout.columns, table, self._checkpoint.numbers), layout
                )
            elif isinstance(item, Damage):
                is_damaged = True
                self.holes += 1
            elif isinstance(item, HistorySpan) and not is_damaged:
                spans.append(item)

    def _published(self, parsed: pa.Table, layout: HistoryLayout) -> pa.Table:
        count = len(parsed)
        zeros = to_arrow(np.zeros(count, np.int32))
        names = dict(zip(IDENTITY, (self._decoder.venue.name, *layout.stream), strict=True))
        columns = {}
        array: Array
        for field in self._decoder.tables[layout.table].arrow(self._checkpoint.numbers):
            if field.name in names:
                array = pa.DictionaryArray.from_arrays(zeros, pa.array([names[field.name]]), safe=False)
            elif field.name in parsed.column_names:
                array = column(parsed, field.name)
            elif field.name == "ts_recv":
                array = column(parsed, "ts_event")
            elif field.name in ("is_history", "is_closed"):
                array = pa.repeat(True, count)
            elif field.name == "interval":
                array = pa.repeat(layout.interval, count)
            else:
                array = nulls(count, field.type)
            columns[field.name] = array
        return pa.table(columns)

    def _without_recorded(self, stream: Stream, rows: pa.Table, window: _Window) -> pa.Table:
        series = self._decoder.venue.trade_series(stream)
        times = integers(rows, "ts_event")
        first = int(times[0]) - TIME_PRECISION
        last = int(times[-1]) + TIME_PRECISION
        if rows["trade_id"].null_count:  # rows are then paired off, and none may serve in two windows
            first = max(first, window.start)
            last = min(last, window.end - 1)
        day = self._checkpoint.day
        held = [(day, self._own_trades(series, first, last))]
        elsewhere = self._copies.find(series, first, last)
        held += elsewhere.items()
        if last >= self._midnight - LOOK_AHEAD:
            just_after = self._just_after_midnight(series, first, last)
            for rolled in elsewhere.values():
                just_after = just_after.filter(to_arrow(~copies_among(just_after, rolled)))
            held.append((day_of(self._midnight), just_after))
        for holder, trades in held:
            is_copy = copies_among(rows, trades)
            if is_copy.any():
                rows = rows.filter(to_arrow(~is_copy))
                self.gave_way_to |= {holder} - {day}
        return rows

    def _just_after_midnight(self, series: Stream, first: int, last: int) -> pa.Table:
        where = Where([series.market], [series.symbol], start=first, end=last + 1, time="ts_event")
        tables = map(where.apply, self._next_days_first_trades)
        trades = of_series(self._checkpoint.journal, series, self._checkpoint.numbers, tables)
        return trades.filter(to_arrow(~repeats_within(trades)))

    @cached_property
    def _next_days_first_trades(self) -> list[pa.Table]:
        checkpoint = self._checkpoint
        segments = segments_after_midnight(self._folder, checkpoint.journal, checkpoint.day)
        ids: dict[Stream, int] = {}
        found = []
        for batch in batches(
            self._folder,
            segments,
            dict.fromkeys(segments, True),
            self._midnight - 1,
            self._midnight + LOOK_AHEAD,
            Decoding(checkpoint.numbers),
            lambda stream: ids.setdefault(stream, len(ids)),
        ):
            if "trades" in batch.tables:
                table = self._decoder.tables["trades"]
                rows = published(batch.tables["trades"], table, self._decoder.venue.name, list(ids))
                found.append(Where(end=self._midnight + TIME_PRECISION, time="ts_event").apply(rows))
        return found

    def _each_candle_once(self, stream: Stream, tables: list[pa.Table]) -> pa.Table:
        rows = pa.concat_tables(tables)
        closes, firsts = np.unique(integers(rows, "ts_event"), return_index=True)
        is_new = np.ones(len(closes), bool)
        for frozen in self._copies.frozen_beside():
            for span in frozen.history_spans():
                if span.stream == stream:
                    is_new &= (closes < span.start) | (closes >= span.end)
        return rows.take(firsts[is_new])


class _IdHoles:
    """Where the venue's own files skip ids."""

    def __init__(self, longest_harmless: int) -> None:
        self.spans: list[Span] = []
        self._longest_harmless = longest_harmless
        self._last_id = self._last_time = np.empty(0, np.int64)

    def take(self, rows: pa.Table) -> None:
        ids = np.concatenate((self._last_id, numeric_ids(rows)))
        times = np.concatenate((self._last_time, integers(rows, "ts_event")))
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        times = times[order]
        for at in np.flatnonzero(np.diff(ids) - 1 > self._longest_harmless).tolist():
            if times[at] <= times[at + 1]:  # if not, the count began again
                self.spans.append(Span(int(times[at]), int(times[at + 1]) + 1))
        self._last_id = ids[-1:]
        self._last_time = times[-1:]


def _each_trade_once(tables: list[pa.Table]) -> pa.Table:
    """Of several files' rows for the same time, such as a day's and a month's."""
    rows = None
    for table in tables:
        repeats = repeats_within(table)
        if rows is not None:
            repeats |= copies_among(table, rows)
        if repeats.any():
            table = table.filter(to_arrow(~repeats))
        rows = table if rows is None else pa.concat_tables([rows, table]).sort_by("ts_event")
    assert rows is not None
    return rows


def _windows(sources: list[Iterator[pa.Table]]) -> Iterator[_Window]:
    """Each source gives tables in time order. Windows end in pauses, where no two copies lie apart."""
    waiting: list[list[pa.Table]] = [[] for _ in sources]
    reached = dict.fromkeys(range(len(sources)), 0)  # the last time read, of each source that goes on
    start = 0
    while reached:
        behind = min(reached, key=reached.__getitem__)
        table = next(sources[behind], None)
        if table is None:
            del reached[behind]
            if reached:
                continue
            end = FOREVER
        else:
            waiting[behind].append(table)
            times = integers(table, "ts_event")[-_LULL_ROWS:]
            reached[behind] = int(times[-1])
            is_hindmost = reached[behind] == min(reached.values())
            if not is_hindmost or times[0] == times[-1] or sum(map(len, waiting[behind])) < _WINDOW_ROWS:
                continue
            lull = int(np.diff(times).argmax())
            end = (int(times[lull]) + int(times[lull + 1]) + 1) // 2
        due = []
        for tables in filter(None, waiting):
            rows = pa.concat_tables(tables)
            count = int(np.searchsorted(integers(rows, "ts_event"), end))
            tables[:] = [rows.slice(count)]
            if count:
                due.append(rows.slice(0, count))
        if due:
            yield _Window(start, end, due)
        start = end
