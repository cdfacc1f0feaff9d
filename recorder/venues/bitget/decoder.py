"""Bitget's frames as rows: v1, v2 and v3 into the same tables."""

import msgspec

from recorder.base.streams import Origin, Stream
from recorder.venues.bitget import schemas
from recorder.venues.bitget.client import Arg, BitgetClient, stream_of
from recorder.venues.bitget.private import JOURNALLED_ONLY, private_shape
from recorder.venues.bitget.protocol import VENUE
from recorder.venues.book_shapes import Books
from recorder.venues.decoding import Decoder, Routed, Undecodable
from recorder.venues.intervals import standard_interval
from recorder.venues.shapes import Key, Route, Rows
from recorder.venues.values import as_amount, as_side, one_of


def _trade(ts: str, price: str, size: str, side: str) -> dict[str, str | Key]:
    return {
        "ts_event": ts,
        "price": Key(price, as_amount),
        "size": Key(size, as_amount),
        "side": Key(side, as_side),
        "ts_sent": "^ts",
    }


_V1_TRADES = Rows(schemas.TRADES, _trade("0", "1", "2", "3"), positional=True, order="time", need="ts_event")
_V2_TRADES = Rows(
    schemas.TRADES,
    _trade("ts", "price", "size", "side") | {"trade_id": "tradeId|execId"},
    order="time",
    need="ts_event",
)
_V3_TRADES = Rows(
    schemas.TRADES,
    _trade("T", "p", "v", "S")
    | {"trade_id": "i", "correlation_id": "L", "is_rpi": Key("isRPI", one_of({"yes": True, "no": False}))},
    order="time",
    need="ts_event",
)

_BOOK: dict[str, str | Key] = {
    "ts_event": "ts",
    "is_snapshot": Key("^action", one_of({"snapshot": True, "update": False})),
    "sequence": "seq",
    "prev_sequence": "pseq",
    "checksum": "checksum",
    "ts_sent": "^ts",
}
_V2_BOOKS = Books(schemas.BOOKS, _BOOK)
_V3_BOOKS = Books(schemas.BOOKS, _BOOK | {"max_depth": "maxdepth|maxDepth"}, sides=("b", "a"))

_TICKERS = Rows(
    schemas.TICKERS,
    {  # v2, then v3, then v1
        "ts_event": "ts|systemTime|^ts",
        "last": "lastPr|lastPrice|last",
        "bid": "bidPr|bid1Price|bestBid",
        "bid_size": "bidSz|bid1Size",
        "ask": "askPr|ask1Price|bestAsk",
        "ask_size": "askSz|ask1Size",
        "open_24h": "open24h|openPrice24h",
        "high_24h": "high24h|highPrice24h",
        "low_24h": "low24h|lowPrice24h",
        "volume_24h": "baseVolume|volume24h",
        "quote_volume_24h": "quoteVolume|turnover24h",
        "change_24h": "change24h|price24hPcnt|priceChangePercent",  # all fractions, despite the names
        "mark_price": "markPrice",
        "index_price": "indexPrice",
        "funding_rate": "fundingRate|capitalRate",
        "ts_sent": "^ts",
        "open_utc": "openUtc",
        "change_utc": "changeUtc24h|chgUTC",
        "open_interest": "holdingAmount|openInterest|holding",
        "ts_next_funding": "nextFundingTime|nextSettleTime",
        "symbol_type": "symbolType",
        "delivery_price": "deliveryPrice",
        "ts_delivery": "deliveryTime",
        "ts_delivery_start": "deliveryStartTime",
        "delivery_status": "deliveryStatus",
        "label_id": "labeId",
    },
    need="last bid ask mark_price",
)
_INDEX_PRICES = Rows(
    schemas.TICKERS,
    {"symbol": "symbol", "ts_event": "ts", "index_price": "indexPrice", "ts_sent": "^ts"},
    need="index_price",
)

