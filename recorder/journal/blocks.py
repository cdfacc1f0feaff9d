"""A block: one checksummed zstd frame that can be read with nothing else at hand.

Inflated, it is a line of JSON (the index) and then one line per record. Records come in runs, which
share a connection and a kind and are `spacing` ns apart. A block states the time of the record before
it, so a missing block shows as a hole in time whatever happened to its bytes.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import accumulate, chain
from typing import BinaryIO, NamedTuple, TypeAlias

import msgspec
import zstandard

from recorder.base.errors import RecorderError
from recorder.base.streams import Origin

FORMAT = 1
MAGIC = b"\x28\xb5\x2f\xfd"
_LARGEST = 256 * 2**20  # no real block comes near; a damaged size field must not be believed
_READ_BYTES = 2**20


class Kind(IntEnum):
    TEXT = 0
    BINARY = 1
    INFLATED = 2  # came gzipped
    REPLY = 3  # the body of a REST reply
    SENT = 4
    EVENT = 5
    HISTORY_LAYOUT = 6  # these three are of `journal.history`
    HISTORY_LINES = 7
    HISTORY_SPAN = 8


Run: TypeAlias = tuple[int, int, int, list[bytes]]  # time of the first record, connection, kind, payloads


class Joined:
    """Payloads without line breaks, as one piece of a block's text."""

    __slots__ = ("_count", "text")

    def __init__(self, payloads: list[bytes]) -> None:
        self.text = b"\n".join(payloads)
        self._count = len(payloads)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.text.split(b"\n"))


Likeness: TypeAlias = Callable[[bytes], bytes]  # a key by which alike payloads sort together
Payloads: TypeAlias = list[bytes] | Joined
DraftRun: TypeAlias = tuple[int, int, int, Payloads]


class Record(NamedTuple):
    ts: int
    conn: int
    kind: int
    payload: bytes
    origin: Origin


class _BlockVersion(msgspec.Struct):
    format: int


class Index(msgspec.Struct, omit_defaults=True):
    format: int
    after: int
    spacing: int
    origins: dict[int, Origin]
    delay: list[int]  # per run: ns since the start of the run before, or since `after`
    conn: list[int]
    kind: list[int]
    count: list[int]
    sizes: list[int] | None = None  # per line, only if a payload holds a line break
    groups: list[int] | None = None  # per record, only if the lines are stably sorted by this number


@dataclass(slots=True)
class Block:
    index: Index
    payloads: list[bytes]
    start: int  # offset of its first byte
    end: int  # and of the byte after it

    @property
    def last(self) -> int:
        index = self.index
        return index.after + sum(index.delay) + (index.count[-1] - 1) * index.spacing

    def runs(self) -> Iterator[Run]:
        index = self.index
        ts = index.after
        at = 0
        for delay, conn, kind, count in zip(index.delay, index.conn, index.kind, index.count, strict=True):
            ts += delay
            yield ts, conn, kind, self.payloads[at : at + count]
            at += count

    def records(self) -> Iterator[Record]:
        for ts, conn, kind, payloads in self.runs():
            origin = self.index.origins.get(conn, Origin())
            for position, payload in enumerate(payloads):
                yield Record(ts + position * self.index.spacing, conn, kind, payload, origin)


def fast_compressor() -> zstandard.ZstdCompressor:
    """For capture. On market data, level 1 with a larger table is both faster and smaller than level 3."""
    tuned = zstandard.ZstdCompressionParameters.from_level(1, window_log=23, hash_log=17, write_checksum=1)
    return zstandard.ZstdCompressor(compression_params=tuned)


def tight_compressor() -> zstandard.ZstdCompressor:
    """For data at rest. Higher levels gain a tenth and take ten times as long."""
    tuned = zstandard.ZstdCompressionParameters.from_level(
        8, min_match=7, search_log=2, hash_log=17, write_checksum=1
    )
    return zstandard.ZstdCompressor(compression_params=tuned)


