"""From what a user gave as the data directory to something that can be read."""

import os

from recorder.base.errors import UsageError
from recorder.base.folder import Folder, LocalFolder


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """Raises UsageError if there is no archive there."""
    folder = LocalFolder(location)
    if not folder.root.is_dir():
        raise UsageError(f"there is no data directory at {folder.location}")
    if not {"journal", "parquet", "run"} & set(folder.names("")) and folder.names(""):
        raise UsageError(f"{folder.location} is not a data directory: it has no journal or parquet folder")
    return folder
