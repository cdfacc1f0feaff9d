"""BitoPro's frames as rows."""

from functools import lru_cache

import msgspec

from recorder.base.streams import Origin, Stream
from recorder.venues.bitopro import schemas
from recorder.venues.bitopro.protocol import VENUE, stream_of
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import as_amount, as_percent, as_seconds, one_of

_FRAME = {"ts_event": "timestamp", "event_id": "eventID"}
_SHAPES = {
    "TRADE": Rows(
        schemas.TRADES,
        {
            "ts_event": Key("timestamp", as_seconds),
            "price": Key("price", as_amount),
            "size": Key("amount", as_amount),
            "side": Key("isBuyer", one_of({True: "buy", False: "sell"})),
            "ts_sent": "^timestamp",
            "is_buyer": "isBuyer",
            "event_id": "^eventID",
        },
        order="time",
        need="ts_event",
    ),
    "ORDER_BOOK": Books(
        schemas.BOOKS,
        _FRAME | {"depth": "limit", "scale": "scale"},
        level_keys={"price": "price", "size": "amount", "order_count": "count", "total": "total"},
    ),
    "TICKER": Rows(
        schemas.TICKERS,
        {
            **_FRAME,
            "last": "lastPrice",
            "high_24h": "high24hr",
            "low_24h": "low24hr",
            "volume_24h": "volume24hr",
            "change_24h": Key("priceChange24hr", as_percent),
            "is_buyer": "isBuyer",
            "last_usd": "lastPriceUSD",
            "last_twd": "lastPriceTWD",
            "volume_24h_usd": "volume24hrUSD",
            "volume_24h_twd": "volume24hrTWD",
        },
        need="last volume_24h",
    ),
}
_CANDLES = Rows(
    schemas.CANDLES,
    {name: name for name in ("open", "high", "low", "close", "volume")} | {"ts_open": "timestamp"},
)


class _BitoProFrame(msgspec.Struct, gc=False):
    event: str = ""
    pair: str = ""
    limit: int | None = None
    timestamp: int | None = None
    eventID: str | None = None
    data: msgspec.Raw = msgspec.Raw()


_decode = msgspec.json.Decoder(_BitoProFrame, strict=False).decode
_NULL = msgspec.Raw(b"null")


@lru_cache(maxsize=2**12)
def _route(origin: Origin, event: str, pair: str, limit: int | None) -> Route:
    if event not in _SHAPES:
        raise Undecodable(f"unknown event {event!r}")
    if not pair:
        raise Undecodable(f"a {event} frame names no pair")
    return Route(stream_of(origin, event, pair, limit), _SHAPES[event], {})


class BitoProDecoder(Decoder):
    venue = VENUE
    ignored_keys = frozenset(("datetime",))
    tables = {table.name: table for table in schemas.TABLES}
    repeats_trades = True
    stamps_each_send = True

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        frame = _decode(payload)
        route = _route(origin, frame.event, frame.pair, frame.limit)
        if frame.event != "TRADE":
            return route, payload, frame
        if not frame.data:
            raise Undecodable("a TRADE frame has no data", route.stream)
        return None if frame.data == _NULL else (route, frame.data, frame)

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        reply = _decode(payload)
        if not reply.data or reply.data == _NULL:
            return None
        constants = {"interval": origin.channel.partition(":")[2], "is_history": True}
        return Route(Stream(*origin), _CANDLES, constants), reply.data, reply


DECODER = BitoProDecoder()
