"""Bybit's frames as rows."""

from datetime import datetime
from decimal import Decimal
from functools import lru_cache

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.base.streams import Origin, Stream
from recorder.venues.book_shapes import Books
from recorder.venues.bybit import schemas
from recorder.venues.bybit.protocol import INTERVALS, RESTART, VENUE, BybitReply, stream_of
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.shapes import Columns, Key, Route, Rows
from recorder.venues.values import Values, as_amount, as_millis, as_side, one_of


def _trade(price: str, size: str, side: str, **keys: str) -> dict[str, str | Key]:
    own = {"price": Key(price, as_amount), "size": Key(size, as_amount), "side": Key(side, as_side)}
    return {**own, **keys, "cross_sequence": "seq", "ts_sent": "^ts"}


_TRADES = Rows(
    schemas.TRADES,
    _trade("p", "v", "S", ts_event="T", trade_id="i", is_block="BT", is_rpi="RPI"),
    need="ts_event",
)
_PAST_TRADES = Rows(
    schemas.TRADES,
    _trade(
        "price",
        "size",
        "side",
        ts_event="time",
        trade_id="execId",
        is_block="isBlockTrade",
        is_rpi="isRPITrade",
    ),
    order="time",
    need="ts_event",
)


def _links(columns: Columns) -> Columns:
    sequence = columns["sequence"]
    if sequence.null_count:
        raise ValueError("u is missing")
    return {
        "is_snapshot": pc.or_(columns["is_snapshot"], pc.equal(sequence, pa.scalar(RESTART))),
        "prev_sequence": pc.subtract(sequence, pa.scalar(1)),
    }


_BOOK: dict[str, str | Key] = {
    "ts_event": "^cts|^ts",
    "is_snapshot": Key("^type", one_of({"snapshot": True, "delta": False})),
    "sequence": "u",
    "cross_sequence": "seq",
    "ts_sent": "^ts",
}
_BOOKS = Books(schemas.BOOKS, _BOOK, ("b", "a"), derive=_links)
_RPI_BOOKS = Books(
    schemas.BOOKS, _BOOK, ("b", "a"), level_fields=("price", "size", "rpi_size"), derive=_links
)


def _as_delivery_time(values: Values, numbers: Numbers) -> Array:
    """ISO 8601 on the socket, and ms elsewhere."""
    millis = [
        round(datetime.fromisoformat(value).timestamp() * 1000) if "T" in str(value) else value
        for value in values
    ]
    return as_millis(millis, numbers)


_DAY: dict[str, str | Key] = {
    "ts_event": "^ts",
    "cross_sequence": "^cs",
    "last": "lastPrice",
    "open_24h": "prevPrice24h",
    "high_24h": "highPrice24h",
    "low_24h": "lowPrice24h",
    "change_24h": "price24hPcnt",  # a fraction, despite the name
}
_CONTRACT: dict[str, str | Key] = {
    **_DAY,
    "bid": "bid1Price",
    "bid_size": "bid1Size",
    "ask": "ask1Price",
    "ask_size": "ask1Size",
    "open_1h": "prevPrice1h",
    "mark_price": "markPrice",
    "index_price": "indexPrice",
    "funding_rate": "fundingRate",
    "ts_next_funding": "nextFundingTime",
    "funding_interval_hours": "fundingIntervalHour",
    "funding_cap": "fundingCap",
    "ts_delivery": Key("deliveryTime", _as_delivery_time),
    "basis_rate": "basisRate",
    "predicted_delivery_price": "predictedDeliveryPrice",
}
# An inverse contract is a dollar, so its sizes are in the quote and its values in the base.
_IN_COINS: dict[str, str | Key] = {"volume_24h": "volume24h", "quote_volume_24h": "turnover24h"}
_TICKER_KEYS: dict[str, dict[str, str | Key]] = {
    "spot": {**_DAY, **_IN_COINS, "usd_index_price": "usdIndexPrice"},
    "linear": {
        **_CONTRACT,
        **_IN_COINS,
        "open_interest": "openInterest",
        "open_interest_value": "openInterestValue",
        "single_open_interest": "singleOpenInterest",
    },
    "inverse": {
        **_CONTRACT,
        "volume_24h": "turnover24h",
        "quote_volume_24h": "volume24h",
        "open_interest": "openInterestValue",
        "open_interest_contracts": "openInterest",
        "single_open_interest": "singleOpenInterestValue",
    },
}
_IS_SNAPSHOT = Key("^type", one_of({"snapshot": True, "delta": False}))
_TICKERS = {
    "spot": Rows(schemas.TICKERS, _TICKER_KEYS["spot"], need="last"),
    "linear": Rows(schemas.TICKERS, _TICKER_KEYS["linear"], is_whole=_IS_SNAPSHOT),
    "inverse": Rows(schemas.TICKERS, _TICKER_KEYS["inverse"], is_whole=_IS_SNAPSHOT),
}

