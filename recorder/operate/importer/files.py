"""From what a user names to lines of text: through pipes, folders, archives, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, NamedTuple, cast

import zstandard

from recorder.base.errors import RecorderError
from recorder.base.streams import MAX_FRAME_BYTES
from recorder.base.text import sniff_encoding

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_LONGEST = 5 * MAX_FRAME_BYTES  # a binary frame is spelled out at up to four characters a byte
_DEEPEST = 3  # archives within archives
_UNREADABLE = (
    *(OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zstandard.ZstdError),
    *(tarfile.TarError, zipfile.BadZipFile, NotImplementedError),
)
_CHUNK_BYTES = 4 * 2**20
MOST_BLANK_BYTES = 16 * 2**20  # in lines that hold nothing, beyond as many bytes as the other lines hold
_PCAP = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_CSV = re.compile(r'\s*"?exchange"?[,;\t]"?symbol"?[,;\t]"?timestamp"?[,;\t]"?local_timestamp')


class LineChunk(NamedTuple):
    """Whole lines as UTF-8, each ended by a line feed."""

    first_line: int
    text: bytes

    def lines(self) -> list[bytes]:
        return self.text.split(b"\n")[:-1]

    def numbers(self, lines: list[bytes]) -> range:
        return range(self.first_line, self.first_line + len(lines))

    def numbered(self) -> Iterator[tuple[int, bytes]]:
        return enumerate(self.lines(), self.first_line)


@dataclass
class CaptureFile:
    name: PurePath  # as the user knows it; a member's is below its archive's
    path: Path  # where it can be read, again and again
    member: str | None = None  # if it is in the zip archive at `path`
    is_named: bool = True  # by the user, and not merely found in a folder or an archive
    is_packed: bool = False  # compressed or zipped, so that a cut would show
    cut_after: int | None = None  # once read: the last whole line, if its compression breaks off

    def chunks(self) -> Iterator[LineChunk]:
        number = 1
        blank = filled = 0

        def next_line() -> int:
            return number

        for text in self._whole_lines(next_line):
            blank_here = _blank_bytes(text)
            blank += blank_here
            filled += len(text) - blank_here
            if blank > MOST_BLANK_BYTES + filled:
                raise _too_blank(self.name)
            yield LineChunk(number, text)
            number += text.count(b"\n")

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Numbered, and without their endings. A long run of blank lines may be left out."""
        for chunk in self.chunks():
            if not chunk.text.isspace():
                yield from chunk.numbered()

    def path_words(self) -> set[str]:
        return set(re.split(r"[^a-z0-9-]+|(?<!usdt)(?<!coin)-", str(self.name).lower()))

    def cut_warnings(self) -> list[str]:
        if self.cut_after is None:
            return []
        return [
            f"it is cut short: its compressed data ends after line {self.cut_after:,}, and the rest is lost"
        ]

    def _whole_lines(self, next_line: Callable[[], int]) -> Iterator[bytes]:
        pieces: list[bytes] = []
        size = 0
        enough = 2**16  # the first chunk is small, since telling a file's kind needs no more
        with _reading(self.name), _decompressed(self) as file:
            try:
                for piece in _as_utf8(file):
                    pieces.append(piece)
                    size += len(piece)
                    if size < enough:
                        continue
                    text, rest = _split_off_lines(b"".join(pieces))
                    if len(rest) >= _LONGEST:
                        raise RecorderError(f"{self.name}, line {next_line()}: it is longer than any frame")
                    pieces = [rest]
                    size = len(rest)
                    enough = size + _CHUNK_BYTES
                    if text:
                        yield _with_plain_ends(text)
            except EOFError:
                text, _ = _split_off_lines(b"".join(pieces))
                if text:
                    yield _with_plain_ends(text)
                self.cut_after = next_line() - 1
                return
        if rest := b"".join(pieces):
            yield _with_plain_ends(rest if rest.endswith((b"\n", b"\r")) else rest + b"\n")


def _as_utf8(file: "_Reader") -> Iterator[bytes]:
    encoding = sniff_encoding(file.peek(4)[:4])
    pieces = iter(lambda: file.read1(2**20), b"")
    if encoding.startswith("utf-8"):
        return pieces
    decode = codecs.getincrementaldecoder(encoding)("surrogateescape").decode
    return (decode(piece).encode("utf-8", "surrogateescape") for piece in pieces)


def _split_off_lines(text: bytes) -> tuple[bytes, bytes]:
    """The whole lines, and the rest. A carriage return at the very end may yet get its line feed."""
    end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, len(text) - 2) + 1
    return text[:end], text[end:]


def _with_plain_ends(text: bytes) -> bytes:
    if b"\r" in text:  # CR CR LF comes from converting twice
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text.isascii():  # each of several joined files may start with a mark
        text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return text


