"""What the stitcher carries from one batch to the next. Its encoding is part of the checkpoint format."""

import msgspec
import zstandard

from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.roll.stitch.coverage import Cover, Loss
from recorder.roll.stitch.following import Follower
from recorder.roll.stitch.lanes import Book
from recorder.roll.stitch.trades import Counted, Identified


class Connection(msgspec.Struct):
    source: str
    opened: int
    heard: int
    market: str = ""
    strict: bool = False
    backfill: bool = False
    closed: int = FOREVER
    streams: dict[int, bool] = {}  # wanted, and whether the venue has confirmed each


class State(msgspec.Struct):
    """Streams are numbered by their place in `streams`."""

    through: int = 0
    streams: list[Stream] = []
    connections: dict[int, Connection] = {}
    blind: dict[str, Loss] = {}  # sources whose frames are being lost
    covers: dict[int, Cover] = {}
    books: dict[int, Book] = {}
    held: bytes = b""  # book frames that wait for an earlier one, as Arrow IPC
    followers: dict[int, Follower] = {}
    # By the number of the stream with an empty channel: v2 and v3 send the same trades.
    identified: dict[int, Identified] = {}
    counted: dict[int, Counted] = {}
    last_trade: dict[int, int] = {}

    def is_open(self, conn: int) -> bool:
        return conn in self.connections and self.connections[conn].closed == FOREVER

    def closed_at(self, conn: int) -> int:
        return self.connections[conn].closed if conn in self.connections else 0

    def overlapped(self, earlier: int, later: int) -> bool:
        """Whether `earlier` was still open when `later` opened."""
        return later in self.connections and self.closed_at(earlier) > self.connections[later].opened

    def cover(self, stream: int) -> Cover:
        return self.covers.get(stream) or self.covers.setdefault(stream, Cover())


def joined(states: list[State]) -> State:
    """Where two know a stream, the one that went on longer is believed. Nothing is held over a day's end."""
    whole = State()
    ids: dict[Stream, int] = {}
    for state in sorted(states, key=lambda state: state.through):
        new = [ids.setdefault(stream, len(ids)) for stream in state.streams]
        for connection in state.connections.values():
            connection.streams = {new[stream]: live for stream, live in connection.streams.items()}
        for name in ("covers", "books", "followers", "identified", "counted", "last_trade"):
            getattr(whole, name).update(
                (new[stream], value) for stream, value in getattr(state, name).items()
            )
        whole.through = state.through
        whole.connections |= state.connections
        whole.blind |= state.blind
    whole.streams = list(ids)
    return whole


def encode_state(state: State) -> bytes:
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(msgspec.msgpack.encode(state))


def decode_state(data: bytes) -> State:
    """Raises ValueError if it is damaged."""
    try:
        return msgspec.msgpack.decode(zstandard.decompress(data), type=State)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from None
