"""Frames to Arrow tables, with no state but the frames themselves.

Frames are sorted by shape from their envelopes, and each shape is then parsed in one call. If that
fails, halving finds the bad frames, and their neighbours still land.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import compress
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import repeated, to_arrow
from recorder.arrays.types import Array, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Origin, Stream
from recorder.venues import schema
from recorder.venues.book_shapes import LEVEL_TEXTS, level_columns
from recorder.venues.client import LONGEST_HEAD, UNREADABLE
from recorder.venues.inflate import GZIP
from recorder.venues.instruments import INSTRUMENTS, Instrument
from recorder.venues.levels import Text
from recorder.venues.protocol import Venue
from recorder.venues.schema import IDENTITY, Table
from recorder.venues.shapes import Data, Json, Route, Rows

Routed: TypeAlias = tuple[Route, Text, object]  # the route, the JSON of the rows, the envelope
FAULTS = (*UNREADABLE, TypeError, LookupError, OverflowError, pa.ArrowException)
_LEVEL_TEXTS = pa.field(LEVEL_TEXTS, pa.list_(pa.struct([("price", pa.string()), ("size", pa.string())])))
_INSTRUMENT_ROWS = Rows(schema.INSTRUMENTS, {name: name for name in Instrument.__struct_fields__})


class Undecodable(ValueError):
    """A frame of a known stream that makes no rows."""

    def __init__(self, detail: str, stream: Stream | None = None) -> None:
        super().__init__(detail)
        self.stream = stream


class Decoder(ABC):
    venue: Venue
    tables: dict[str, Table]
    # Keys that are left out on purpose, since they repeat what a column has.
    ignored_keys: frozenset[str] = frozenset()
    # Every trade frame repeats a window of recent trades.
    repeats_trades = False
    # `ts_event` of books and tickers is a send time, so two connections may stamp one event differently.
    stamps_each_send = False
    # The column by which Tardis dates a book.
    tardis_book_time = "ts_event"
    # Trade channels whose ids count up by one, as the venue's documents or real captures show.
    counted_channels: frozenset[str] = frozenset()
    # Markets whose candles are known to sum up exactly the trades of their time.
    exact_candle_markets: frozenset[str] = frozenset()
    # A best quote's `sequence` is known to name a state of the incremental book.
    quotes_share_sequence = False
    # As `ClientProtocol.head_end`. A frame whose head has a route is parsed once, envelope and rows together.
    head_end = b""
    envelope: type[msgspec.Struct]

    def files_skip_ids(self, stream: Stream) -> bool:
        """Whether some of the stream's ids go to off-book trades, which the venue's history leaves out."""
        return False

    def route_at(self, head: bytes) -> Route | None:
        """What `route` gives for every frame that has this head and `data`. May raise any of FAULTS."""
        raise NotImplementedError

    @abstractmethod
    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        """None for a frame that has no rows by design, such as an ack."""

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        """The same for the body of a REST reply."""
        raise ValueError("this venue has no REST history")

    def route_rest(self, payload: bytes, origin: Origin) -> Routed | None:
        if origin.channel != INSTRUMENTS:
            return self.route_reply(payload, origin)
        rows = msgspec.json.encode(self.venue.parse_listing(payload, origin.market))
        return Route(Stream(*origin), _INSTRUMENT_ROWS, {}), rows, None

    def unknown_keys(self, payload: bytes, origin: Origin) -> set[str]:
        """The keys of a frame that no column takes. Slow, and meant for samples."""
        try:
            routed = self.route(payload, origin)
            if routed is None:
                return set()
            route, data, envelope = routed
            found = route.shape.unknown_keys(msgspec.json.decode(data))
            if data is not payload:
                found |= set(msgspec.json.decode(payload))
        except FAULTS:
            return set()
        return found - {*getattr(envelope, "__struct_encode_fields__", ()), *self.ignored_keys}


class _Heads(dict[bytes, tuple[Route, Callable[[bytes], Json]] | None]):
    """A decoder's routes by head, each with the parser of its frames."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def __missing__(self, head: bytes) -> tuple[Route, Callable[[bytes], Json]] | None:
        if len(head) > LONGEST_HEAD:
            return None
        if len(self) >= 2**17:
            self.clear()
        try:
            route = self._decoder.route_at(head)
        except FAULTS:
            route = None
        self[head] = (route, route.shape.frame_parser(self._decoder.envelope)) if route else None
        return self[head]


_heads_of = cache(_Heads)


class UndecodedFrames(NamedTuple):
    ts: Indices
    conn: Indices
    is_reply: npt.NDArray[np.bool_]
    origins: Sequence[Origin]
    payloads: Sequence[bytes]


