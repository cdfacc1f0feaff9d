"""The lines of a capture file, whatever it is compressed with and however it was saved."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zstandard

from recorder.base.errors import RecorderError
from recorder.base.streams import MAX_FRAME_BYTES
from recorder.base.text import sniff_encoding

_LONGEST = 5 * MAX_FRAME_BYTES  # a binary frame is spelled out at up to four characters a byte


class _Zstd(io.RawIOBase):
    """zstandard's own reader takes a file that is cut short for a whole one."""

    def __init__(self, file: Any) -> None:
        self._file, self._frame, self._ready = file, None, memoryview(b"")
        self._unused = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            data, self._unused = self._unused or self._file.read(4096), b""
            if not data:
                if self._frame:
                    raise EOFError("it ends in the middle of a zstd frame")
                return 0
            frame: Any = self._frame or zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(frame.decompress(data))
            self._frame, self._unused = (None, frame.unused_data) if frame.eof else (frame, b"")
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count


_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(_Zstd(file)),
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def read_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Numbered lines, without their endings, as UTF-8."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            for magic, opener in _OPENERS.items():
                if file.peek(8).startswith(magic):
                    file = stack.enter_context(opener(file))
                    break
            encoding = sniff_encoding(file.peek(4)[:4])
            text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="\n")
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST), ""), 1):
                if len(line) == _LONGEST:
                    raise RecorderError(f"{path}, line {number}: the line is longer than any frame can be")
                yield number, line.rstrip("\r\n").encode("utf-8", "surrogateescape")
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise RecorderError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
