"""Splits a journal's streams by symbol, so that each of several workers can roll its own."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import repeat

import msgspec
import numpy as np

from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Origin, Stream
from recorder.journal import events
from recorder.journal.blocks import Block, Kind
from recorder.venues.decoding import FAULTS, Decoded, Decoder
from recorder.venues.instruments import INSTRUMENTS

_CONNECTIONS_PER_SHARE = 4  # with fewer, shares would be too uneven
_MIXED = -1  # the owner of a connection whose streams are unknown, or in several shares
_NO_ORIGIN = Origin()


class Indivisible(Exception):
    """This stretch of the journal has to be rolled whole."""


def _by_connection(connections: Sequence[events.Opened], count: int) -> dict[tuple[str, str], int]:
    """Shares for markets and symbols that keep each connection's together, unless it carries too many."""
    carried = [{stream[:2] for stream in connection.streams} for connection in connections]
    most = len(set().union(*carried)) // (_CONNECTIONS_PER_SHARE * count)
    owners: dict[tuple[str, str], int] = {}
    loads = [0] * count
    for symbols in sorted((own for own in carried if len(own) <= most), key=len, reverse=True):
        new = symbols - owners.keys()
        lightest = loads.index(min(loads))
        owners |= dict.fromkeys(new, lightest)
        loads[lightest] += len(new)
    return owners


class Share:
    """Every frame belongs to exactly one of `count` shares. Streams of no symbol belong to the first.

    Where all of a connection's streams are in one share, so are its frames, and no share needs to look into
    them. `connections` are those to arrange that for; all shares must be given the same.
    """

    def __init__(
        self, decoder: Decoder, number: int, count: int, connections: Sequence[events.Opened]
    ) -> None:
        self._decoder = decoder
        self._number = number
        self.count = count
        self._of_all_symbols = {*decoder.venue.market_wide, INSTRUMENTS}
        self._owners = _by_connection(connections, count)
        self._by_likeness: dict[tuple[str, bytes], bool] = {}  # within a market
        self._by_conn: dict[int, dict[int, int]] = defaultdict(dict)  # owners, by source and connection
        self._owner = cache(self._find_owner)

    def has(self, stream: Stream) -> bool:
        return self._owner(stream) == self._number

    def _find_owner(self, stream: Stream) -> int:
        if not stream.symbol or stream.channel in self._of_all_symbols:
            return 0
        spread = int.from_bytes(hashlib.blake2b(stream.symbol.encode(), digest_size=4).digest())
        return self._owners.get(stream[:2], spread % self.count)

    def require(self, decoded: Decoded) -> None:
        """Raise Indivisible if a decoded row belongs to another share."""
        failed = [failure.stream for failure in decoded.failures]
        if not all(map(self.has, [*decoded.streams, *filter(None, failed)])):
            raise Indivisible("a frame holds rows of several symbols, or of one that was not asked for")
        if None in failed and any(table.carried for table in self._decoder.tables.values()):
            raise Indivisible("an unreadable frame may have changed any symbol's carried values")

    def own_records(self, block: Block, source: int, conns: Indices, kinds: Indices) -> Flags:
        """Which records are events, or its frames. Best called while the block is in the CPU's cache."""
        payloads = block.payloads
        index = block.index
        by_conn = self._by_conn[source]
        own: Flags = kinds == Kind.EVENT
        for at in np.flatnonzero(own).tolist():
            self._follow(by_conn, events.decode_event(payloads[at]))
        owners = np.repeat(np.fromiter(map(by_conn.get, index.conn, repeat(_MIXED)), int), index.count)
        owners[kinds == Kind.REPLY] = _MIXED
        own |= (kinds < Kind.REPLY) & (owners == self._number)
        mixed = np.flatnonzero((kinds <= Kind.REPLY) & (owners == _MIXED))
        frames = zip(
            mixed.tolist(), conns[mixed].tolist(), (kinds[mixed] == Kind.REPLY).tolist(), strict=True
        )
        own[mixed] = [
            self._has_frame(payloads[at], index.origins.get(conn, _NO_ORIGIN), is_reply)
            for at, conn, is_reply in frames
        ]
        return own

    def _follow(self, by_conn: dict[int, int], event: events.Event) -> None:
        if isinstance(event, events.Header):
            for opened in event.connections:
                self._follow(by_conn, opened)
        elif isinstance(event, events.Opened | events.Subscribed | events.Live):
            for owner in set(map(self._owner, event.streams)):
                by_conn[event.conn] = owner if by_conn.get(event.conn, owner) == owner else _MIXED

    def own_event(self, event: events.Event) -> events.Event:
        replace = msgspec.structs.replace
        match event:
            case events.Header(shedding=False):
                return replace(event, connections=list(map(self.own_event, event.connections)))
            case events.Opened():
                return replace(event, streams=self._own(event.streams), live=self._own(event.live))
            case events.Subscribed() | events.Live() | events.Down() | events.Closed():
                return replace(event, streams=self._own(event.streams))
            case events.Sealed():
                return event
        raise Indivisible("an event concerns the whole journal")

    def _own(self, streams: list[Stream]) -> list[Stream]:
        return list(filter(self.has, streams))

    def _has_frame(self, payload: bytes, origin: Origin, is_reply: bool) -> bool:
        key = origin.market, b"" if is_reply else self._decoder.venue.likeness(payload)
        if (found := self._by_likeness.get(key)) is not None:
            return found
        try:
            routed = (self._decoder.route_rest if is_reply else self._decoder.route)(payload, origin)
            stream = routed[0].stream if routed else None
        except FAULTS as error:
            stream = getattr(error, "stream", None)
        if stream is None:
            return self._number == 0
        # Frames that are alike in naming the symbol need no parsing. `require` catches any that were not.
        if stream.symbol and stream.symbol.encode().lower() in key[1].lower():
            self._by_likeness[key] = self.has(stream)
        return self.has(stream)