class Failure(NamedTuple):
    ts: int
    conn: int
    market: str
    stream: Stream | None
    detail: str


@dataclass
class Decoded:
    """`tables` have the layout of `working_schema`, in order of `ts_recv`."""

    streams: list[Stream] = field(default_factory=list)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)


@cache
def working_schema(table: Table, numbers: Numbers) -> pa.Schema:
    """A table's layout before it is published: the stream is a number, and a book frame is one row."""
    fields: list[tuple[str, pa.DataType]] = [
        ("ts_recv", pa.int64()),
        ("conn", pa.int64()),
        ("stream", pa.int32()),
    ]
    fields += [
        (column.name, column.type.arrow(numbers))
        for column in table.columns[1:] + table.unpublished
        if column.name not in IDENTITY and not column.per_level
    ]
    if table.has_levels:
        level = pa.struct([(column.name, column.type.arrow(numbers)) for column in level_columns(table)])
        fields += [("bid_count", pa.int64()), ("levels", pa.list_(level))]
    if table.carried:
        fields.append((schema.ABSENT, pa.int64()))
    return pa.schema(fields)


@cache
def _decoded_layout(
    table: Table, numbers: Numbers, level_texts: bool
) -> tuple[pa.Schema, dict[str, pa.DataType]]:
    """Also each column's type by name."""
    layout = working_schema(table, numbers)
    if level_texts and "checksum" in layout.names:
        layout = layout.append(_LEVEL_TEXTS)
    return layout, dict(zip(layout.names, layout.types, strict=True))


def decode_frames(
    decoder: Decoder,
    frames: UndecodedFrames,
    numbers: Numbers,
    *,
    level_texts: bool = False,
    is_wanted: Callable[[Route], bool] | None = None,
) -> Decoded:
    """With `level_texts`, a table that has the venue's checksums gets the column LEVEL_TEXTS too.

    A frame whose route is not wanted makes no rows.
    """
    return _BatchDecoder(decoder, frames, numbers, level_texts).decode(is_wanted)


class _SameShape(NamedTuple):
    """Frames of one shape. The three arrays have an entry for each."""

    routed: Indices  # its place among the frames that have a route
    position: Indices  # its place among all frames
    kind: Indices  # the place of an example of its route

    def halves(self) -> tuple["_SameShape", "_SameShape"]:
        middle = (len(self.routed) + 1) // 2
        return _SameShape(*(array[:middle] for array in self)), _SameShape(
            *(array[middle:] for array in self)
        )


