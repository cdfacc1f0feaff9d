"""What the daemon and its roll child say to each other, as JSON lines.

The daemon writes to the child's stdin. The child answers on a pipe of its own, since anything may print.
"""

from typing import NamedTuple, TypeAlias

import msgspec

from recorder.base.retention import Retention
from recorder.base.settings import Numbers
from recorder.base.streams import Stream
from recorder.capture.status import Findings, Sample


class SampleBatch(msgspec.Struct, tag=True):
    by_journal: dict[str, list[Sample]]


class RollRequest(msgspec.Struct, tag=True):
    """Each one asks for a pass."""

    data_dir: str
    numbers: Numbers | None
    pack_journal: bool
    store: str | None
    retention: Retention
    role: str = "run"  # the daemon's, which names its segments
    watched: list[str] = []  # the journals to be looked at between passes
    last: bool = False  # exit after this pass


class Rolled(msgspec.Struct, tag=True):
    journal: str
    through: int
    broken_books: list[tuple[Stream, str]]
    problems: list[str]


class Uploaded(msgspec.Struct, tag=True):
    waiting: int  # files
    error: str


class BestPrices(NamedTuple):
    stream: Stream
    bid: float
    ask: float


class BookNews(msgspec.Struct, tag=True):
    """What the journal shows of the books between two passes."""

    journal: str
    through: int
    crossed: list[Stream]  # at two looks in a row
    best: list[BestPrices]


Report: TypeAlias = Rolled | Uploaded | Findings | BookNews