def encode_block(
    runs: Sequence[DraftRun],
    after: int,
    spacing: int,
    origins: dict[int, Origin],
    likeness: Likeness | None = None,
) -> bytes:
    """The inflated form of a block. With `likeness`, alike payloads lie together, which packs better."""
    times, conns, kinds, batches = zip(*runs, strict=True)
    lines: list[bytes] = []
    plain: list[bytes] = []  # the payloads that may hold a line break
    for batch in batches:
        if isinstance(batch, Joined):
            lines.append(batch.text)
        else:
            lines += batch
            plain += batch
    has_line_break = b"\n" in b"".join(plain)
    groups = None
    if has_line_break or likeness:
        lines = list(chain.from_iterable(batches))
    if likeness:
        keys = list(map(likeness, lines))
        numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
        groups = list(map(numbers.__getitem__, keys))
        lines = [lines[at] for at in _line_order(groups)]
    index = Index(
        format=FORMAT,
        after=after,
        spacing=spacing,
        origins={conn: origins[conn] for conn in sorted(set(conns)) if conn in origins},
        delay=[ts - before for before, ts in zip((after, *times), times, strict=False)],
        conn=list(conns),
        kind=list(kinds),
        count=list(map(len, batches)),
        groups=groups,
        sizes=list(map(len, lines)) if has_line_break else None,
    )
    return b"\n".join([msgspec.json.encode(index), *lines, b""])


def _line_order(groups: list[int]) -> list[int]:
    return sorted(range(len(groups)), key=groups.__getitem__)


def _decode_block(content: bytes, start: int, end: int) -> Block:
    lines = io.BytesIO(content)  # it finds line breaks several times quicker than `split`
    head = lines.readline()
    version = msgspec.json.decode(head, type=_BlockVersion).format
    if version > FORMAT:
        raise RecorderError(f"the journal has format {version}, and this version reads {FORMAT}: upgrade")
    index = msgspec.json.decode(head, type=Index)
    if index.sizes is None:
        payloads = [line[:-1] for line in lines]
    else:
        starts = accumulate((size + 1 for size in index.sizes), initial=len(head))
        payloads = [content[at : at + size] for at, size in zip(starts, index.sizes, strict=False)]
    if not payloads or len(payloads) != sum(index.count):
        raise ValueError("the index does not match the records")
    if index.groups is not None:
        for at, line in zip(_line_order(index.groups), payloads.copy(), strict=True):
            payloads[at] = line
    return Block(index, payloads, start, end)


class _Span(NamedTuple):
    end: int  # the offset after the zstd frame
    inflated_size: int


def _measure(data: bytes, start: int) -> _Span | None:
    """The zstd frame at `start`, from its headers (RFC 8878). None if there is no whole one."""
    head = data[start : start + 18]
    try:
        frame = zstandard.get_frame_parameters(head)
        at = start + zstandard.frame_header_size(head)
    except zstandard.ZstdError:
        return None
    if not (head.startswith(MAGIC) and frame.has_checksum and 0 < frame.content_size <= _LARGEST):
        return None
    while at + 3 <= len(data):
        header = int.from_bytes(data[at : at + 3], "little")
        is_last = header & 1
        is_one_byte_repeated = (header >> 1) & 3 == 1
        at += 3 + (1 if is_one_byte_repeated else header >> 3)
        if is_last:
            return _Span(at + 4, frame.content_size) if at + 4 <= len(data) else None
    return None


def read_blocks(data: bytes) -> Iterator[Block]:
    """Every intact block. After damage, the search goes on from the next byte."""
    inflater = zstandard.ZstdDecompressor()
    view = memoryview(data)
    at = data.find(MAGIC)
    while at >= 0:
        resume = at + 1
        if measured := _measure(data, at):
            try:
                block = _decode_block(inflater.decompress(view[at : measured.end]), at, measured.end)
            except (zstandard.ZstdError, ValueError):
                pass
            else:
                resume = block.end
                yield block
        at = data.find(MAGIC, resume)


def split_blocks(data: bytes, inflated_size: int) -> Iterator[bytes]:
    """Cut `data` between blocks into pieces of about `inflated_size`, without inflating anything."""
    start = total = 0
    at = data.find(MAGIC)
    while at >= 0:
        measured = _measure(data, at)
        if not measured or not data.startswith(MAGIC, measured.end):
            at = data.find(MAGIC, at + 1)
            continue
        at = measured.end
        total += measured.inflated_size
        if total >= inflated_size:
            yield data[start:at]
            start = at
            total = 0
    yield data[start:]


def split_file(file: BinaryIO, inflated_size: int) -> Iterator[bytes]:
    """The pieces of `split_blocks`, read as they are needed. After damage, all the rest is read at once."""
    data = b""
    while more := file.read(max(_READ_BYTES, len(data))):
        data += more
        at = total = 0
        while (measured := _measure(data, at)) and data.startswith(MAGIC, measured.end):
            at = measured.end
            total += measured.inflated_size
            if total >= inflated_size:
                yield data[:at]
                data = data[at:]
                at = total = 0
    yield from split_blocks(data, inflated_size)
