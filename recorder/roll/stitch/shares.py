"""Splits a journal's streams by symbol, so that each of several workers can roll its own."""

import hashlib
from typing import cast

import msgspec
import numpy as np

from recorder.base.streams import Origin, Stream
from recorder.journal import events
from recorder.journal.blocks import Block, Kind
from recorder.venues.decoding import FAULTS, Decoded, Decoder
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.levels import Indices


class Indivisible(Exception):
    """This stretch of the journal has to be rolled whole."""


def _spread(symbol: str) -> int:
    return int.from_bytes(hashlib.blake2b(symbol.encode(), digest_size=4).digest()) if symbol else 0


class Share:
    """Every frame belongs to exactly one of `count` shares. Those of no symbol belong to the first."""

    def __init__(self, decoder: Decoder, number: int, count: int) -> None:
        self._decoder, self._number, self.count = decoder, number, count
        self._of_all_symbols = {*decoder.venue.market_wide, INSTRUMENTS}
        self._by_likeness: dict[bytes, bool] = {}
        self._by_stream: dict[Stream, bool] = {}

    def has(self, stream: Stream) -> bool:
        if (found := self._by_stream.get(stream)) is None:
            symbol = "" if stream.channel in self._of_all_symbols else stream.symbol
            found = self._by_stream[stream] = _spread(symbol) % self.count == self._number
        return found

    def require(self, decoded: Decoded) -> None:
        """That what its frames turned out to hold concerns no other share."""
        failed = [failure.stream for failure in decoded.failures]
        if not all(map(self.has, [*decoded.streams, *filter(None, failed)])):
            raise Indivisible("a frame holds rows of several symbols")
        if None in failed and any(table.carried for table in self._decoder.tables.values()):
            raise Indivisible("an unreadable frame may have changed any symbol's carried values")

    def own_records(self, block: Block, conns: Indices, kinds: Indices) -> list[bool]:
        """Which are its frames, or events. Best called while the block is still in the processor's cache."""
        payloads, origins = block.payloads, block.index.origins
        keys = list(map(self._decoder.venue.likeness, payloads))
        for at in np.flatnonzero(kinds >= Kind.REPLY).tolist():
            keys[at] = b""
        known, at = self._by_likeness, -1
        own = list(map(known.get, keys))
        for _ in range(own.count(None)):
            at = own.index(None, at + 1)
            if (kind := kinds[at]) > Kind.REPLY:
                own[at] = kind == Kind.EVENT
            elif (found := known.get(keys[at])) is not None:
                own[at] = found
            else:
                origin = origins.get(int(conns[at]), Origin())
                own[at] = self._route(keys[at], payloads[at], origin, kind == Kind.REPLY)
        return cast(list[bool], own)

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

    def _route(self, key: bytes, payload: bytes, origin: Origin, is_reply: bool) -> bool:
        try:
            routed = (self._decoder.route_rest if is_reply else self._decoder.route)(payload, origin)
            stream = routed[0].stream if routed else None
        except FAULTS as error:
            stream = getattr(error, "stream", None)
        if stream is None:
            return self._number == 0
        # Frames that are alike in naming the symbol need no parsing. `require` catches any that were not.
        if stream.symbol and stream.symbol.encode().lower() in key.lower():
            self._by_likeness[key] = self.has(stream)
        return self.has(stream)
