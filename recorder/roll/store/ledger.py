"""What of one journal's day has been uploaded and checked. Losing it only costs uploading again."""

import hashlib
from contextlib import suppress

import msgspec

from recorder.base import durable
from recorder.base.storage.folder import Folder, LocalFolder


class Ledger:
    def __init__(self, folder: LocalFolder, store: Folder, journal: str, day: str) -> None:
        name = hashlib.sha256(store.location.encode()).hexdigest()[:16]
        self._folder, self._path = folder, folder.root / "run" / f"uploaded-{name}" / f"{journal}.{day}.json"
        self._stamps: dict[str, tuple[int, int]] = {}
        with suppress(FileNotFoundError, msgspec.MsgspecError):
            self._stamps = msgspec.json.decode(self._path.read_bytes(), type=dict[str, tuple[int, int]])

    def stamp(self, path: str) -> tuple[int, int]:
        status = (self._folder.root / path).stat()
        return status.st_size, status.st_mtime_ns

    def has(self, path: str) -> bool:
        """Whether the file was uploaded as it is now."""
        return self._stamps.get(path) == self.stamp(path)

    def note(self, path: str, stamp: tuple[int, int]) -> None:
        self._stamps[path] = stamp
        durable.make_folder(self._path.parent)
        durable.write_file(self._path, msgspec.json.encode(self._stamps), durable=False)
