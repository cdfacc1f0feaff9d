"""What the daemon and its roll child say to each other, as JSON lines on the child's stdin and stdout."""

import msgspec

from recorder.base.retention import Retention
from recorder.base.settings import Numbers
from recorder.base.streams import Stream
from recorder.capture.status import Sample


class Samples(msgspec.Struct, tag=True):
    by_journal: dict[str, list[Sample]]


class RollRequest(msgspec.Struct, tag=True):
    """Each one asks for a pass."""

    data_dir: str
    numbers: Numbers | None
    pack_journal: bool
    store: str | None
    retention: Retention
    last: bool = False  # exit after this pass


class Rolled(msgspec.Struct, tag=True):
    journal: str
    through: int
    broken_books: list[tuple[Stream, str]]
    problems: list[str]


class Uploaded(msgspec.Struct, tag=True):
    waiting: int  # files
    error: str
