"""OKX's frames as rows, in today's spelling and in that of older captures."""

from functools import lru_cache

import msgspec

from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.base.streams import Origin, Stream
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.intervals import standard_interval
from recorder.venues.okx import schemas
from recorder.venues.okx.protocol import LIQUIDATIONS, VENUE, OkxArg, OkxReply, stream_of
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import Values, as_amount, as_side, one_of

_LONGEST_ARG = 512  # to be worth remembering
_as_bit = one_of({"0": False, "1": True})


def _as_rpi(sources: Values, numbers: Numbers) -> Array:
    """A source that is new to us gives null, and is no reason to lose the trade."""
    return _as_bit([source if source in ("0", "1") else None for source in sources], numbers)


_TRADES = Rows(
    schemas.TRADES,
    {
        "ts_event": "ts",
        "trade_id": "tradeId",
        "price": Key("px", as_amount),
        "size": Key("sz", as_amount),
        "side": Key("side", as_side),
        "fill_count": "count",
        "sequence": "seqId",
        "is_rpi": Key("source", _as_rpi),
    },
    order="id",
    need="ts_event",
)

_BOOK: dict[str, str | Key] = {
    "ts_event": "ts",
    "sequence": "seqId",
    "prev_sequence": "prevSeqId",
    "checksum": "checksum",
}
_LEVEL = ("price", "size", "", "order_count")
_WHOLE_BOOKS = Books(schemas.BOOKS, _BOOK, level_fields=_LEVEL)
_INCREMENTS = Books(
    schemas.BOOKS,
    _BOOK | {"is_snapshot": Key("^action", one_of({"snapshot": True, "update": False}))},
    level_fields=_LEVEL,
)


def _tickers(need: str, **keys: str) -> Rows:
    return Rows(schemas.TICKERS, {"ts_event": "ts", **keys}, need=need)


def _candles(*volumes: str) -> Rows:
    """A column that is named twice takes the first of its two places that has a value."""
    names = ("ts_open", "open", "high", "low", "close", *volumes)
    keys: dict[str, str | Key] = {}
    for at, name in enumerate(names):
        keys[name] = f"{keys[name]}|{at}" if name in keys else str(at)
    return Rows(schemas.CANDLES, keys | {"is_closed": Key(str(len(names)), _as_bit)}, positional=True)


_DAY = {
    "open_24h": "open24h",
    "high_24h": "high24h",
    "low_24h": "low24h",
    "open_utc": "sodUtc0",
    "open_utc8": "sodUtc8",
}
_QUOTE = {
    "last": "last",
    "last_size": "lastSz",
    "bid": "bidPx",
    "bid_size": "bidSz",
    "ask": "askPx",
    "ask_size": "askSz",
}
# The same keys count other things on spot than on contracts.
_SPOT = {
    "tickers": _tickers("ts_event", **_QUOTE, **_DAY, volume_24h="vol24h", quote_volume_24h="volCcy24h"),
    "candles": _candles("volume", "quote_volume", "quote_volume"),
}
_CONTRACTS = {
    "tickers": _tickers("ts_event", **_QUOTE, **_DAY, contracts_24h="vol24h", volume_24h="volCcy24h"),
    "candles": _candles("contracts", "volume", "quote_volume"),
}
_BY_CHANNEL = {
    "trades": _TRADES,
    "trades-all": _TRADES,
    "mark-price": _tickers("mark_price", mark_price="markPx"),
    "index-tickers": _tickers("index_price", index_price="idxPx", **_DAY),
    "open-interest": _tickers(
        "open_interest_contracts",
        open_interest="oiCcy",
        open_interest_contracts="oi",
        open_interest_usd="oiUsd",
    ),
    "funding-rate": _tickers(
        "funding_rate",
        funding_rate="fundingRate",
        ts_next_funding="fundingTime",
        predicted_funding_rate="nextFundingRate",
        ts_following_funding="nextFundingTime",
        settled_funding_rate="settFundingRate",
        premium="premium",
    ),
}
_FORCED_ORDER: dict[str, str | Key] = {
    "ts_event": "ts",
    "side": Key("side", as_side),
    "price": Key("bkPx", as_amount),
    "size": Key("sz", as_amount),
    "position_side": "posSide",
    "bankruptcy_loss": "bkLoss",
}
_LIQUIDATIONS = Rows(schemas.LIQUIDATIONS, _FORCED_ORDER | {"symbol": "instId"}, need="ts_event")
# Tardis made this channel from REST replies, an instrument at a time.
_BY_CHANNEL["liquidations"] = Rows(schemas.LIQUIDATIONS, _FORCED_ORDER, need="ts_event")
_BY_CHANNEL["price-limit"] = Rows(
    schemas.PRICE_LIMITS,
    {"ts_event": "ts", "buy_limit": "buyLmt", "sell_limit": "sellLmt", "is_enabled": "enabled"},
    need="ts_event",
)


