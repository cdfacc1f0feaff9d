"""Reads a venue's CSV file as it was downloaded, or as a spreadsheet has saved it again."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.base.errors import RecorderError
from recorder.base.times import MILLISECOND
from recorder.operate.importer.files import CaptureFile, LineChunk
from recorder.venues import EXCHANGES, decoder_of, import_rules_of
from recorder.venues.history_csv import SECONDS, parse_lines
from recorder.venues.import_rules import HistoryFile
from recorder.venues.trade_ids import NO_ID, numeric_ids

SPREADSHEET_ROWS = 2**20
_ADVICE = "as a spreadsheet does; import the file as it was downloaded"
_NUMBER = re.compile(r"[\d.,]+([eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"\d+,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_THREE_DIGITS = re.compile(r"\d\.(?!00)\d\dE[+-]\d\d+")  # a spreadsheet's scientific format
_FLAGS = dict.fromkeys(("WAHR", "VRAI", "VERDADERO", "VERO", "VERDADEIRO"), "true")
_FLAGS |= dict.fromkeys(("FALSCH", "FAUX", "FALSO"), "false")


class CsvStart(NamedTuple):
    """What a file's first lines show."""

    exchange: str
    file: HistoryFile
    delimiter: str
    header: list[str] | None
    first_row: int  # its line


class CsvRows(NamedTuple):
    text: bytes  # plain lines, with commas and no quotes
    parsed: pa.Table  # a row for each


def identify(file: CaptureFile) -> CsvStart | None:
    lines = [(n, line.decode(errors="replace")) for n, line in islice(file.lines(), 100) if line.strip()]
    lines = [(number, line) for number, line in lines[:3] if not line.startswith("sep=")]
    if not lines or any(len(line) > 2000 or "\0" in line for _, line in lines):
        return None
    delimiter = max(";\t,", key=lines[0][1].count) if ";" not in lines[0][1] else ";"
    rows = [(number, _fields(line, delimiter)) for number, line in lines]
    header = None
    if not any(_NUMBER.fullmatch(value) for value in rows[0][1]):
        _, header = rows.pop(0)
    if not rows:
        return None
    number, row = rows[0]
    for exchange in EXCHANGES:
        if found := import_rules_of(exchange).history_file(str(file.name), header, row):
            return CsvStart(exchange, found, delimiter, header, number)
    return None


def is_only_a_header(file: CaptureFile) -> bool:
    """As a venue publishes it for a day without trades."""
    lines = [line for _, line in islice(file.lines(), 3) if line.strip()]
    if len(lines) != 1 or not re.fullmatch(rb"[A-Za-z_,]+\s*", lines[0]):
        return False
    header = _fields(lines[0].decode(), ",")
    row = ["false" if title.startswith("is_") else title for title in header]  # a layout is told by its flags
    return any(import_rules_of(name).history_file(str(file.name), header, row) for name in EXCHANGES)


def _fields(line: str, delimiter: str) -> list[str]:
    fields = [value.strip() for value in next(csv.reader([line], delimiter=delimiter), [])]
    while fields and not fields[-1]:
        fields.pop()
    return [_plain(value, delimiter) for value in fields]


def _plain(value: str, delimiter: str) -> str:
    """`1,234` has a decimal comma only where fields are parted by semicolons."""
    if _DECIMAL_COMMA.fullmatch(value) and (delimiter == ";" or not _THOUSANDS.fullmatch(value)):
        return value.replace(",", ".")
    if _THOUSANDS.fullmatch(value) and value.count(",") > 1:
        return value.replace(",", "")
    return _FLAGS.get(value, value)


