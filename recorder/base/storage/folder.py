"""A data directory as readers see it, on a local disk or in an object store."""

import os
import re
import secrets
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from recorder.base import durable
from recorder.base.errors import UsageError, choose


class Folder(ABC):
    """Paths are relative, with `/`. A missing file raises FileNotFoundError."""

    location: str
    renames_files = False

    @abstractmethod
    def names(self, path: str) -> list[str]:
        """The sorted names in a folder, without hidden ones; none if it does not exist."""

    @abstractmethod
    def read(self, path: str, offset: int = 0) -> bytes: ...

    @abstractmethod
    def size(self, path: str) -> int: ...

    @abstractmethod
    def source(self, path: str) -> Any:
        """Something that pyarrow can open for random access."""

    def is_being_written(self, path: str) -> bool:
        return False


class LocalFolder(Folder):
    renames_files = True

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root).expanduser()
        self.location = str(self.root)

    def names(self, path: str) -> list[str]:
        try:
            return sorted(name for name in os.listdir(self.root / path) if not name.startswith("."))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self, path: str, offset: int = 0) -> bytes:
        with (self.root / path).open("rb") as file:
            file.seek(offset)
            return file.read()

    def size(self, path: str) -> int:
        return (self.root / path).stat().st_size

    def source(self, path: str) -> str:
        return f"{self.location}/{path}"

    def is_being_written(self, path: str) -> bool:
        return durable.is_locked(self.root / path)

    def identity(self) -> str:
        """A random name for this directory, which keeps its files apart from others' in a shared store."""
        path = self.root / "identity"
        if not path.exists():
            with durable.locked(self.root / "run" / "identity.lock"):
                if not path.exists():
                    durable.write_file(path, f"{secrets.token_hex(4)}\n".encode())
        return path.read_text().strip()


def is_url(location: str | os.PathLike[str]) -> bool:
    return "://" in str(location)


def split_store_url(url: str) -> tuple[str, str, dict[str, str]]:
    """The scheme, the bucket and prefix or the folder, and the options."""
    if "@" in url.partition("://")[2].partition("/")[0]:
        raise UsageError("a store's URL must not hold keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    if not re.match(r"(?i)s3://[\w.-]+($|[/?])|file:///", url):
        raise UsageError(f"{url!r} is not a store; write it like s3://bucket/prefix or file:///mnt/ticks")
    parts, valid = urlsplit(url), ("endpoint_override", "region", "scheme")
    options = {choose("store option", key, valid): value for key, value in parse_qsl(parts.query)}
    return parts.scheme, (parts.netloc + unquote(parts.path)).rstrip("/"), options
