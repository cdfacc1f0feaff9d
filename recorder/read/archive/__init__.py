"""`recorder.Archive`: the Python interface. Its methods lie in a module for each subject."""

import os

from recorder.base.storage.locations import open_folder
from recorder.read.archive.books import BookCalls
from recorder.read.archive.replays import ReplayCalls
from recorder.read.archive.series import SeriesCalls
from recorder.read.archive.tables import TableCalls
from recorder.read.scan.archive_index import ArchiveIndex


class Archive(TableCalls, ReplayCalls, BookCalls, SeriesCalls):
    """A data directory or an `s3://` store, including what is recorded and not yet rolled.

    `exchange`, `symbol`, `market`, `channel` and `kind` each take a name or a list. Symbols ignore case and
    separators; `BTC*` is a pattern, and `BTC/USDT:USDT` the perpetual. Channels may be the config's words.
    `start` is inclusive and `end` exclusive; a time without a zone is UTC. A name that matches nothing warns.
    """

    def __init__(self, data: str | os.PathLike[str] = "data") -> None:
        self._data = data
        self._index = ArchiveIndex(open_folder(data))

    def __repr__(self) -> str:
        return f"Archive({self._index.folder.location!r})"

    def __reduce__(self) -> tuple[type["Archive"], tuple[str | os.PathLike[str]]]:
        return Archive, (self._data,)
