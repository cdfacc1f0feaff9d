"""A data directory on a local disk or in an object store: all that a reader or a roll needs of either."""

import os
import re
import secrets
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, unquote, urlsplit

from recorder.base import durable
from recorder.base.errors import UsageError, choose

if TYPE_CHECKING:
    import pyarrow as pa

_COARSEST_TIME = 2 * 10**9  # ns between two times that a file system can tell apart


class Folder(ABC):
    """Paths are relative, with `/`. A missing file raises FileNotFoundError."""

    location: str
    renames_files = False
    is_shared = False  # several hosts may write to it, each under its own name

    @abstractmethod
    def names(self, path: str) -> list[str]:
        """The sorted names in a folder, without hidden ones; none if it does not exist."""

    @abstractmethod
    def read(self, path: str, offset: int = 0) -> bytes: ...

    @abstractmethod
    def size(self, path: str) -> int: ...

    @abstractmethod
    def source(self, path: str) -> "str | pa.NativeFile":
        """Something that pyarrow can open for random access."""

    def is_being_written(self, path: str) -> bool:
        return False

    @abstractmethod
    def write(self, path: str, content: bytes, *, private: bool = False) -> None:
        """Durably, and whole or not at all. `private` closes the file and a new folder to other users."""

    @abstractmethod
    def scratch(self, near: str) -> Path:
        """A local folder in which to make a file for `add_file`."""

    @abstractmethod
    def add_file(self, path: str, local: Path, crc32: int) -> None:
        """`local` may be gone afterwards."""

    @abstractmethod
    def copy(self, path: str, target: str, *, private: bool = False) -> None: ...

    @abstractmethod
    def delete(self, path: str) -> None:
        """It need not exist. On a disk it may be a folder."""

    @abstractmethod
    def replace_files(
        self, path: str, old: Collection[str], new: Mapping[str, str], staging: str, *, private: bool = False
    ) -> None:
        """In a folder, delete the names `old` and move files in as `new`. Both are never there at once."""

    @abstractmethod
    def locked(self, name: str) -> AbstractContextManager[None]: ...


class LocalFolder(Folder):
    renames_files = True

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root).expanduser()
        self.location = str(self.root)

    def names(self, path: str) -> list[str]:
        try:
            listed = os.listdir(f"{self.location}/{path}")
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted([name for name in listed if name[0] != "."])

    def read(self, path: str, offset: int = 0) -> bytes:
        with open(f"{self.location}/{path}", "rb", buffering=0) as file:
            file.seek(offset)
            return file.read()

    def size(self, path: str) -> int:
        return os.stat(f"{self.location}/{path}").st_size

    def settled_time(self, path: str) -> int:
        """When a folder's names last changed; 1 if it does not exist.

        0 if that is so recent that the file system's coarse clock might not show another change.
        """
        try:
            changed = os.stat(f"{self.location}/{path}").st_mtime_ns
        except (FileNotFoundError, NotADirectoryError):
            return 1
        return changed if changed < time.time_ns() - _COARSEST_TIME else 0

    def source(self, path: str) -> str:
        return f"{self.location}/{path}"

    def is_being_written(self, path: str) -> bool:
        return durable.is_locked(self.root / path)

    def write(self, path: str, content: bytes, *, private: bool = False) -> None:
        durable.make_folder((self.root / path).parent, private=private)
        durable.write_file(self.root / path, content, private=private)

    def scratch(self, near: str) -> Path:
        durable.make_folder(self.root / near)
        return self.root / near

    def add_file(self, path: str, local: Path, crc32: int) -> None:
        durable.sync(local)
        local.rename(self.root / path)

    def copy(self, path: str, target: str, *, private: bool = False) -> None:
        durable.make_folder((self.root / target).parent, private=private)
        _link(self.root / path, self.root / target)
        durable.sync((self.root / target).parent)

    def delete(self, path: str) -> None:
        if (self.root / path).is_dir():
            shutil.rmtree(self.root / path)
        else:
            (self.root / path).unlink(missing_ok=True)

    def replace_files(
        self, path: str, old: Collection[str], new: Mapping[str, str], staging: str, *, private: bool = False
    ) -> None:
        folder = self.root / path
        added = {name: self.root / staged for name, staged in new.items()}
        durable.make_folder(folder.parent, private=private)
        if not old and folder.exists():
            for name, staged in added.items():
                staged.rename(folder / name)
            durable.sync(folder)
            return
        # Adding and removing must be one step, or a reader would see rows twice: build the folder anew.
        fresh = self.root / staging / folder.parent.name
        shutil.rmtree(fresh, ignore_errors=True)
        fresh.mkdir(mode=0o700 if private else 0o777)
        kept = {name: folder / name for name in self.names(path) if name not in old}
        for name, file in (added | kept).items():
            _link(file, fresh / name)
        durable.sync(fresh)
        if not folder.exists():
            fresh.rename(folder)
        elif any(fresh.iterdir()):
            durable.exchange_folders(fresh, folder)
        else:
            folder.rename(fresh)
        durable.sync(folder.parent)

    def locked(self, name: str) -> AbstractContextManager[None]:
        return durable.locked(self.root / "run" / f"{name}.lock")

    def identity(self) -> str:
        """A random name for this directory, which keeps its files apart from others' in a shared store."""
        path = self.root / "identity"
        if not path.exists():
            with self.locked("identity"):
                if not path.exists():
                    durable.write_file(path, f"{secrets.token_hex(4)}\n".encode())
        return path.read_text().strip()


def _link(path: Path, other: Path) -> None:
    try:
        other.hardlink_to(path)
    except PermissionError:  # a file system without hard links
        shutil.copy(path, other)
        durable.sync(other)


def is_url(location: str | os.PathLike[str]) -> bool:
    return "://" in str(location)


def split_store_url(url: str) -> tuple[str, str, dict[str, str]]:
    """The scheme, the bucket and prefix or the folder, and the options."""
    if "@" in url.partition("://")[2].partition("/")[0]:
        raise UsageError("a store's URL must not hold keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    if not re.match(r"(?i)s3://[\w.-]+($|[/?])|file:///", url):
        raise UsageError(f"{url!r} is not a store; write it like s3://bucket/prefix or file:///mnt/ticks")
    parts = urlsplit(url)
    valid = ("endpoint_override", "region", "scheme")
    options = {choose("store option", key, valid): value for key, value in parse_qsl(parts.query)}
    return parts.scheme, (parts.netloc + unquote(parts.path)).rstrip("/"), options
