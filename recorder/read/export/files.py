"""Output files: named safely from venue text, and visible only once they are whole."""

import gzip
import hashlib
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

import zstandard


def safe_name(text: str) -> str:
    """Letters of any script stay. If anything else had to go, a digest keeps two names apart."""
    kept = re.sub(r"[^\w-]", "_", text)[:60]
    return kept if kept == text else f"{kept}.{hashlib.sha256(text.encode()).hexdigest()[:8]}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def open_output(path: Path | None) -> Iterator[BinaryIO]:
    """Standard output for None. A name that ends in .gz or .zst is compressed."""
    if path is None:
        yield sys.stdout.buffer
        return
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".gz":  # Arrow's gzip is level 9, which takes several times as long
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as stream:
                yield cast(BinaryIO, stream)
        elif path.suffix.lower() == ".zst":
            with zstandard.ZstdCompressor(level=1).stream_writer(file, closefd=False) as writer:
                yield writer
        else:
            yield file