class _BatchDecoder:
    def __init__(
        self, decoder: Decoder, frames: UndecodedFrames, numbers: Numbers, level_texts: bool
    ) -> None:
        self._decoder = decoder
        self._frames = frames
        self._numbers = numbers
        self._level_texts = level_texts
        self._streams: dict[Stream, int] = {}
        self._failures: list[Failure] = []
        self._routed: list[tuple[Route, Data, object]] = []
        self._examples: list[Route] = []  # one of each kind of route

    def decode(self, is_wanted: Callable[[Route], bool] | None) -> Decoded:
        positions = self._route()
        if is_wanted:
            keep = [is_wanted(route) for route, _, _ in self._routed]
            self._routed = list(compress(self._routed, keep))
            positions = positions[np.array(keep, bool)]
        routes = list(map(itemgetter(0), self._routed))
        kinds = np.fromiter(map(attrgetter("kind"), routes), np.int64, len(routes))
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        self._examples = [routes[at] for at in firsts.tolist()]
        parts: dict[str, list[pa.Table]] = defaultdict(list)
        for shape in dict.fromkeys(routes[at].shape for at in sorted(firsts.tolist())):
            has_shape = np.array([route.shape is shape for route in self._examples])
            own = np.flatnonzero(has_shape[kinds])
            parts[shape.table.name] += self._tables(shape, _SameShape(own, positions[own], kinds[own]))
        tables = {}
        for name, found in parts.items():
            if found:
                tables[name] = pa.concat_tables(found).sort_by("ts_recv") if len(found) > 1 else found[0]
        return Decoded(list(self._streams), tables, sorted(self._failures, key=attrgetter("ts")))

    def _route(self) -> Indices:
        """Fills `_routed`, and returns the positions of those frames."""
        frames = self._frames
        route_frame = self._decoder.route
        route_reply = self._decoder.route_rest
        replies = set(np.flatnonzero(frames.is_reply).tolist())
        keep = self._routed.append
        rowless = []
        head_end = self._decoder.head_end
        heads = _heads_of(self._decoder)
        for at, (payload, origin) in enumerate(zip(frames.payloads, frames.origins, strict=True)):
            try:
                if not payload.isascii():
                    payload.decode()  # the JSON parser does not check what it skips
                known = heads[payload[: payload.find(head_end)]] if head_end else None
                if known and at not in replies:
                    route, parse = known
                    try:
                        frame = parse(payload)
                    except FAULTS:
                        pass  # the plain way below says what is wrong, if anything is
                    else:
                        keep((route, frame.data, frame))
                        continue
                routed = route_reply(payload, origin) if at in replies else route_frame(payload, origin)
            except FAULTS as error:
                routed = None
                self._fail(at, getattr(error, "stream", None), error)
            if routed is None:
                rowless.append(at)
            else:
                keep(routed)
        positions = np.arange(len(frames.payloads))
        return np.delete(positions, rowless) if rowless else positions

    def _tables(self, shape: Rows, frames: _SameShape) -> Iterator[pa.Table]:
        """One table if all frames are sound. Otherwise they are halved until the bad ones stand alone."""
        try:
            table = self._table(shape, frames)
        except FAULTS as error:
            if len(frames.routed) == 1:
                route, _, _ = self._routed[frames.routed[0]]
                self._fail(int(frames.position[0]), route.stream, error)
            else:
                for half in frames.halves():
                    yield from self._tables(shape, half)
        else:
            if table.num_rows:
                yield table

    def _table(self, shape: Rows, frames: _SameShape) -> pa.Table:
        routed = list(map(self._routed.__getitem__, frames.routed.tolist()))
        routes, data, envelopes = zip(*routed, strict=True)
        frame_of_row, columns = shape.decode(data, envelopes, self._numbers, self._level_texts)
        streams = list(map(attrgetter("stream"), routes))
        columns["stream"] = self._stream_column(streams, frame_of_row, columns.get("symbol"))
        positions = frames.position[frame_of_row]
        columns["ts_recv"] = pa.array(self._frames.ts[positions])
        columns["conn"] = pa.array(self._frames.conn[positions])
        layout, types = _decoded_layout(shape.table, self._numbers, self._level_texts)
        kinds = frames.kind[frame_of_row]
        for name, kind in types.items():
            if name not in columns:
                columns[name] = self._constant_column(shape, name, kind, kinds)
        return pa.Table.from_arrays([columns[name] for name in types], schema=layout)

    def _stream_column(self, streams: list[Stream], frame_of_row: Indices, symbols: "Array | None") -> Array:
        """`symbols` are given for a channel that covers many, and names one in each row."""
        if symbols is not None:
            named = zip(frame_of_row.tolist(), symbols.to_pylist(), strict=True)
            own = (streams[at]._replace(symbol=name or streams[at].symbol) for at, name in named)
            return to_arrow(self._ids(own))
        has_rows = np.bincount(frame_of_row, minlength=len(streams)) > 0
        ids = self._ids(compress(streams, has_rows.tolist()))  # a frame without rows makes no stream known
        return to_arrow(ids[has_rows.cumsum()[frame_of_row] - 1])

    def _constant_column(self, shape: Rows, name: str, kind: pa.DataType, route_kinds: Indices) -> Array:
        """A column whose values come with the routes, and not from the frames."""
        default = False if name in ("is_history", "is_keyframe", "in_gap") else None
        constants = [route.constants.get(name, default) for route in self._examples if route.shape is shape]
        if constants.count(constants[0]) == len(constants):
            return repeated(constants[0], len(route_kinds), kind)
        by_kind = [
            route.constants.get(name, default) if route.shape is shape else None for route in self._examples
        ]
        return pa.array(by_kind, kind).take(route_kinds)

    def _ids(self, streams: Iterable[Stream]) -> npt.NDArray[np.int32]:
        known = self._streams
        return np.array([known.setdefault(stream, len(known)) for stream in streams], np.int32)

    def _fail(self, at: int, stream: Stream | None, error: Exception) -> None:
        frames = self._frames
        if frames.payloads[at].startswith(GZIP):
            detail = "gzip that is damaged, or inflates to more than 16 MiB"
        elif isinstance(error, RecursionError):
            detail = "nested too deeply"
        elif isinstance(error, UnicodeDecodeError):
            detail = "not UTF-8"
        else:
            detail = str(error) or type(error).__name__
        market = stream.market if stream else frames.origins[at].market
        self._failures.append(Failure(int(frames.ts[at]), int(frames.conn[at]), market, stream, detail[:200]))
