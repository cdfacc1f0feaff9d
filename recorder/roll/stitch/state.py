"""What the stitcher carries from one batch to the next. Its encoding is part of the checkpoint format."""

import hashlib
from collections.abc import Callable, Mapping

import msgspec
import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, with_column
from recorder.arrays.ipc import decode_rows, encode_rows
from recorder.base.collector import collector_paused
from recorder.base.packed import pack, unpack
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import EMPTY_STATE
from recorder.roll.stitch.book_record import BookRecord
from recorder.roll.stitch.coverage import Coverage, GapStart
from recorder.roll.stitch.id_counts import IdCount
from recorder.roll.stitch.leader import Leader
from recorder.roll.stitch.recent_trades import TradeIds
from recorder.roll.stitch.trade_counts import TradeCounts

_BY_STREAM = ("coverage", "books", "leaders", "identified", "counted", "last_trade", "id_counts", "carried")


class ConnectionRecord(msgspec.Struct):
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
    connections: dict[int, ConnectionRecord] = {}
    blind: dict[str, GapStart] = {}  # sources whose frames are being lost
    coverage: dict[int, Coverage] = msgspec.field(default_factory=dict, name="covers")
    books: dict[int, BookRecord] = {}
    held: bytes = b""  # book frames that wait for an earlier one, as Arrow IPC
    leaders: dict[int, Leader] = msgspec.field(default_factory=dict, name="followers")
    # By the number of the `Venue.trade_series`.
    identified: dict[int, TradeIds] = {}
    counted: dict[int, TradeCounts] = {}
    last_trade: dict[int, int] = {}
    id_counts: dict[int, IdCount] = {}
    carried: dict[int, dict[int, dict[str, str]]] = {}  # by connection and column: see `carry`

    def is_open(self, conn: int) -> bool:
        return conn in self.connections and self.connections[conn].closed == FOREVER

    def closed_at(self, conn: int) -> int:
        return self.connections[conn].closed if conn in self.connections else 0

    def overlapped(self, earlier: int, later: int) -> bool:
        """Whether `earlier` was still open when `later` opened."""
        return later in self.connections and self.closed_at(earlier) > self.connections[later].opened

    def coverage_of(self, stream: int) -> Coverage:
        return self.coverage.get(stream) or self.coverage.setdefault(stream, Coverage())


def held_frames(state: State) -> pa.Table:
    return decode_rows(state.held)


def _renumber_held(state: State, first: int) -> list[int]:
    """Count the updates that its books wait with from `first` on. Returns the rows that they had."""
    rows: list[int] = []
    for early in (copy.chain.early for book in state.books.values() for copy in book.copies.values()):
        for at, update in enumerate(early):
            early[at] = update._replace(item=first + len(rows))
            rows.append(update.item)
    return rows


def narrow(state: State, is_wanted: Callable[[Stream], bool]) -> None:
    """Forget the other streams. `joined` puts such parts together again."""
    wanted = list(map(is_wanted, state.streams))
    for name in _BY_STREAM:
        setattr(state, name, {at: value for at, value in getattr(state, name).items() if wanted[at]})
    for connection in state.connections.values():
        connection.streams = {at: live for at, live in connection.streams.items() if wanted[at]}
    rows = _renumber_held(state, 0)
    state.held = encode_rows(held_frames(state).take(rows)) if rows else b""


def used_streams(state: State) -> set[int]:
    """Those of which it holds more than the name. `joined` leaves the others out."""
    records = [getattr(state, name) for name in _BY_STREAM]
    records += [connection.streams for connection in state.connections.values()]
    return set().union(*records)


def joined(states: list[State]) -> State:
    """Where two know a stream, the one that went on longer is believed."""
    whole = State()
    held = list[pa.Table]()
    ids: dict[Stream, int] = {}
    for state in sorted(states, key=lambda state: state.through):
        used = used_streams(state)
        new = [
            ids.setdefault(stream, len(ids)) if at in used else -1 for at, stream in enumerate(state.streams)
        ]
        for conn, connection in state.connections.items():
            connection.streams = {new[stream]: live for stream, live in connection.streams.items()}
            if state.through == whole.through and conn in whole.connections:
                connection.streams |= whole.connections[conn].streams
        if rows := _renumber_held(state, sum(map(len, held))):
            frames = held_frames(state).take(rows)
            held.append(with_column(frames, "stream", np.array(new, np.int32)[integers(frames, "stream")]))
        for stream, ids_seen in state.identified.items():
            if other := whole.identified.get(new[stream]):
                ids_seen.include(other)
        for name in _BY_STREAM:
            getattr(whole, name).update(
                (new[stream], value) for stream, value in getattr(state, name).items()
            )
        whole.through = state.through
        whole.connections |= state.connections
        whole.blind |= state.blind
    whole.streams = list(ids)
    whole.held = encode_rows(pa.concat_tables(held)) if held else b""
    return whole


@collector_paused()
def state_digest(state: State) -> int:
    """Equal for states that lead to the same rows, whatever their streams' numbers and distant past."""
    if not (state.streams or state.connections or state.blind):
        return EMPTY_STATE
    names = state.streams
    replace = msgspec.structs.replace
    coverage = {}
    for at, watched in state.coverage.items():
        oldest = min(watched.live.values(), default=FOREVER)
        coverage[at] = replace(watched, past=[(start, end) for start, end in watched.past if end > oldest])
    carried = {at: dict(sorted(copies.items())) for at, copies in state.carried.items()}
    state = replace(state, coverage=coverage, carried=carried)

    def by_name(records: Mapping[int, object]) -> list[tuple[Stream, object]]:
        return sorted((names[at], record) for at, record in records.items())

    connections = [
        (conn, replace(connection, streams={}), by_name(connection.streams))
        for conn, connection in sorted(state.connections.items())
    ]
    parts = [
        [state.through, state.held, sorted(state.blind.items())],
        connections,
        *(by_name(getattr(state, name)) for name in _BY_STREAM),
    ]
    if not state.carried:
        parts.pop()  # so that the digests in older checkpoints hold
    return int.from_bytes(hashlib.blake2b(msgspec.msgpack.encode(parts), digest_size=6).digest()) or 1


def encode_state(state: State) -> bytes:
    return pack(state)


@collector_paused()
def decode_state(data: bytes) -> State:
    """Raises ValueError if it is damaged."""
    return unpack(data, State)
