"""Turns a venue's CSV file into history segments: one for each of its symbols and days."""

import secrets
import tempfile
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import groups, runs
from recorder.arrays.types import Array, Indices
from recorder.base.errors import RecorderError, UsageError
from recorder.base.spans import Span
from recorder.base.streams import Stream, fold_symbol
from recorder.base.symbols import parse_perpetual
from recorder.base.times import DAY, MINUTE, show_time
from recorder.journal.history import HistoryLayout, HistoryWriter
from recorder.journal.segments import HISTORY_ROLE, Segment
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.history_text import SPREADSHEET_ROWS, CsvReader, CsvRows, CsvStart
from recorder.operate.importer.request import ImportRequest
from recorder.read.scan.columns import codes
from recorder.venues import decoder_of, import_rules_of, venue_of
from recorder.venues.history_csv import ROW_NUMBER, parse_lines
from recorder.venues.trade_ids import NO_ID, numeric_ids

WHOLE_PERIOD = "whole"  # in the source of a segment that vouches for more than the time of its rows
_BUCKET = 10 * MINUTE  # of a file that is not in order, this much is sorted at once
_RECORD_ROWS = 2**16


class StagedDay(NamedTuple):
    segment: Segment
    layout: HistoryLayout
    digest: str  # of its rows
    rows: int


class StagedFile(NamedTuple):
    exchange: str
    table: str
    days: list[StagedDay]
    warnings: list[str]


def history_source(digest: str, extent: str) -> str:
    return f"{HISTORY_ROLE}-{digest}-{extent}-{secrets.token_hex(4)}"


class _OutOfOrder(Exception):
    pass


class _DayWriter:
    def __init__(self, path: Path, exchange: str, layout: HistoryLayout, first_time: int) -> None:
        self.layout = layout
        self.segment = HistoryWriter(path, exchange, layout, first_time)
        self.rows = 0
        self._sums: dict[str, int] = defaultdict(int)

    def add(self, rows: CsvRows) -> None:
        self.segment.add(rows.text)
        self.rows += len(rows.parsed)
        self._sums["ts_event"] = zlib.crc32(integers(rows.parsed, "ts_event").data, self._sums["ts_event"])
        for name in ("price", "size", "close", "trade_count"):
            if name in rows.parsed.column_names:
                self._sums[name] = zlib.crc32(floats(rows.parsed, name).data, self._sums[name])

    def digest(self, day: int) -> str:
        """The same for the same rows, however they were written."""
        content = repr((day, self.layout.stream.channel, self.rows, sorted(self._sums.items())))
        return f"{zlib.crc32(content.encode()):08x}"


