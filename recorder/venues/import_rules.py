"""What `import` needs to know about a venue to read its history files, and the captures of other tools."""

import re
from collections.abc import Collection
from datetime import date
from typing import NamedTuple

from recorder.base.spans import Span
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_start

_PERIOD = re.compile(r"(20\d\d)-(\d\d)(?:-(\d\d))?(?!\d)")


class SnapshotRequest(NamedTuple):
    """What another tool asked for when it fetched a book."""

    symbol: str
    limit: int | None  # levels a side, if the capture tells


class HistoryFile(NamedTuple):
    """What a file's name and first lines tell of it."""

    channel: str
    table: str
    columns: tuple[str, ...]  # see `venues.history_csv`
    markets: tuple[str, ...]  # that have files like it
    symbol: str | None  # from its name
    interval: str | None = None  # of candles


class DailyFile(NamedTuple):
    """Below the address of the venue's files."""

    path: str
    checksum_path: str | None = None  # of its SHA-256


class ImportRules:
    """The defaults suit a venue that publishes no files, and whose frames need nothing from outside them."""

    has_history_files = False
    files_url: str | None = None  # where `daily_file` is found
    file_day_offset = 0  # how long before UTC midnight the day of one of its files begins

    # Captures

    def market_of(self, frame: bytes) -> str | None:
        """The market that a frame must be from, judged by its layout. None if it fits several."""
        return None

    def reads_alike(self, market: str, other: str) -> bool:
        """Whether frames give the same rows under either."""
        return market == other

    def market_of_listing(self, url: str) -> str | None:
        """For the address of an instrument list that the venue no longer offers."""
        return None

    def snapshot_request(self, url: str) -> SnapshotRequest | None:
        """None unless the address is that of a book's snapshot."""
        return None

    def snapshot_frame(self, stream: Stream, reply: bytes, limit: int | None) -> bytes:
        """A REST snapshot as a frame of the stream, as capture would have journalled it."""
        return reply

    def has_loose_snapshots(self, frames: bytes) -> bool:
        """Whether frames, joined by line breaks, may hold a fetched snapshot that names no book's stream."""
        return False

    def books_in(self, frames: bytes, market: str) -> set[Stream]:
        """The incremental books that such frames update."""
        return set()

    def attach_snapshot(self, payload: bytes, books: Collection[Stream], limit: int | None) -> list[bytes]:
        """A loose snapshot as a frame of each of its books, and any other frame as it is.

        `limit` is that of a bare reply. Raises ValueError if its book is in doubt.
        """
        return [payload]

    def identities(self, frames: list[bytes]) -> list[bytes]:
        """The part of each frame that is the venue's own, by which an earlier import of it is known."""
        return frames

    # History

    def history_file(self, name: str, header: list[str] | None, row: list[str]) -> HistoryFile | None:
        """None unless that is the start of one of the venue's CSV files."""
        return None

    def columns_in(self, file: HistoryFile, market: str) -> tuple[str, ...]:
        """Where they mean other things in one of the file's markets."""
        return file.columns

    def market_in_path(self, words: Collection[str]) -> str | None:
        """The market that the words of a file's name and folders give, if they give one."""
        return None

    def markets_of_symbol(self, symbol: str) -> Collection[str]:
        """Those in which a history file's symbol can be."""
        return ()

    def time_of_bare_frame(self, frame: bytes) -> int | None:
        """The venue's time, if this is a line of its book download."""
        return None

    def file_channels(self, market: str) -> dict[str, str]:
        """Like `Venue.channels`, for what `daily_file` has."""
        return {}

    def daily_file(self, stream: Stream, day: str) -> DailyFile | None:
        return None

    def period_of(self, name: str) -> Span | None:
        """The day or month that a file's name gives."""
        periods = _PERIOD.findall(name)
        if not periods:
            return None
        year, month, day = periods[-1]
        try:
            start = day_start(date(int(year), int(month), int(day or 1)).isoformat())
        except ValueError:
            return None
        next_month = date(int(year) + int(month) // 12, int(month) % 12 + 1, 1)
        end = start + DAY if day else day_start(next_month.isoformat())
        return Span(start - self.file_day_offset, end - self.file_day_offset)
