"""BGE's frames as rows, in both of the vendor's spellings."""

from functools import lru_cache

import msgspec

from recorder.base.streams import Origin
from recorder.venues.bge import schemas
from recorder.venues.bge.protocol import VENUE, stream_of
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.intervals import standard_interval
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import as_amount, as_seconds, as_seconds_if_plausible, as_side

_ANY: dict[str, str | Key] = {"sequence": "seq_id|seqId", "message_id": "^id"}
# A book's only time is its id, which looks like Unix seconds but is not documented as that.
_BOOK = _ANY | {"ts_event": Key("^id", as_seconds_if_plausible)}
_TURNOVER = "filled_size|turnOver"  # quote turnover, whatever the name says

_SHAPES = {
    "fills": Rows(
        schemas.TRADES,
        {
            "ts_event": "ts",
            "trade_id": "id",
            "price": Key("price", as_amount),
            "size": Key("vol", as_amount),
            "side": Key("direction", as_side),
            "message_id": "^id",
        },
        order="id",
        need="ts_event",
    ),
    "orderbook": Books(schemas.BOOKS, _BOOK),
    "percent10": Books(schemas.PERCENT10, _BOOK),
    "ticker": Rows(
        schemas.TICKERS,
        _ANY
        | {
            "ts_event": Key("id", as_seconds_if_plausible),
            "last": "close",
            "open_24h": "open",
            "high_24h": "high",
            "low_24h": "low",
            "volume_24h": "vol",
            "quote_volume_24h": _TURNOVER,
            "change_24h": "change_percent|changePercent",  # a fraction
            "price_change": "change",
            "trade_count": "count",
        },
        need="last",
    ),
    "candles": Rows(
        schemas.CANDLES,
        _ANY
        | {name: name for name in ("open", "high", "low", "close")}
        | {
            "ts_event": "^ts",
            "ts_open": Key("id", as_seconds),
            "volume": "vol",
            "quote_volume": _TURNOVER,
            "trade_count": "count",
        },
    ),
}


class _BGEFrame(msgspec.Struct, gc=False):
    type: str = ""
    product: str = ""
    interval: str | int | None = None
    data: msgspec.Raw = msgspec.Raw()
    id: str | int | None = None
    ts: int | str | None = None
    event: str = ""
    code: int | str | None = None
    ping: int | str | None = None


_decode = msgspec.json.Decoder(_BGEFrame).decode
_NULL = msgspec.Raw(b"null")


@lru_cache(maxsize=2**14)
def _route(kind: str, product: str, interval: str | int | None, is_reply: bool) -> Route:
    if not product:
        raise Undecodable("the frame names no product")
    stream = stream_of(kind, product, interval)
    bar = standard_interval(str(interval))
    if kind.lower() not in _SHAPES or (kind.lower() == "candles" and bar is None):
        raise Undecodable(f"unknown channel {stream.channel!r}", stream)
    return Route(stream, _SHAPES[kind.lower()], {"interval": bar, "is_history": is_reply})


class BGEDecoder(Decoder):
    venue = VENUE
    ignored_keys = frozenset(("biz", "status", "seq_id", "seqId", "msg"))
    tables = {table.name: table for table in schemas.TABLES}

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        frame = _decode(payload)
        if frame.data and frame.data != _NULL and frame.event in ("", "req"):
            return _route(frame.type, frame.product, frame.interval, frame.event == "req"), frame.data, frame
        if not frame.event and frame.ping is None and frame.code is None:
            raise Undecodable("neither data, a reply nor a ping")
        return None


DECODER = BGEDecoder()
