"""What acting as a venue takes, with no I/O: one `Act` per connection."""

import math
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import msgspec

from recorder.base.streams import Stream
from recorder.read.present.book_state import BookState
from recorder.roll.stitch import depth
from recorder.venues.raw_book import RawBook

Message: TypeAlias = str | bytes


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def text_book(book: BookState, places: Sequence[int] = (0, 0)) -> RawBook:
    """Prices and sizes in their shortest spelling, padded to at least `places`."""
    assert book.levels is not None
    columns = []
    for column, least in zip(depth.from_depth(book.levels), places, strict=True):
        parts = (f"{Decimal(str(value)):f}".partition(".") for value in column.to_pylist())
        columns.append(
            [f"{whole}.{rest.rstrip('0').ljust(least, '0')}".rstrip(".") for whole, _, rest in parts]
        )
    levels, bids = list(zip(*columns, strict=True)), depth.bid_count(book.levels)
    return RawBook(levels[:bids], levels[bids:])


class Act:
    exchange: str
    beat_every = math.inf  # seconds between the server's heartbeats

    def __init__(self, path: str, recorded: Collection[Stream]) -> None:
        self.path, self.recorded = path, recorded
        # Each stream that the client asked for, and the recorded one that serves it.
        self.wanted: dict[Stream, Stream] = {}

    def hear(self, text: str) -> list[Message]:
        """The replies to a client's message."""
        return []

    def beat(self) -> Message | None:
        """The server's heartbeat; None for a WebSocket ping."""
        return None

    def play(self, stream: Stream, payload: bytes) -> list[Message]:
        return [payload.decode()]

    def snapshot(self, book: BookState, update: bytes) -> bytes:
        """A frame that opens an incremental book, made in the image of the update that follows it."""
        raise NotImplementedError


def parse_request(text: str) -> dict[str, Any]:
    try:
        return msgspec.json.decode(text, type=dict[str, Any])
    except (msgspec.MsgspecError, RecursionError):
        return {}
