"""BingX's frames as rows. The same letter means different things in different channels and markets."""

from functools import lru_cache

import msgspec

from recorder.base.streams import Origin
from recorder.venues.bingx import schemas
from recorder.venues.bingx.protocol import VENUE, stream_of
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.intervals import standard_interval
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import as_amount, as_percent, one_of

_TRADES = Rows(
    schemas.TRADES,
    {
        "ts_event": "T",
        "trade_id": "t",
        "price": Key("p", as_amount),
        "size": Key("q", as_amount),
        "side": Key("m", one_of({True: "sell", False: "buy"})),
        "ts_sent": "E|^timestamp",
        "buyer_is_maker": "m",
    },
    order="id",
    need="ts_event",
)

_BOOK: dict[str, str | Key] = {"ts_event": "time|^ts|timestamp|^timestamp", "sequence": "lastUpdateId"}
_DEPTH = Books(schemas.BOOKS, _BOOK)
_COIN_DEPTH = Books(
    schemas.BOOKS,
    _BOOK | {"price_step": "aggPrecision"},
    level_keys={"price": "p", "size": "v", "base_size": "a"},
)
_INCREMENTS = Books(
    schemas.BOOKS,
    _BOOK
    | {
        "is_snapshot": Key("action", one_of({"all": True, "update": False})),
        "source_sequence": "sourceUpdateId",
    },
)

_TIMES: dict[str, str | Key] = {"ts_event": "E|^timestamp", "ts_sent": "^timestamp"}
_TICKER: dict[str, str | Key] = {
    **_TIMES,
    "last": "c",
    "last_size": "L",
    "bid": "B",  # capitals are prices here, and sizes in bookTicker
    "bid_size": "b",
    "ask": "A",
    "ask_size": "a",
    "open_24h": "o",
    "high_24h": "h",
    "low_24h": "l",
    "volume_24h": "v",
    "quote_volume_24h": "q",
    "change_24h": Key("P", as_percent),
    "price_change": "p",
    "ts_window_open": "O",
    "ts_window_close": "C",
}
_QUOTE = {"bid": "b", "bid_size": "B", "ask": "a", "ask_size": "A", "last": "p"}
_PRICES = {"open": "o", "high": "h", "low": "l", "close": "c"}
_SPOT_BAR = _PRICES | {
    "ts_open": "t",
    "ts_close": "T",
    "volume": "v",
    "quote_volume": "q",
    "trade_count": "n",
}

_SWAP = {
    "trade": _TRADES,
    "depth": _DEPTH,
    "incrDepth": _INCREMENTS,
    "ticker": Rows(schemas.TICKERS, _TICKER, need="last"),
    "bookTicker": Rows(
        schemas.TICKERS, _TIMES | _QUOTE | {"ts_change": "T", "update_id": "u"}, need="bid ask"
    ),
    "lastPrice": Rows(schemas.TICKERS, _TIMES | {"last": "c|p"}, need="last"),
    "markPrice": Rows(schemas.TICKERS, _TIMES | {"mark_price": "p"}, need="mark_price"),
    "kline": Rows(schemas.CANDLES, _PRICES | {"ts_open": "T", "volume": "v"}),
}
_SHAPES = {
    "spot": _SWAP
    | {
        "kline": Rows(
            schemas.CANDLES,
            {name: f"K.{key}" for name, key in _SPOT_BAR.items()} | {"ts_event": "E|^timestamp"},
        )
    },
    "coin-m": _SWAP
    | {
        "depth": _COIN_DEPTH,
        "ticker": Rows(schemas.TICKERS, _TICKER | {"volume_24h": "m", "contracts_24h": "v"}, need="last"),
        "kline": Rows(
            schemas.CANDLES,
            _PRICES
            | {"ts_event": "^timestamp", "ts_open": "t", "volume": "a", "contracts": "v", "trade_count": "u"},
        ),
    },
}


class _BingXFrame(msgspec.Struct, gc=False):
    dataType: str | None = None
    data: msgspec.Raw = msgspec.Raw()
    ts: int | str | None = None
    timestamp: int | str | None = None
    code: int | str | None = None
    ping: str | int | None = None


_decode = msgspec.json.Decoder(_BingXFrame).decode
_NULL = msgspec.Raw(b"null")


@lru_cache(maxsize=2**16)
def _route(market: str, topic: str) -> Route:
    stream = stream_of(market, topic)
    kind, _, bar = stream.channel.partition("_")
    interval = standard_interval(bar)
    if VENUE.table(stream.channel) is None or (kind == "kline" and interval is None):
        raise Undecodable(f"unknown channel {stream.channel!r}", stream)
    shape = _SHAPES.get(market, _SWAP)["depth" if kind.startswith("depth") else kind]
    return Route(stream, shape, {"interval": interval})


class BingXDecoder(Decoder):
    venue = VENUE
    ignored_keys = frozenset(("e", "s", "symbol", "success", "K.s", "K.i"))
    tables = {table.name: table for table in schemas.TABLES}

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        if payload == b"Ping":
            return None
        frame = _decode(payload)
        has_data = frame.data and frame.data != _NULL
        if frame.dataType and has_data:
            return _route(origin.market, frame.dataType), frame.data, frame
        if has_data or (frame.code is None and frame.ping is None):
            raise Undecodable("neither a topic's data, an ack nor a ping")
        return None


DECODER = BingXDecoder()