class CsvReader:
    """Raises RecorderError, with the line and the cause, rather than give a row that may be wrong."""

    def __init__(self, file: CaptureFile, start: CsvStart, columns: tuple[str, ...]) -> None:
        self.line_count = 0
        self._file = file
        self._start = start
        self._columns = columns
        self._decoder = decoder_of(start.exchange)
        self._table = self._decoder.tables[start.file.table]

    def read(self) -> Iterator[CsvRows]:
        is_first = True
        for chunk in self._file.chunks():
            if chunk.first_line < self._start.first_row:
                *_, rest = chunk.text.split(b"\n", self._start.first_row - chunk.first_line)
                chunk = LineChunk(self._start.first_row, rest)
            rows = self._plain_rows(chunk) or self._tidied_rows(chunk)
            if rows:
                if is_first:
                    self._require_unrounded(rows)
                is_first = False
                self.line_count = chunk.first_line + len(rows.parsed) - 1
                yield rows

    def _parse(self, text: bytes) -> pa.Table:
        parsed = parse_lines(text, self._columns, self._table, "float")
        is_counted = self._start.file.channel in self._decoder.counted_channels
        if is_counted and (numeric_ids(parsed) == NO_ID).any():
            raise ValueError("trade_id: it is not a whole number")
        return parsed

    def _plain_rows(self, chunk: LineChunk) -> CsvRows | None:
        text = chunk.text
        if b'"' in text or b" " in text or b"E-" in text or b"E+" in text:
            return None
        try:
            return CsvRows(text, self._parse(text))
        except ValueError:
            return None

    def _tidied_rows(self, chunk: LineChunk) -> CsvRows | None:
        """Without quotes, empty rows and further headers, and with the usual marks."""
        numbers = []
        lines = []
        for number, line in chunk.numbered():
            fields = _fields(line.decode(errors="replace"), self._start.delimiter)
            if not fields or fields == self._start.header:
                continue
            fields += [""] * (len(self._columns) - len(fields))
            for name, value in zip(self._columns, fields, strict=False):
                if name and (_THREE_DIGITS.fullmatch(value) or "," in value):
                    self._refuse(number, fields)
            numbers.append(number)
            lines.append(
                ",".join(value.replace(",", "").replace('"', "") for value in fields).encode() + b"\n"
            )
        if not lines:
            return None
        text = b"".join(lines)
        try:
            return CsvRows(text, self._parse(text))
        except ValueError:
            bad = self._first_bad_line(lines)
            self._refuse(numbers[bad], lines[bad].decode().rstrip("\n").split(","))

    def _first_bad_line(self, lines: list[bytes]) -> int:
        start = 0
        end = len(lines)
        while end - start > 1:
            middle = (start + end) // 2
            try:
                self._parse(b"".join(lines[start:middle]))
                start = middle
            except ValueError:
                end = middle
        return start

    def _refuse(self, number: int, fields: list[str]) -> NoReturn:
        raise RecorderError(f"{self._file.name}, line {number}: {self._cause(fields)}")

    def _cause(self, fields: list[str]) -> str:
        if len(fields) != len(self._columns):
            return f"it has {len(fields)} fields, and the first row {len(self._columns)}"
        for at, (name, value) in enumerate(zip(self._columns, fields, strict=True)):
            what = "time" if name == SECONDS or name.startswith("ts_") else name.replace("_", " ")
            is_whole = what == "time" or name.endswith("_id")
            if not name:
                continue
            if _THREE_DIGITS.fullmatch(value) or (is_whole and re.fullmatch(r"\d(\.\d+)?[eE]\+?\d+", value)):
                return f"the {what} {value} has been rounded, {_ADVICE}"
            if "," in value:
                return f"the {what} {value} has a comma that can be read in two ways, {_ADVICE}"
            if not value:
                return (
                    f"its {what}, in column {at + 1}, is missing; if the file is cut short, download it again"
                )
        try:
            self._parse(",".join(fields).encode() + b"\n")
        except ValueError as error:
            return f"not a row of {self._start.exchange}'s {self._start.file.table}: {error}"
        return "it does not fit the rows before it"

    def _require_unrounded(self, rows: CsvRows) -> None:
        """A spreadsheet can write rounded numbers out in full, so that each row looks sound by itself."""
        times = integers(rows.parsed, "ts_event")
        if len(times) < 3 or self._start.file.table != "trades":
            return
        cause = None
        if SECONDS in self._columns:
            at = self._columns.index(SECONDS)
            if not any(b"." in line.split(b",")[at] for line in rows.text.split(b"\n", 1000)[:-1]):
                cause = "its times have been rounded to whole seconds"
        elif not (times % (10**7 * MILLISECOND)).any():
            cause = "its times have been rounded"
        elif not (times % 10_000).any() and len(np.unique(times // 10_000 % 10)) >= 6:
            cause = "its times in µs have been rounded to 15 digits"
        if "trade_id" in self._columns:
            ids = numeric_ids(rows.parsed)
            if not (ids % 10).any() and len(np.unique(ids)) <= len(ids) // 2:
                cause = "its trade ids have been rounded"
        if cause:
            raise RecorderError(f"{self._file.name}: {cause}, {_ADVICE}")
