"""Parsers of the captures that have a time and a frame on each line."""

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import groupby, islice
from typing import NamedTuple

import msgspec
import numpy as np
import numpy.typing as npt

from recorder.base.errors import RecorderError
from recorder.base.times import SECOND, parse_time
from recorder.operate.importer.files import CaptureFile, LineChunk
from recorder.venues import EXCHANGES, import_rules_of

COLLECTOR_LIMIT = 1000  # the levels a side that hftbacktest's collector asks for
_BATCH_ENTRIES = 4096
TARDIS_STAMP = re.compile(rb"(\d{4}-\d\d-\d\dT\d\d:\d\d):(\d\d)(?:\.(\d+))?Z")
COLLECTOR_STAMP = re.compile(rb"(\d{16}|\d{19}) +\S")
_COLLECTOR_UNITS = {16: 1000, 19: 1}  # in ns, by the number of digits; the collector of 2023 wrote µs
_TORN_STAMP = re.compile(rb"\d{1,19}")
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")


class EntryKind(Enum):
    CONNECTED = auto()  # the payload is the URL
    SENT = auto()
    TEXT = auto()
    BINARY = auto()
    INFLATED = auto()  # came gzipped
    DISCONNECTED = auto()

    @property
    def is_frame(self) -> bool:
        return self in (EntryKind.TEXT, EntryKind.BINARY, EntryKind.INFLATED)


class Entry(NamedTuple):
    ts: int
    kind: EntryKind
    payload: bytes = b""
    line: int = 0


class Entries(NamedTuple):
    """Successive entries of one kind."""

    kind: EntryKind
    times: list[int]
    payloads: list[bytes]
    lines: Sequence[int]


class NotACapture(RecorderError):
    """A file's very first line is of another format."""


def batched(entries: Iterator[Entry]) -> Iterator[Entries]:
    for kind, alike in groupby(entries, lambda entry: entry.kind):
        while batch := list(islice(alike, _BATCH_ENTRIES)):
            times, _, payloads, lines = zip(*batch, strict=True)
            yield Entries(kind, list(times), list(payloads), lines)


def nanoseconds(whole: bytes, fraction: bytes | None) -> int:
    return int(whole) * SECOND + int((fraction or b"")[:9].ljust(9, b"0"))


def is_whole_json(payload: bytes) -> bool:
    if not payload.rstrip().endswith((b"}", b"]")):
        return False
    try:
        msgspec.json.decode(payload, type=msgspec.Raw)
    except (msgspec.MsgspecError, RecursionError):
        return False
    return True


class _Wrapped(msgspec.Struct):
    localTimestamp: str
    message: msgspec.Raw


class _TardisParser:
    """An empty line between frames is a disconnect. At either end of the file it is only a stray."""

    def __init__(self, file: CaptureFile) -> None:
        self._file = file
        self._last = 0  # the time of the last frame
        self._is_after_blank = False
        self._minute = b""
        self._minute_ts = 0

    def parse(self) -> Iterator[Entries]:
        for chunk in self._file.chunks():
            frames = None if self._is_after_blank else _alike_tardis_lines(chunk)
            if frames:
                self._last = frames.times[-1]
                yield frames
            else:
                yield from batched(self._line_by_line(chunk))

    def _line_by_line(self, chunk: LineChunk) -> Iterator[Entry]:
        for number, line in chunk.numbered():
            line = line.strip()
            if not line:
                self._is_after_blank = True
                continue
            try:
                ts, payload = self._frame(line)
            except (ValueError, RecursionError) as error:
                problem = f"{self._file.name}, line {number}: not a Tardis raw line: {error}"
                raise (RecorderError if self._last else NotACapture)(problem) from None
            if self._is_after_blank and self._last:
                yield Entry(self._last, EntryKind.DISCONNECTED)
            self._last = ts
            self._is_after_blank = False
            yield Entry(ts, EntryKind.TEXT, payload, number)

    def _frame(self, line: bytes) -> tuple[int, bytes]:
        if line.startswith(b"{"):
            wrapped = msgspec.json.decode(line, type=_Wrapped)
            stamp = wrapped.localTimestamp.encode()
            payload = bytes(wrapped.message)
        else:
            stamp, _, payload = line.partition(b" ")
        match = TARDIS_STAMP.fullmatch(stamp)
        if match is None:
            raise ValueError("it does not start with a time like 2026-08-10T14:24:01.9312070Z")
        minute, second, fraction = match.groups()
        if minute != self._minute:
            self._minute_ts = parse_time(minute.decode())
            self._minute = minute
        return self._minute_ts + nanoseconds(second, fraction), payload