def _blank_bytes(text: bytes) -> int:
    """About how many lie in blank lines. It counts only where those make up most of the text."""
    sample = text[:: max(1, len(text) // 1000) | 1]
    if len(sample.translate(None, b" \t\n\f\v")) * 2 > len(sample):
        return 0
    return len(text) - len(text.translate(None, b" \t\n\f\v"))


def _too_blank(name: PurePath) -> RecorderError:
    return RecorderError(
        f"{name} has more blank lines than text, by over the limit of {MOST_BLANK_BYTES // 2**20} MiB"
    )


class _Zstd(io.RawIOBase):
    """zstandard's own reader takes a file that is cut short for a whole one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._ready = memoryview(b"")
        self._unused = b""
        self._frame: zstandard.ZstdDecompressionObj | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        while not self._ready:
            data = self._unused or self._file.read(4096)
            self._unused = b""
            if not data:
                if self._frame:
                    raise EOFError("it ends in the middle of a zstd frame")
                return 0
            frame = self._frame or zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(frame.decompress(data))
            self._frame = None if frame.eof else frame
            if frame.eof:
                self._unused = frame.unused_data
        target = memoryview(buffer)
        count = min(len(target), len(self._ready))
        target[:count] = self._ready[:count]
        self._ready = self._ready[count:]
        return count


_Reader = io.BufferedReader | gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile
_OPENERS: dict[bytes, Callable[[IO[bytes]], _Reader]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(_Zstd(file)),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}


@contextmanager
def _decompressed(file: CaptureFile) -> Iterator[_Reader]:
    with ExitStack() as stack:
        stored: io.BufferedReader
        if file.member is None:
            stored = stack.enter_context(file.path.open("rb"))
        else:
            archive = stack.enter_context(zipfile.ZipFile(file.path))
            stored = cast(io.BufferedReader, stack.enter_context(archive.open(file.member)))
        start = stored.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        file.is_packed = file.is_packed or opener is not None or file.member is not None
        reader: _Reader = opener(stored) if opener else stored
        with reader:
            yield reader


@contextmanager
def _reading(name: PurePath) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise RecorderError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None


def find_captures(file: CaptureFile, scratch: Path, depth: int = 0) -> Iterator[CaptureFile]:
    """The files in or below `file`. A pipe, or a member of a tar archive, is copied to `scratch`."""

    def spooled(content: IO[bytes] | _Reader) -> Path:
        blank = filled = 0
        with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as copy:
            while data := content.read(_CHUNK_BYTES):
                blank_here = _blank_bytes(data)
                blank += blank_here
                filled += len(data) - blank_here
                if blank > MOST_BLANK_BYTES + filled:
                    raise _too_blank(file.name)
                copy.write(data)
        return Path(copy.name)

    with _reading(file.name):
        if file.path.is_dir():
            for path in sorted(file.path.iterdir()):
                if not _is_hidden(path.name) and path.suffix != ".CHECKSUM":
                    yield from find_captures(CaptureFile(path, path, is_named=False), scratch, depth)
            return
        if not file.path.is_file():
            with file.path.open("rb") as pipe:
                file.path = spooled(pipe)
        with _decompressed(file) as content:
            head = _head(content)
        if head.startswith(_PCAP) and b"\0" in head[:8]:
            raise RecorderError(
                f"{file.name} is a pcap file, as cryptofeed 3 writes; only 2.x text captures are read"
            )
        if _CSV.match(head.decode(sniff_encoding(head), "replace")):
            raise RecorderError(
                f"{file.name} is Tardis's normalised CSV, which holds no raw frames; "
                "import the raw data slices, or the output of tardis-machine's /replay"
            )
        is_zip = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if not is_zip and head[257:262] != b"ustar":
            yield file
            return
        if depth == _DEEPEST:
            raise RecorderError(f"{file.name} lies in {depth} archives, one inside the other; unpack them")
        if file.member is not None:
            with _decompressed(file) as content:
                file = replace(file, path=spooled(content), member=None)
        members = _zip_members(file) if is_zip else _tar_members(file)
        for name, member in members:
            if any(map(_is_hidden, PurePath(name).parts)):
                continue
            inner = CaptureFile(file.name / name.lstrip("/"), file.path, name, is_named=False)
            if member is not None:
                inner = replace(inner, path=spooled(member), member=None)
            yield from find_captures(inner, scratch, depth + 1)


def require_whole(file: CaptureFile) -> None:
    """Raises RecorderError unless it is compressed, and its data ends as its compression says."""
    with _reading(file.name), _decompressed(file) as content:
        while content.read(_CHUNK_BYTES):
            pass
    if not file.is_packed:
        raise RecorderError(f"{file.name} is not compressed, as the venue's files are")


def _head(content: _Reader) -> bytes:
    try:
        return content.read(512)
    except EOFError:  # cut short, which reading its lines reports
        return b""


def _is_hidden(name: str) -> bool:
    return name == "__MACOSX" or (name.startswith(".") and name != "..")


def _zip_members(file: CaptureFile) -> Iterator[tuple[str, IO[bytes] | None]]:
    """With no content, since each can be read where it is."""
    if not zipfile.is_zipfile(file.path):
        raise RecorderError(f"{file.name} is a zip archive that is cut short, or compressed once more")
    with zipfile.ZipFile(file.path) as archive:
        members = [info for info in archive.infolist() if not info.is_dir()]
    if any(info.flag_bits & 1 for info in members):
        raise RecorderError(f"{file.name} is a zip archive with a password; unpack it first")
    if any(info.filename in ("xl/workbook.xml", "content.xml") for info in members):
        raise RecorderError(f"{file.name} is a spreadsheet's workbook; import the file as it was downloaded")
    return ((info.filename, None) for info in members)


def _tar_members(file: CaptureFile) -> Iterator[tuple[str, IO[bytes] | None]]:
    try:
        with _decompressed(file) as content, tarfile.open(fileobj=content, mode="r|") as archive:
            for info in archive:
                if info.isfile() and (member := archive.extractfile(info)):
                    yield info.name, member
    except (EOFError, tarfile.ReadError) as error:
        raise RecorderError(f"{file.name} is a tar archive that is cut short or damaged: {error}") from None