_BAR = ("ts_open", "open", "high", "low", "close", "volume", "quote_volume", "usdt_volume")
_V2_CANDLES = Rows(
    schemas.CANDLES, {name: str(at) for at, name in enumerate(_BAR)} | {"ts_event": "^ts"}, positional=True
)
_V3_CANDLES = Rows(
    schemas.CANDLES,
    {name: name for name in _BAR[1:6]} | {"ts_open": "start", "quote_volume": "turnover", "ts_event": "^ts"},
)

_LIQUIDATIONS = Rows(
    schemas.LIQUIDATIONS,
    {name: name for name in ("symbol", "side", "price", "amount")} | {"ts_event": "ts", "ts_sent": "^ts"},
)
_AUCTIONS = Rows(
    schemas.AUCTIONS,
    {
        "ts_event": "^ts",
        "stage": "stage",
        "ts_stage_end": "stageEndTime",
        "estimated_price": "estOpeningPrice",
        "matched_volume": "matchedVolume",
        "ts_auction_end": "auctionEndTime",
    },
)
_BY_CHANNEL = {
    "publicTrade": _V3_TRADES,
    "ticker": _TICKERS,
    "index-price": _INDEX_PRICES,
    "liquidation": _LIQUIDATIONS,
    "auction": _AUCTIONS,
}


class _BitgetFrame(msgspec.Struct, gc=False):
    action: str = ""
    arg: msgspec.Raw = msgspec.Raw()
    data: msgspec.Raw = msgspec.Raw()
    ts: int | str | None = None
    event: str = ""
    op: str = ""


class _TradesReply(msgspec.Struct, gc=False):
    code: int | str
    data: msgspec.Raw
    ts: int | None = msgspec.field(default=None, name="requestTime")


_decode = msgspec.json.Decoder(_BitgetFrame).decode


def _route(text: bytes, action: str) -> Route | None:
    arg = msgspec.json.decode(text, type=Arg)
    stream = stream_of(arg)
    is_v3 = bool(arg.topic)
    channel = stream.channel
    table = VENUE.table(channel)
    constants: dict[str, object] = {"is_history": action == "snapshot"}
    shape = _BY_CHANNEL.get(channel) or private_shape(stream.market, channel)
    if channel == "trade":
        shape = _V1_TRADES if arg.instType.lower() in ("sp", "mc") else _V2_TRADES
    elif table == "books":
        shape = _V3_BOOKS if is_v3 else _V2_BOOKS
    elif table == "candles":
        constants["interval"] = standard_interval(arg.interval if is_v3 else channel.removeprefix("candle"))
        shape = (_V3_CANDLES if is_v3 else _V2_CANDLES) if constants["interval"] else None
    elif channel in JOURNALLED_ONLY:
        return None
    if shape is None:
        raise Undecodable(f"unknown channel {channel!r}", stream)
    if not stream.market or (table in ("trades", "books", "candles") and not (arg.instId or arg.symbol)):
        raise Undecodable("the frame names no market or no symbol")
    return Route(stream, shape, constants)


class BitgetDecoder(Decoder):
    venue = VENUE
    ignored_keys = frozenset(("instId", "symbol", "baseCoin", "quoteCoin"))
    tables = {table.name: table for table in schemas.TABLES}
    head_end = BitgetClient.head_end
    envelope = _BitgetFrame

    def route_at(self, head: bytes) -> Route | None:
        frame = _decode(head + b"}}")
        return _route(bytes(frame.arg), frame.action) if frame.arg and frame.action else None

    def route(self, payload: bytes, origin: Origin) -> Routed | None:
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if not frame.data or not frame.arg:
            if frame.event or frame.op:
                return None
            stream = stream_of(msgspec.json.decode(frame.arg, type=Arg)) if frame.arg else None
            raise Undecodable("neither data nor an event", stream)
        route = _route(bytes(frame.arg), frame.action)
        return None if route is None else (route, frame.data, frame)

    def route_reply(self, payload: bytes, origin: Origin) -> Routed | None:
        reply = msgspec.json.decode(payload, type=_TradesReply, strict=False)
        if int(reply.code) != 0 or reply.data == msgspec.Raw(b"null"):
            return None
        return Route(Stream(*origin), _V2_TRADES, {"is_history": True}), reply.data, reply


DECODER = BitgetDecoder()
