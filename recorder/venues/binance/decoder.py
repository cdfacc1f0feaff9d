"""Binance's frames as rows. Only a stream's name tells its kind, and COIN-M gives letters other units."""

import re
from functools import lru_cache, partial

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.base.streams import Origin, Stream
from recorder.venues.binance import schemas
from recorder.venues.binance.protocol import INVERSE, LINEAR, SPOT, VENUE, stream_of
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.intervals import standard_interval
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import (
    Values,
    as_amount,
    as_integer,
    as_millis_or_micros,
    as_percent,
    as_side,
    one_of,
)

Keys = dict[str, str | Key]

# Spot sends its times in µs if the address asks for that.
_rows = partial(Rows, as_time=as_millis_or_micros)
_books = partial(Books, as_time=as_millis_or_micros)
_taker = one_of({True: "sell", False: "buy"})  # from "the buyer is the maker"
# Futures report fills that did not touch the book, and placeholders with a price and size of zero.
_OFF_BOOK = re.compile(rb'"X": ?"(?:NA|INSURANCE_FUND|ADL)"')


def _less_one(values: Values, numbers: Numbers) -> Array:
    return pc.subtract(as_integer(values), pa.scalar(1))


def _trades(more: Keys, time: str = "T", price: str = "p", size: str = "q", is_maker: str = "m") -> Rows:
    keys: Keys = {
        "ts_event": time,
        "price": Key(price, as_amount),
        "size": Key(size, as_amount),
        "side": Key(is_maker, _taker),
    }
    return _rows(schemas.TRADES, keys | more, need="trade_id")


def _candles(volumes: Keys) -> Rows:
    keys = {"ts_open": "t", "ts_close": "T", "open": "o", "high": "h", "low": "l", "close": "c"}
    keys |= {"is_closed": "x", "trade_count": "n", "first_trade_id": "f", "last_trade_id": "L"}
    inside_k: Keys = {name: f"k.{key}" for name, key in (keys | volumes).items()}
    return _rows(schemas.CANDLES, inside_k | {"ts_event": "E"})


_AGGREGATES = _trades(
    {"trade_id": "a", "ts_sent": "E", "first_trade_id": "f", "last_trade_id": "l", "normal_size": "nq"},
)
_FETCHED_TRADES = _trades({"trade_id": "id"}, time="time", price="price", size="qty", is_maker="isBuyerMaker")

_OFF_BOOK_TRADES = _rows(
    schemas.OFF_BOOK_TRADES,
    {
        "ts_event": "T",
        "ts_sent": "E",
        "trade_id": "t",
        "price": "p",
        "size": "q",
        "kind": "X",
        "side": Key("m", _taker),
    },
)

_TIMES: Keys = {"ts_event": "T|E", "ts_sent": "E"}
_IS_SNAPSHOT = Key("^generated")
_WHOLE_BOOK: Keys = _TIMES | {"sequence": Key("lastUpdateId", as_integer)}
_SNAPSHOT = _books(schemas.BOOKS, _WHOLE_BOOK, need="sequence")
_FETCHED_SNAPSHOT = _books(schemas.BOOKS, _WHOLE_BOOK | {"limit": "^limit"}, need="sequence")
_UPDATE: Keys = _TIMES | {"sequence": "u", "first_sequence": "U", "prev_sequence": "pu"}
_TICKER: Keys = {
    "ts_event": "E",
    "last": "c",
    "last_size": "Q",
    "open_24h": "o",
    "high_24h": "h",
    "low_24h": "l",
    "change_24h": Key("P", as_percent),
    "price_change": "p",
    "average_24h": "w",
    "ts_window_open": "O",
    "ts_window_close": "C",
    "first_trade_id": "F",
    "last_trade_id": "L",
    "trade_count": "n",
}
_QUOTE: Keys = {"bid": "b", "bid_size": "B", "ask": "a", "ask_size": "A"}
_VOLUMES: Keys = {"volume_24h": "v", "quote_volume_24h": "q"}
_MARK: Keys = {
    "ts_event": "E",
    "mark_price": "p",
    "average_mark_price": "ap",
    "index_price": "i",
    "settlement_price": "P",
    "funding_rate": "r",
    "ts_next_funding": "T",
}
_FORCED: Keys = {
    "ts_event": "o.T",
    "ts_sent": "E",
    "side": Key("o.S", as_side),
    "price": Key("o.p", as_amount),
    "size": Key("o.q", as_amount),
    "average_price": "o.ap",
    "filled_size": "o.z",
    "last_size": "o.l",
    "status": "o.X",
    "order_type": "o.o",
    "time_in_force": "o.f",
}

