"""From what a user names to lines of text: through pipes, folders, archives, compression and encodings."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING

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
_PCAP = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_CSV = re.compile(r'\s*"?exchange"?[,;\t]"?symbol"?[,;\t]"?timestamp"?[,;\t]"?local_timestamp')


@dataclass
class CaptureFile:
    name: PurePath  # as the user knows it; a member's is below its archive's
    path: Path  # where it can be read, again and again
    is_named: bool = True  # by the user, and not merely found in a folder or an archive
    cut_after: int | None = None  # once read: the last whole line, if its compression breaks off

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Numbered lines, without their endings, as UTF-8."""
        with _reading(self.name), _decompressed(self.path) as file:
            text = io.TextIOWrapper(file, sniff_encoding(file.peek(4)[:4]), "surrogateescape", newline="")
            number, before = 0, ""
            try:
                for line in iter(lambda: text.readline(_LONGEST), ""):
                    if not (line == "\r\n" and before.endswith("\r")):  # CR CR LF, from converting twice
                        number += 1
                        if len(line) == _LONGEST:
                            raise RecorderError(f"{self.name}, line {number}: it is longer than any frame")
                        yield number, line.lstrip("\ufeff").rstrip("\r\n").encode("utf-8", "surrogateescape")
                    before = line
            except EOFError:
                self.cut_after = number


class _Zstd(io.RawIOBase):
    """zstandard's own reader takes a file that is cut short for a whole one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ready, self._unused = file, memoryview(b""), b""
        self._frame: zstandard.ZstdDecompressionObj | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        while not self._ready:
            data, self._unused = self._unused or self._file.read(4096), b""
            if not data:
                if self._frame:
                    raise EOFError("it ends in the middle of a zstd frame")
                return 0
            frame = self._frame or zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(frame.decompress(data))
            self._frame, self._unused = (None, frame.unused_data) if frame.eof else (frame, b"")
        target = memoryview(buffer)
        count = min(len(target), len(self._ready))
        target[:count], self._ready = self._ready[:count], self._ready[count:]
        return count


_Reader = io.BufferedReader | gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile
_OPENERS: dict[bytes, Callable[[IO[bytes]], _Reader]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(_Zstd(file)),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}


@contextmanager
def _decompressed(path: Path) -> Iterator[_Reader]:
    with path.open("rb") as file:
        opener = next((each for magic, each in _OPENERS.items() if file.peek(8).startswith(magic)), None)
        with opener(file) if opener else file as reader:
            yield reader


@contextmanager
def _reading(name: PurePath) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise RecorderError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None


def find_captures(file: CaptureFile, scratch: Path, depth: int = 0) -> Iterator[CaptureFile]:
    """The files in or below `file`. What can be read only once, or is archived, is put in `scratch`."""

    def spooled(content: IO[bytes]) -> Path:
        with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as copy:
            shutil.copyfileobj(content, copy)
        return Path(copy.name)

    with _reading(file.name):
        if file.path.is_dir():
            for path in sorted(file.path.iterdir()):
                if not _is_hidden(path.name):
                    yield from find_captures(CaptureFile(path, path, is_named=False), scratch, depth)
            return
        if not file.path.is_file():
            with file.path.open("rb") as pipe:
                file.path = spooled(pipe)
        with _decompressed(file.path) as content:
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
        for name, member in _zip_members(file) if is_zip else _tar_members(file):
            if not any(map(_is_hidden, PurePath(name).parts)):
                inner = CaptureFile(file.name / name.lstrip("/"), spooled(member), is_named=False)
                yield from find_captures(inner, scratch, depth + 1)


def _head(content: _Reader) -> bytes:
    try:
        return content.read(512)
    except EOFError:  # cut short, which reading its lines reports
        return b""


def _is_hidden(name: str) -> bool:
    return name == "__MACOSX" or (name.startswith(".") and name != "..")


def _zip_members(file: CaptureFile) -> Iterator[tuple[str, IO[bytes]]]:
    if not zipfile.is_zipfile(file.path):
        raise RecorderError(f"{file.name} is a zip archive that is cut short, or compressed once more")
    with zipfile.ZipFile(file.path) as archive:
        for info in (info for info in archive.infolist() if not info.is_dir()):
            if info.flag_bits & 1:
                raise RecorderError(f"{file.name} is a zip archive with a password; unpack it first")
            with archive.open(info) as member:
                yield info.filename, member


def _tar_members(file: CaptureFile) -> Iterator[tuple[str, IO[bytes]]]:
    try:
        with _decompressed(file.path) as content, tarfile.open(fileobj=content, mode="r|") as archive:
            for info in archive:
                if info.isfile() and (member := archive.extractfile(info)):
                    yield info.name, member
    except (EOFError, tarfile.ReadError) as error:
        raise RecorderError(f"{file.name} is a tar archive that is cut short or damaged: {error}") from None