_BAR = {name: name for name in ("open", "high", "low", "close")} | {
    "ts_event": "timestamp|^ts",
    "ts_open": "start",
    "is_closed": "confirm",
}
_CANDLES = Rows(schemas.CANDLES, _BAR | {"volume": "volume", "quote_volume": "turnover"})
_INVERSE_CANDLES = Rows(schemas.CANDLES, _BAR | {"volume": "turnover", "quote_volume": "volume"})

_LIQUIDATIONS = Rows(
    schemas.LIQUIDATIONS,
    {
        "ts_event": "T",
        # `S` is the position's side, and the order that closes it has the other.
        "side": Key("S", one_of({"Buy": "sell", "Sell": "buy"})),
        "position_side": Key("S", one_of({"Buy": "long", "Sell": "short"})),
        "price": Key("p", as_amount),
        "size": Key("v", as_amount),
        "ts_sent": "^ts",
    },
    need="ts_event",
)
_BY_CHANNEL = {"publicTrade": _TRADES, "allLiquidation": _LIQUIDATIONS, "orderbook.rpi": _RPI_BOOKS}


class _BybitFrame(msgspec.Struct, gc=False):
    topic: str = ""
    type: str = ""
    data: msgspec.Raw = msgspec.Raw()
    ts: int | None = None
    cts: int | None = None
    cs: int | None = None
    op: str = ""
    success: bool | None = None


class _RpiBook(msgspec.Struct):
    u: int
    seq: int | None = None
    b: list[tuple[str, Decimal, Decimal]] = []
    a: list[tuple[str, Decimal, Decimal]] = []


_decode = msgspec.json.Decoder(_BybitFrame).decode


@lru_cache(maxsize=2**17)
def _route(topic: str, market: str) -> Route:
    stream = stream_of(topic, market)
    name, _, variant = stream.channel.partition(".")
    if shape := _BY_CHANNEL.get(stream.channel):
        return Route(stream, shape, {})
    if name == "orderbook" and variant:
        return Route(stream, _BOOKS, {})
    if stream.channel == "tickers":
        return Route(stream, _TICKERS[stream.market], {})
    if name == "kline" and variant in INTERVALS:
        shape = _INVERSE_CANDLES if stream.market == "inverse" else _CANDLES
        return Route(stream, shape, {"interval": INTERVALS[variant]})
    raise Undecodable(f"unknown channel {stream.channel!r}", stream)


def _with_totals(data: msgspec.Raw, stream: Stream) -> bytes:
    """A level comes as its ordinary size and its RPI size, and is gone only when both are 0."""
    try:
        book = msgspec.json.decode(data, type=_RpiBook)
        book.b = [(price, size + rpi, rpi) for price, size, rpi in book.b]
        book.a = [(price, size + rpi, rpi) for price, size, rpi in book.a]
    except (msgspec.ValidationError, ArithmeticError) as error:
        raise Undecodable(str(error), stream) from None
    return msgspec.json.encode(book)


class BybitDecoder(Decoder):
    venue = VENUE
    tardis_book_time = "ts_sent"
    tables = {table.name: table for table in schemas.TABLES}
    ignored_keys = frozenset(
        {"s", "symbol", "end", "interval", "L", "tickDirection"}
        # These follow from other columns, or concern a contract's first and last hours only.
        | {"singleOpenInterest", "singleOpenInterestValue", "basis", "basisRateYear", "deliveryFeeRate"}
        | {"preOpenPrice", "preQty", "curPreListingPhase"}
    )

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        frame = _decode(payload)
        if not frame.topic:
            if frame.op or frame.success is not None:
                return None
            raise Undecodable("neither data nor a reply")
        route = _route(frame.topic, origin.market)
        if not frame.data:
            raise Undecodable("neither data nor a reply", route.stream)
        if route.shape is _RPI_BOOKS:
            return route, _with_totals(frame.data, route.stream), frame
        return route, frame.data, frame

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        reply = msgspec.json.decode(payload, type=BybitReply)
        if reply.retCode:
            return None
        return Route(Stream(*origin), _PAST_TRADES, {"is_history": True}), reply.result.rows, reply


DECODER = BybitDecoder()
