"""The file that says that a data directory holds made-up data, so that it never passes for real."""

import logging

from recorder.base import durable
from recorder.base.storage.folder import Folder, LocalFolder

log = logging.getLogger(__name__)

DEMO_MARK = "SIMULATED.txt"


def is_demo(folder: Folder) -> bool:
    return DEMO_MARK in folder.names("")


def mark_demo(folder: LocalFolder) -> None:
    durable.write_file(folder.root / DEMO_MARK, b"Everything here was made up by `recorder demo`.\n")


def warn_if_demo(folder: Folder) -> None:
    """Call before adding data that may be real."""
    if is_demo(folder):
        log.warning(
            "%s holds made-up data from `recorder demo`, and what you add now will be mixed with it; "
            "keep real data in another directory",
            folder.location,
        )
