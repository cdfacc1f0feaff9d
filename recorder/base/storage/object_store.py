"""A data directory in an object store, through pyarrow's filesystems."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from recorder.base import durable
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import Folder, split_store_url


def _s3(given: dict[str, str]) -> Any:
    """Credentials come from the AWS SDK's usual chain: the environment, a profile, or the host's role."""
    environ = os.environ
    usual = {
        "endpoint_override": environ.get("AWS_ENDPOINT_URL_S3") or environ.get("AWS_ENDPOINT_URL"),
        "region": environ.get("AWS_REGION") or environ.get("AWS_DEFAULT_REGION"),
    }
    options = {key: value for key, value in usual.items() if value} | given
    if "endpoint_override" in options:
        options.setdefault("region", "us-east-1")  # or the SDK would ask the host's metadata service
    retries = fs.AwsStandardS3RetryStrategy(max_attempts=2)
    return fs.S3FileSystem(connect_timeout=5, request_timeout=30, retry_strategy=retries, **options)


class RemoteFolder(Folder):
    def __init__(self, url: str) -> None:
        scheme, self._root, options = split_store_url(url)
        self.location = url.partition("?")[0].rstrip("/")
        self._has_folders = scheme == "file"
        self._fs = fs.LocalFileSystem() if self._has_folders else _s3(options)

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

    def source(self, path: str) -> Any:
        return self._fs.open_input_file(self._at(path))

    def put(self, path: str, content: bytes) -> None:
        """Returns only once the stored copy has been read back and found equal."""
        with self._writing(path) as stream:
            stream.write(content)
        if self.read(path) != content:
            raise OSError(f"{self.location}/{path} came back changed")

    def put_file(self, path: str, local: Path, crc32: int) -> None:
        if file_crc32(str(local)) != crc32:
            raise OSError(f"{local} is damaged, so it is not uploaded; see `recorder verify`")
        with pa.input_stream(str(local), compression=None) as source, self._writing(path) as stream:
            source.download(stream, 2**23)
        self.check(path, crc32)

    def check(self, path: str, crc32: int) -> None:
        if file_crc32(self.source(path)) != crc32:
            self.delete(path)
            raise OSError(f"{self.location}/{path} came back changed")

    def move(self, path: str, target: str) -> None:
        self._make_parent(target)
        self._fs.move(self._at(path), self._at(target))

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.delete_file(self._at(path))

    def _at(self, path: str) -> str:
        return f"{self._root}/{path}".rstrip("/")

    def _make_parent(self, path: str) -> None:
        if self._has_folders:
            self._fs.create_dir(self._at(path).rpartition("/")[0])

    @contextmanager
    def _writing(self, path: str) -> Iterator[Any]:
        """An object appears whole or not at all; on a file system that takes a rename."""
        parent, _, name = self._at(path).rpartition("/")
        target = f"{parent}/.{name}.tmp" if self._has_folders else self._at(path)
        self._make_parent(path)
        with self._fs.open_output_stream(target, compression=None) as stream:
            yield stream
        if self._has_folders:
            durable.sync(Path(target))
            self._fs.move(target, self._at(path))
            durable.sync(Path(parent))
