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

from recorder.arrays.columns import nulls
from recorder.arrays.types import Array, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Origin, Stream
from recorder.venues import schema
from recorder.venues.client import LONGEST_HEAD, UNREADABLE
from recorder.venues.inflate import GZIP
from recorder.venues.instruments import INSTRUMENTS, Instrument
from recorder.venues.levels import Text
from recorder.venues.protocol import Venue
from recorder.venues.schema import IDENTITY, Table
from recorder.venues.shapes import LEVEL_TEXTS, Data, Json, Route, Rows, level_columns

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
    # As `ClientProtocol.head_end`. A frame whose head has a route is parsed once, envelope and rows together.
    head_end = b""
    envelope: type[msgspec.Struct]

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


class Frames(NamedTuple):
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
        for column in table.columns[1:]
        if column.name not in IDENTITY and not column.per_level
    ]
    if table.has_levels:
        level = pa.struct([(column.name, column.type.arrow(numbers)) for column in level_columns(table)])
        fields += [("bid_count", pa.int64()), ("levels", pa.list_(level))]
    if table.carried:
        fields.append((schema.ABSENT, pa.int64()))
    return pa.schema(fields)


def decode_frames(
    decoder: Decoder, frames: Frames, numbers: Numbers, *, level_texts: bool = False
) -> Decoded:
    """With `level_texts`, a table that has the venue's checksums gets the column LEVEL_TEXTS too."""
    return _Batch(decoder, frames, numbers, level_texts).decode()


class _Batch:
    def __init__(self, decoder: Decoder, frames: Frames, numbers: Numbers, level_texts: bool) -> None:
        self._decoder, self._frames, self._numbers, self._level_texts = decoder, frames, numbers, level_texts
        self._streams: dict[Stream, int] = {}
        self._failures: list[Failure] = []
        self._routed: list[tuple[Route, Data, object]] = []

    def decode(self) -> Decoded:
        positions = self._route()
        routes = list(map(itemgetter(0), self._routed))
        kinds = np.fromiter(map(attrgetter("kind"), routes), np.int64, len(routes))
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        examples = [routes[at] for at in firsts.tolist()]
        parts: dict[str, list[pa.Table]] = defaultdict(list)
        for shape in dict.fromkeys(routes[at].shape for at in sorted(firsts.tolist())):
            own = np.flatnonzero(np.array([each.shape is shape for each in examples])[kinds])
            parts[shape.table.name] += self._tables(
                shape, examples, np.array([own, positions[own], kinds[own]])
            )
        tables = {
            name: (pa.concat_tables(found).sort_by("ts_recv") if len(found) > 1 else found[0])
            for name, found in parts.items()
            if found
        }
        return Decoded(list(self._streams), tables, sorted(self._failures, key=lambda failure: failure.ts))

    def _route(self) -> Indices:
        """Fills `_routed`, and returns the positions of those frames."""
        frames, route, reply = self._frames, self._decoder.route, self._decoder.route_rest
        replies, keep, rowless = set(np.flatnonzero(frames.is_reply).tolist()), self._routed.append, []
        end, heads = self._decoder.head_end, _heads_of(self._decoder)
        for at, (payload, origin) in enumerate(zip(frames.payloads, frames.origins, strict=True)):
            try:
                if not payload.isascii():
                    payload.decode()  # the JSON parser does not check what it skips
                if end and (known := heads[payload[: payload.find(end)]]) and at not in replies:
                    try:
                        frame = known[1](payload)
                    except FAULTS:
                        pass
                    else:
                        keep((known[0], frame.data, frame))
                        continue
                routed = reply(payload, origin) if replies and at in replies else route(payload, origin)
            except FAULTS as error:
                routed = None
                self._fail(at, getattr(error, "stream", None), error)
            if routed is None:
                rowless.append(at)
            else:
                keep(routed)
        return np.delete(np.arange(len(frames.payloads)), rowless)

    def _tables(self, shape: Rows, examples: list[Route], frames: Indices) -> Iterator[pa.Table]:
        """`frames` has three rows: places in `_routed`, among all frames, and in `examples`."""
        try:
            table = self._table(shape, examples, frames)
        except FAULTS as error:
            if frames.shape[1] == 1:
                self._fail(int(frames[1, 0]), self._routed[frames[0, 0]][0].stream, error)
            else:
                for half in np.array_split(frames, 2, axis=1):
                    yield from self._tables(shape, examples, half)
        else:
            if table.num_rows:
                yield table

    def _table(self, shape: Rows, examples: list[Route], frames: Indices) -> pa.Table:
        routed = list(map(self._routed.__getitem__, frames[0].tolist()))
        routes, data, envelopes = zip(*routed, strict=True)
        frame, columns = shape.decode(data, envelopes, self._numbers, self._level_texts)
        streams, at = list(map(attrgetter("stream"), routes)), frames[1][frame]
        if "symbol" in columns:  # a channel that covers many symbols names one in each row
            named = zip(frame.tolist(), columns["symbol"].to_pylist(), strict=True)
            columns["stream"] = self._ids(
                [streams[f]._replace(symbol=s or streams[f].symbol) for f, s in named]
            )
        else:
            has_rows = np.bincount(frame, minlength=len(streams)) > 0
            columns["stream"] = self._ids(compress(streams, has_rows.tolist())).take(
                np.cumsum(has_rows)[frame] - 1
            )
        columns["ts_recv"], columns["conn"] = pa.array(self._frames.ts[at]), pa.array(self._frames.conn[at])
        layout = working_schema(shape.table, self._numbers)
        if self._level_texts and "checksum" in layout.names:
            layout = layout.append(_LEVEL_TEXTS)
        for column in (column for column in layout if column.name not in columns):
            default = False if column.name in ("is_history", "is_keyframe", "in_gap") else None
            constants = [
                each.constants.get(column.name, default) if each.shape is shape else None for each in examples
            ]
            if any(each is not None for each in constants):
                columns[column.name] = pa.array(constants, column.type).take(frames[2][frame])
            else:
                columns[column.name] = nulls(len(frame), column.type)
        return pa.table([columns[name] for name in layout.names], schema=layout)

    def _ids(self, streams: Iterable[Stream]) -> Array:
        known = self._streams
        return pa.array([known.setdefault(stream, len(known)) for stream in streams], pa.int32())

    def _fail(self, at: int, stream: Stream | None, error: Exception) -> None:
        frames = self._frames
        payload, detail = frames.payloads[at], str(error) or type(error).__name__
        if payload.startswith(GZIP):
            detail = "gzip that is damaged, or inflates to more than 16 MiB"
        elif isinstance(error, RecursionError):
            detail = "nested too deeply"
        elif isinstance(error, UnicodeDecodeError):
            detail = "not UTF-8"
        market = stream.market if stream else frames.origins[at].market
        self._failures.append(Failure(int(frames.ts[at]), int(frames.conn[at]), market, stream, detail[:200]))
