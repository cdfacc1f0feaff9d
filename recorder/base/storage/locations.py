"""From what a user gave as the data directory to something that can be read."""

import os

from recorder.base.errors import RecorderError, UsageError
from recorder.base.storage.folder import Folder, LocalFolder, is_url


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """Raises UsageError if there is no archive there."""
    folder: Folder
    if is_url(location):
        from recorder.base.storage.object_store import RemoteFolder

        folder = RemoteFolder(str(location))
    else:
        folder = LocalFolder(location)
        if not folder.root.is_dir():
            raise UsageError(f"there is no data directory at {folder.location}")
    try:
        names = set(folder.names(""))
    except OSError as error:
        raise RecorderError(str(error)) from None
    is_new = not names and not is_url(location)
    if not is_new and names.isdisjoint(("journal", "parquet", "run")):
        raise UsageError(f"{folder.location} is not a data directory: it has no journal or parquet folder")
    return folder
