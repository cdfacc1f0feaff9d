"""What is recorded, and the reasons why some of it can be missing."""

from enum import StrEnum
from typing import NamedTuple


class Stream(NamedTuple):
    """One channel of one symbol, in the venue's own spelling."""

    market: str
    symbol: str
    channel: str

    def __str__(self) -> str:
        return " ".join(self)


class Origin(NamedTuple):
    """What a connection or request knows about its frames that the frames may not say."""

    market: str = ""
    symbol: str = ""
    channel: str = ""


class Reason(StrEnum):
    DISCONNECT = "disconnect"
    STALL = "stall"
    NOT_RUNNING = "not_running"
    SEQUENCE_GAP = "sequence_gap"
    SEQUENCE_JUMP = "sequence_jump"
    CROSSED_BOOK = "crossed_book"
    REJECTED = "rejected"
    UNDECODABLE = "undecodable"
    CORRUPT_JOURNAL = "corrupt_journal"
    OVERFLOW = "overflow"
    CLOCK_STEP = "clock_step"
    REUSED_ID = "reused_id"


# Gaps that are notes: nothing is known to be missing, and a book stays valid.
HARMLESS = (Reason.SEQUENCE_JUMP, Reason.CLOCK_STEP, Reason.REUSED_ID)

# Ends the detail of a stream's last gap. The stream is not recorded from there until its next row.
FORGOTTEN = "it is no longer recorded, and no later gap says so"

PRIVATE = "-private"  # ends the name of a journal of private feeds
MAX_FRAME_BYTES = 16 * 2**20

_SEPARATORS = str.maketrans("", "", "/-_: ")


def fold_symbol(symbol: str) -> str:
    """The form in which `BTC/USDT`, `btc-usdt` and `BTCUSDT` are equal."""
    return symbol.strip().translate(_SEPARATORS).upper()
