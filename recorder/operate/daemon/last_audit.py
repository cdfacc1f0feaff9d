"""What the last `audit --repair` left incomplete. The daemon shows it among its metrics."""

from contextlib import suppress
from typing import NamedTuple

import msgspec

from recorder.base.storage.folder import Folder

_PATH = "run/last-audit.json"


class Incomplete(NamedTuple):
    exchange: str
    table: str
    streams: int


class LastAudit(msgspec.Struct):
    time: int
    incomplete: list[Incomplete]  # with a 0 for each table that was audited and has none


def write_last_audit(folder: Folder, audit: LastAudit) -> None:
    folder.write(_PATH, msgspec.json.encode(audit))


def read_last_audit(folder: Folder) -> LastAudit | None:
    with suppress(OSError, msgspec.MsgspecError):
        return msgspec.json.decode(folder.read(_PATH), type=LastAudit)
    return None
