"""A data directory in an object store, or in a folder that stands in for one."""

import os
import shutil
import tempfile
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
from pyarrow import fs

from recorder.base import durable
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import Folder, split_store_url
from recorder.base.storage.s3 import Bucket


class RemoteFolder(Folder):
    """A write returns only once the stored copy has been read back and found equal."""

    is_shared = True

    def __init__(self, url: str) -> None:
        scheme, self._root, options = split_store_url(url)
        self.location = url.partition("?")[0].rstrip("/")
        self._bucket = None if scheme == "file" else Bucket(self._root.partition("/")[0], options)

    @cached_property
    def _fs(self) -> fs.FileSystem:
        return self._bucket.filesystem() if self._bucket else fs.LocalFileSystem()

    def names(self, path: str) -> list[str]:
        try:
            found = self._fs.get_file_info(fs.FileSelector(self._at(path), allow_not_found=True))
        except OSError as error:
            raise OSError(f"cannot list {self.location}: {error}") from None
        return sorted(info.base_name for info in found if not info.base_name.startswith("."))

    def read(self, path: str, offset: int = 0) -> bytes:
        with self.source(path) as file:
            file.seek(offset)
            return bytes(file.read())

    def size(self, path: str) -> int:
        info = self._fs.get_file_info(self._at(path))
        if not info.is_file:
            raise FileNotFoundError(2, "No such file", f"{self.location}/{path}")
        return int(info.size)

    def source(self, path: str) -> pa.NativeFile:
        return self._fs.open_input_file(self._at(path))

    def write(self, path: str, content: bytes, *, private: bool = False) -> None:
        self._put(path, BytesIO(content))
        if self.read(path) != content:
            raise OSError(f"{self.location}/{path} came back changed")

    def scratch(self, near: str) -> Path:
        return Path(tempfile.gettempdir())

    def add_file(self, path: str, local: Path, crc32: int) -> None:
        if file_crc32(str(local)) != crc32:
            raise OSError(f"{local} is damaged, so it is not uploaded; see `recorder verify`")
        with local.open("rb") as file:
            self._put(path, file)
        if file_crc32(self.source(path)) != crc32:
            self.delete(path)
            raise OSError(f"{self.location}/{path} came back changed")

    def copy(self, path: str, target: str, *, private: bool = False) -> None:
        self._make_parent(target)
        self._fs.copy_file(self._at(path), self._at(target))

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.delete_file(self._at(path))

    def replace_files(
        self, path: str, old: Collection[str], new: Mapping[str, str], staging: str, *, private: bool = False
    ) -> None:
        """The old go first, so that a plain reader may for a moment miss rows but never sees one twice."""
        for name in old:
            self.delete(f"{path}/{name}")
        for name, staged in new.items():
            self._make_parent(f"{path}/{name}")
            self._fs.move(self._at(staged), self._at(f"{path}/{name}"))

    def locked(self, name: str) -> AbstractContextManager[None]:
        """A store has no locks: each host writes only files of its own name."""
        return nullcontext()

    def _at(self, path: str) -> str:
        return f"{self._root}/{path}".rstrip("/")

    def _make_parent(self, path: str) -> None:
        if not self._bucket:
            durable.make_folder(Path(self._at(path)).parent)

    def _put(self, path: str, content: BinaryIO) -> None:
        """An object appears whole or not at all; on a file system that takes a rename."""
        if self._bucket:
            self._bucket.put(self._at(path).partition("/")[2], content)
            return
        self._make_parent(path)
        target = Path(self._at(path))
        temporary = target.with_name(f".{target.name}.tmp")
        with temporary.open("wb") as file:
            shutil.copyfileobj(content, file)
        durable.sync(temporary)
        os.replace(temporary, target)
        durable.sync(target.parent)
