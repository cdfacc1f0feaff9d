"""What capture reports of a feed, and the samples of its frames that are decoded to check them."""

from enum import StrEnum
from typing import NamedTuple

import msgspec

from recorder.base.streams import Origin, Stream


class Condition(StrEnum):
    """Every way in which a wanted stream can yield no rows in time, short of the disk or the roll."""

    DISCONNECTED = "disconnected"
    LOGGED_OUT = "logged_out"  # the keys are missing, or the login fails
    REFUSED = "refused"
    UNACKNOWLEDGED = "unacknowledged"
    SILENT = "silent"
    RENAMED = "renamed"  # its rows land under another symbol
    BROKEN_BOOK = "broken_book"  # it waits for a new snapshot
    LATE = "late"  # its connection has fallen behind the venue
    UNDECODABLE = "undecodable"
    NO_ROWS = "no_rows"  # its frames decode, and yet the roll gets no row from them


class Fault(msgspec.Struct):
    """Streams that are in one condition for one cause."""

    condition: Condition
    detail: str
    streams: list[Stream]
    failing: bool = True  # it makes the feed degraded


class UnknownField(msgspec.Struct, frozen=True, order=True):
    market: str
    channel: str
    key: str


class FeedStatus(msgspec.Struct):
    name: str
    exchange: str
    state: str  # starting, live, degraded, down or stopped
    connections: int = 0
    streams: int = 0
    open_gaps: int = 0  # streams that no connection has
    refused: int = 0  # those of them that the venue refused
    frames: int = 0
    last_data: int = 0
    reconnects: int = 0
    resyncs: int = 0
    error: str = ""
    rate: float = 0  # frames a second
    faults: list[Fault] = []
    undecodable: int = 0  # frames, as found by the roll
    unknown_fields: list[UnknownField] = []
    backfills_owed: int = 0  # streams
    backfill_age: float = 0  # seconds since the oldest of those outages ended
    notes: list[str] = []
    delay: float = 0  # seconds by which its slowest connection is behind the venue
    private: bool = False


class Sample(NamedTuple):
    ts: int
    origin: Origin
    stream: Stream | None  # None if capture could not tell
    payload: bytes


class Findings(msgspec.Struct, tag=True):
    """What decoding shows of one journal now. A stream with no symbol stands for frames that name none."""

    journal: str
    faults: list[Fault] = []
    undecodable: list[tuple[Stream, int]] = []  # frames since the daemon started
    unknown_fields: list[UnknownField] = []
    skipped_trades: list[tuple[Stream, int, int]] = []  # where ids jump, and when; each is reported once