_LINEAR = {
    "trade": _trades({"trade_id": "t", "ts_sent": "E", "buyer_order_id": "b", "seller_order_id": "a"}),
    "aggTrade": _AGGREGATES,
    "depth": _books(schemas.BOOKS, _UPDATE | {"is_snapshot": _IS_SNAPSHOT}, ("b", "a"), need="prev_sequence"),
    "best_levels": _books(schemas.BOOKS, _UPDATE, ("b", "a")),
    "ticker": _rows(schemas.TICKERS, _TICKER | _VOLUMES, need="last"),
    "bookTicker": _rows(schemas.TICKERS, _TIMES | _QUOTE | {"sequence": "u"}, need="bid ask"),
    "markPrice": _rows(schemas.TICKERS, _MARK, need="mark_price"),
    "indexPrice": _rows(schemas.TICKERS, {"ts_event": "E", "index_price": "p"}, need="index_price"),
    "openInterest": _rows(schemas.TICKERS, {"ts_event": "time", "open_interest": "openInterest"}),
    "forceOrder": _rows(schemas.LIQUIDATIONS, _FORCED),
    "kline": _candles({"volume": "v", "quote_volume": "q", "buy_volume": "V", "buy_quote_volume": "Q"}),
}
_SHAPES = {
    LINEAR: _LINEAR,
    SPOT: _LINEAR
    | {
        "depth": _books(
            schemas.BOOKS,
            _UPDATE | {"is_snapshot": _IS_SNAPSHOT, "prev_sequence": Key("U", _less_one)},
            ("b", "a"),
            need="prev_sequence",
        ),
        "best_levels": _SNAPSHOT,
        "ticker": _rows(schemas.TICKERS, _TICKER | _VOLUMES | _QUOTE | {"previous_close": "x"}, need="last"),
    },
    INVERSE: _LINEAR
    | {
        "ticker": _rows(schemas.TICKERS, _TICKER | {"volume_24h": "q", "contracts_24h": "v"}, need="last"),
        "openInterest": _rows(
            schemas.TICKERS, {"ts_event": "time", "open_interest_contracts": "openInterest"}
        ),
        "kline": _candles({"volume": "q", "contracts": "v", "buy_volume": "Q", "buy_contracts": "V"}),
    },
}


class _BinanceFrame(msgspec.Struct, gc=False):
    stream: str = ""
    generated: bool = False  # made by whoever recorded it, from a REST reply
    limit: int | None = None  # of that request
    data: msgspec.Raw = msgspec.Raw()
    e: str = ""
    id: int | str | None = None
    result: msgspec.Raw = msgspec.Raw()
    error: msgspec.Raw = msgspec.Raw()
    code: int | None = None


_decode = msgspec.json.Decoder(_BinanceFrame).decode


@lru_cache(maxsize=2**16)
def _route(market: str, name: str, generated: bool) -> Route | None:
    stream = stream_of(market, name)
    kind, _, bar = stream.channel.partition("@")[0].partition("_")
    table = VENUE.table(stream.channel)
    interval = standard_interval(bar)
    if name.startswith("!serverShutdown") or (generated and table is None):
        return None
    if table is None or (table == "candles" and interval is None):
        raise Undecodable(f"unknown channel {stream.channel!r}", stream)
    shapes = _SHAPES.get(market, _LINEAR)
    shape: Rows
    if generated and table == "books":
        shape = _FETCHED_SNAPSHOT
    elif kind in shapes:
        shape = shapes[kind]
    else:  # depth5, depth10 or depth20
        shape = shapes["best_levels"]
    return Route(stream, shape, {"interval": interval})


class BinanceDecoder(Decoder):
    venue = VENUE
    # The event's type, the symbol, its pair, its market, and fields that the venue says to ignore.
    ignored_keys = frozenset(
        ("e", "s", "symbol", "ps", "pair", "st", "M", "X", "i", "k.s", "k.i", "k.B", "o.s", "o.ps", "o.st")
    )
    tardis_book_time = "ts_sent"
    tables = {table.name: table for table in schemas.TABLES}
    counted_channels = frozenset(("trade", "aggTrade"))
    exact_candle_markets = frozenset((SPOT,))
    quotes_share_sequence = True

    def files_skip_ids(self, stream: Stream) -> bool:
        return stream.market != SPOT and stream.channel == "trade"

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        frame = _decode(payload)
        if not (frame.stream and frame.data):
            if frame.result or frame.error or frame.code is not None or frame.e == "serverShutdown":
                return None
            raise Undecodable("it names no stream, as frames from /ws do not; those from /stream do")
        route = _route(origin.market, frame.stream, frame.generated)
        if route is None:
            return None
        if route.stream.channel == "trade" and _OFF_BOOK.search(payload):
            route = Route(route.stream, _OFF_BOOK_TRADES, {})
        return route, frame.data, frame

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        is_aggregate = b'"isBuyerMaker"' not in payload
        if is_aggregate != VENUE.aggregates_trades(origin.channel):
            return None  # it was fetched to find a trade id by its time
        shape = _AGGREGATES if is_aggregate else _FETCHED_TRADES
        return Route(Stream(*origin), shape, {"is_history": True}), payload, None


DECODER = BinanceDecoder()