class HistoryStager:
    """Writes one file's segments below `staging`. Memory does not grow with the file."""

    def __init__(self, file: CaptureFile, start: CsvStart, request: ImportRequest, staging: Path) -> None:
        if request.venue and request.venue.name != start.exchange:
            raise UsageError(f"{file.name} is a history file of {start.exchange}, not {request.venue.name}")
        self._file = file
        self._start = start
        self._request = request
        self._staging = staging
        self._venue = venue_of(start.exchange)
        self._rules = import_rules_of(start.exchange)
        self._has_symbols = "symbol" in start.file.columns
        self._stream = None if self._has_symbols else self._stream_of(self._named_symbol())
        self._columns = (
            self._rules.columns_in(start.file, self._stream.market) if self._stream else start.file.columns
        )
        self._reader = CsvReader(file, start, self._columns)
        self._writers: dict[tuple[Stream, int], _DayWriter] = {}  # by the day's start
        self._spans: dict[Stream, Span] = {}  # of the rows

    def stage(self) -> StagedFile:
        try:
            self._write(_in_order(self._reader.read()))
        except _OutOfOrder:
            self._write(self._sorted(self._reader.read()))
        if not self._spans:
            raise UsageError(f"{self._file.name} has no row of {self._request.symbol}")
        warnings = self._file.cut_warnings()
        if self._reader.line_count == SPREADSHEET_ROWS:
            warnings.append(f"it has {SPREADSHEET_ROWS:,} lines, where a spreadsheet cuts a longer file off")
        days = [day for stream in sorted(self._spans) for day in self._finish(stream, is_intact=not warnings)]
        return StagedFile(self._venue.name, self._start.file.table, days, warnings)

    def _named_symbol(self) -> str:
        symbol = self._request.symbol or self._start.file.symbol
        if symbol is None and not self._request.is_undo:
            raise UsageError(
                f"neither the rows nor the name of {self._file.name} tell its symbol; give --symbol"
            )
        return symbol or ""

    def _stream_of(self, written: str) -> Stream:
        file = self._file.name
        markets = list(self._start.file.markets)
        given = self._request.market_in(self._venue)
        if self._request.is_undo:  # its rows alone identify an import
            return Stream(markets[0], written, self._start.file.channel)
        symbol = written
        if written == self._request.symbol:  # in any of the spellings that a config takes
            given, symbol = self._located(written, given)
            self._require_named(symbol)
        markets = [market for market in markets if market in self._rules.markets_of_symbol(symbol)]
        if not markets:
            raise UsageError(
                f"{file} is laid out for {' or '.join(self._start.file.markets)}, which has no {symbol}"
            )
        if given and given not in markets:
            raise UsageError(f"{file} is a file of the market {' or '.join(markets)}, not of {given}")
        if not given and len(markets) > 1:
            given = self._rules.market_in_path(self._file.path_words())
            if given not in markets:
                raise UsageError(f"{file} could be of {' or '.join(markets)}; give --market")
        return Stream(given or markets[0], symbol, self._start.file.channel)

    def _require_named(self, symbol: str) -> None:
        """`--symbol` must not relabel a file that has the name under which the venue publishes another."""
        named = self._start.file.symbol
        has_venues_name = named and self._rules.period_of(self._file.name.name)
        if named and has_venues_name and fold_symbol(named) != fold_symbol(symbol):
            raise UsageError(
                f"{self._file.name} is named as a file of {named}, not of {symbol}; leave out --symbol, "
                "or rename the file if its name is wrong"
            )

    def _located(self, written: str, market: str | None) -> tuple[str | None, str]:
        """The market, if that is given or named, and the symbol as the venue spells it."""
        if parse_perpetual(written):
            return self._venue.locate(written, market)
        markets = (market,) if market else self._start.file.markets
        for possible in markets:
            with suppress(UsageError):
                symbol = self._venue.symbol(written, possible)
                if market or possible in self._rules.markets_of_symbol(symbol):
                    return market, symbol
        return market, written

    def _write(self, parts: Iterator[CsvRows]) -> None:
        self._writers = {}
        self._spans = {}
        now = time.time_ns()
        for part in parts:
            for stream, rows in self._by_stream(part):
                times = integers(rows.parsed, "ts_event")
                if times[-1] > now:
                    raise RecorderError(
                        f"{self._file.name} has a row of {show_time(times[-1])}, in the future"
                    )
                first = int(integers(rows.parsed, "ts_open")[0] or times[0])
                self._spans[stream] = Span(
                    self._spans.get(stream, Span(first, 0)).start, _end_of(times, rows.parsed)
                )
                days = runs(times // DAY)
                for start, end in days:
                    own = rows if len(days) == 1 else _taken(rows, np.arange(start, end))
                    self._writer(stream, int(times[start])).add(own)

    def _by_stream(self, rows: CsvRows) -> Iterator[tuple[Stream, CsvRows]]:
        if self._stream:
            yield self._stream, rows
            return
        numbers, symbols = codes(rows.parsed["symbol"])
        wanted = self._request.symbol
        if wanted and parse_perpetual(wanted):
            _, wanted = self._venue.locate(wanted, None)
        for number, own in groups(numbers):
            symbol = symbols[number] or ""
            if wanted is None or fold_symbol(wanted) == fold_symbol(symbol):
                yield self._stream_of_rows(symbol), rows if len(own) == len(numbers) else _taken(rows, own)

    def _stream_of_rows(self, symbol: str) -> Stream:
        markets = [
            market for market in self._start.file.markets if market in self._rules.markets_of_symbol(symbol)
        ]
        given = None if self._request.is_undo else self._request.market_in(self._venue)
        if not (symbol and markets) or given not in (None, markets[0]):
            raise UsageError(
                f"{self._file.name} has rows of {symbol!r}, which is not of {given or 'a known market'}"
            )
        return Stream(markets[0], symbol, self._start.file.channel)

    def _writer(self, stream: Stream, ts: int) -> _DayWriter:
        key = stream, ts - ts % DAY
        if key not in self._writers:
            file = self._start.file
            layout = HistoryLayout(stream, self._file.name.name, file.table, self._columns, file.interval)
            path = self._staging / f"lines-{secrets.token_hex(8)}"
            self._writers[key] = _DayWriter(path, self._venue.name, layout, ts)
        return self._writers[key]

    def _finish(self, stream: Stream, *, is_intact: bool) -> Iterator[StagedDay]:
        """Only a file that is as it was downloaded vouches for the whole period in its name."""
        span = self._spans[stream]
        period = self._rules.period_of(self._file.name.name)
        is_whole = False
        if period and is_intact and self._file.is_packed:
            is_whole = period.start <= span.start and span.end <= period.end <= time.time_ns()
            span = period if is_whole else span
        for day in range(span.start - span.start % DAY, span.end, DAY):
            start = max(span.start, day)
            writer = self._writer(stream, start)
            digest = writer.digest(day)
            source = history_source(digest, WHOLE_PERIOD if is_whole else "rows")
            segment = writer.segment.finish(self._staging, source, start, min(span.end, day + DAY))
            yield StagedDay(segment, writer.layout, digest, writer.rows)

    def _sorted(self, parts: Iterator[CsvRows]) -> Iterator[CsvRows]:
        """Through a temporary file, by time and then by id. A file that runs backwards is turned round."""
        table = decoder_of(self._venue.name).tables[self._start.file.table]
        buckets: dict[int, list[tuple[int, int]]] = defaultdict(list)  # the offsets and sizes of their lines
        is_backwards = None
        with tempfile.TemporaryFile(dir=self._staging) as spool:
            for rows in parts:
                times = integers(rows.parsed, "ts_event")
                if is_backwards is None:
                    is_backwards = bool((np.diff(times) <= 0).all())
                lines = _lines(rows.text)
                for bucket, own in groups(times // _BUCKET):
                    text = _text(lines.take(own))
                    buckets[bucket].append((spool.tell(), len(text)))
                    spool.write(text)
            for bucket in sorted(buckets):
                text = b"".join(_read_at(spool, offset, size) for offset, size in buckets[bucket])
                rows = CsvRows(text, parse_lines(text, self._columns, table, "float"))
                position = np.arange(len(rows.parsed))
                keys = (
                    -position if is_backwards else position,
                    _ties(rows.parsed),
                    integers(rows.parsed, "ts_event"),
                )
                order = np.lexsort(keys)
                lines = _lines(text)
                for start in range(0, len(order), _RECORD_ROWS):
                    own = order[start : start + _RECORD_ROWS]
                    yield CsvRows(_text(lines.take(own)), rows.parsed.take(own))


def _end_of(times: Indices, parsed: pa.Table) -> int:
    """Just after the last row. A candle's time is the last millisecond or microsecond of its bar."""
    last = int(times[-1])
    return last - last % 10**6 + 10**6 if "ts_open" in parsed.column_names else last + 1


def _in_order(parts: Iterator[CsvRows]) -> Iterator[CsvRows]:
    reached = 0
    for rows in parts:
        times = integers(rows.parsed, "ts_event")
        if times[0] < reached or (times[1:] < times[:-1]).any():
            raise _OutOfOrder
        reached = int(times[-1])
        yield rows


def _ties(parsed: pa.Table) -> Indices:
    """What orders the rows of one instant."""
    if "trade_id" not in parsed.column_names:
        return integers(parsed, ROW_NUMBER)
    ids = numeric_ids(parsed)
    return np.zeros_like(ids) if (ids == NO_ID).any() else ids


def _lines(text: bytes) -> Array:
    """Each with its line break."""
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
    offsets = np.concatenate(([0], ends))
    return pa.Array.from_buffers(
        pa.large_binary(), len(ends), [None, pa.py_buffer(offsets.data), pa.py_buffer(text)]
    )


def _text(lines: Array) -> bytes:
    _, offsets, data = lines.buffers()
    assert offsets is not None and data is not None
    size = np.frombuffer(memoryview(offsets), np.int64)[len(lines)]
    return bytes(memoryview(data)[:size])


def _taken(rows: CsvRows, own: Indices) -> CsvRows:
    return CsvRows(_text(_lines(rows.text).take(own)), rows.parsed.take(own))


def _read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)