def _alike_tardis_lines(chunk: LineChunk) -> Entries | None:
    """All of the lines at once. None unless each has a stamp that is laid out as the first."""
    lines = chunk.lines()
    first = TARDIS_STAMP.match(lines[0])
    if first is None or not first[3] or len(first[3]) > 9:
        return None
    stamps = _alike_starts(lines, first[0] + b" ")
    if stamps is None:
        return None
    width = first.end()
    try:
        times = np.ascontiguousarray(stamps[:, : width - 1]).view(f"S{width - 1}").astype("datetime64[ns]")
    except ValueError:
        return None
    payloads = [line[width + 1 :].rstrip() for line in lines]
    return Entries(EntryKind.TEXT, times.ravel().astype(np.int64).tolist(), payloads, chunk.numbers(lines))


def _alike_starts(lines: list[bytes], example: bytes) -> npt.NDArray[np.uint8] | None:
    """A row of bytes for each line. None unless all start as `example` does, but for its digits."""
    width = len(example)
    joined = b"".join([line[:width] for line in lines])
    if joined.translate(_DIGITS_AS_ZERO) != example.translate(_DIGITS_AS_ZERO) * len(lines):
        return None
    return np.frombuffer(joined, np.uint8).reshape(len(lines), width)


def tardis(file: CaptureFile) -> Iterator[Entries]:
    """Tardis data slices, or the lines of tardis-machine's `/replay`."""
    return _TardisParser(file).parse()


def hftbacktest(file: CaptureFile) -> Iterator[Entries]:
    """The files of hftbacktest's collector: a time, a space and a frame or a bare REST snapshot."""
    has_frames = False
    for chunk in file.chunks():
        numbers: list[int] = []
        frames = Entries(EntryKind.TEXT, [], [], numbers)
        for number, line in chunk.numbered():
            stamp, _, payload = line.strip().partition(b" ")
            unit = _COLLECTOR_UNITS.get(len(stamp))
            if unit and payload and stamp.isdigit():
                has_frames = True
                frames.times.append(int(stamp) * unit)
                frames.payloads.append(payload)
                numbers.append(number)
            elif stamp and not (has_frames and _TORN_STAMP.fullmatch(line.strip())):
                raise (RecorderError if has_frames else NotACapture)(
                    f"{file.name}, line {number}: not a line of hftbacktest's collector, "
                    "which starts with a time in ns or µs and a space"
                )
        if frames.times:
            yield frames


def time_of_bare_frame(line: bytes) -> int | None:
    times = (import_rules_of(exchange).time_of_bare_frame(line) for exchange in EXCHANGES)
    return next(filter(None, times), None)


def book_download(file: CaptureFile) -> Iterator[Entries]:
    """A venue's own frames with no receive time. Each is put at the time when the venue sent it."""

    def entries() -> Iterator[Entry]:
        for number, line in file.lines():
            if line := line.strip():
                ts = time_of_bare_frame(line)
                if ts is None:
                    raise RecorderError(f"{file.name}, line {number}: not a frame of a book with its time")
                yield Entry(ts, EntryKind.TEXT, line, number)

    return batched(entries())