class _OkxFrame(msgspec.Struct, gc=False):
    arg: msgspec.Raw = msgspec.Raw()
    action: str = ""
    data: msgspec.Raw = msgspec.Raw()
    event: str = ""


class _Liquidated(msgspec.Struct):
    instId: str
    details: list[dict[str, msgspec.Raw]]


_decode = msgspec.json.Decoder(_OkxFrame).decode


def _route(text: bytes) -> Route:
    arg = msgspec.json.decode(text, type=OkxArg)
    stream = stream_of(arg)
    table = VENUE.table(arg.channel)
    if stream.market not in VENUE.markets:
        raise Undecodable(f"the market {stream.market!r} is not supported")
    interval = standard_interval(arg.channel.removeprefix("candle"))
    if table is None or (table == "candles" and interval is None):
        raise Undecodable(f"unknown channel {arg.channel!r}", stream)
    if arg.channel == LIQUIDATIONS:
        return Route(stream, _LIQUIDATIONS, {})
    if not arg.instId:
        raise Undecodable("the frame names no symbol")
    if table == "books":
        return Route(stream, _INCREMENTS if VENUE.is_incremental(arg.channel) else _WHOLE_BOOKS, {})
    shape = _BY_CHANNEL.get(arg.channel) or (_SPOT if stream.market == "spot" else _CONTRACTS)[table]
    return Route(stream, shape, {"interval": interval})


# Looking the arg's text up is quicker than parsing it for every frame.
_cached_route = lru_cache(maxsize=2**17)(_route)


def _orders(data: msgspec.Raw, stream: Stream) -> bytes:
    """A row per order, each with its instrument."""
    try:
        rows = msgspec.json.decode(data, type=list[_Liquidated])
    except msgspec.ValidationError as error:
        raise Undecodable(str(error), stream) from None
    return msgspec.json.encode([{**order, "instId": row.instId} for row in rows for order in row.details])


class OkxDecoder(Decoder):
    venue = VENUE
    tables = {table.name: table for table in schemas.TABLES}
    counted_channels = frozenset(("trades", "trades-all"))
    ignored_keys = frozenset(
        {"instId", "instType", "ccy"}
        # The terms of the funding formula stay in the journal.
        | {"method", "formulaType", "impactValue", "interestRate", "minFundingRate", "maxFundingRate"}
        | {"prevFundingTime", "settState"}
    )

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if frame.event:
            return None
        if not frame.arg:
            raise Undecodable("neither data nor an event")
        text = bytes(frame.arg)
        route = _cached_route(text) if len(text) < _LONGEST_ARG else _route(text)
        if not frame.data:
            raise Undecodable("neither data nor an event", route.stream)
        if route.shape is _LIQUIDATIONS:
            return route, _orders(frame.data, route.stream), frame
        return route, frame.data, frame

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        reply = msgspec.json.decode(payload, type=OkxReply)
        if int(reply.code) != 0:
            return None
        return Route(Stream(*origin), _TRADES, {"is_history": True}), reply.data, reply


DECODER = OkxDecoder()
