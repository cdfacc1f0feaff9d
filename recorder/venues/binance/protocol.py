"""Binance's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import count
from urllib.parse import parse_qs, urlsplit

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Origin, Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import FOREVER, HOUR, MILLISECOND
from recorder.book.chains import JOIN_FRAMES, JoinedChain
from recorder.venues import protocol
from recorder.venues.client import ClientProtocol, Control, ControlKind, Envelope, Request
from recorder.venues.instruments import Instrument, Number, number_text
from recorder.venues.names import join_pair
from recorder.venues.protocol import Endpoint, Rate, RestRequest

SPOT, LINEAR, INVERSE = "spot", "usdt-futures", "coin-futures"
_URLS = {
    SPOT: "wss://stream.binance.com:443",
    LINEAR: "wss://fstream.binance.com",
    INVERSE: "wss://dstream.binance.com",
}
_REST_URLS = {
    SPOT: "https://api.binance.com",
    LINEAR: "https://fapi.binance.com",
    INVERSE: "https://dapi.binance.com",
}
_REST_PATHS = {SPOT: "/api/v3", LINEAR: "/fapi/v1", INVERSE: "/dapi/v1"}
_BARS = "1m 3m 5m 15m 30m 1h 2h 4h 6h 8h 12h 1d 3d 1w 1M"
_TABLES = {
    "trade": "trades",
    "aggTrade": "trades",
    "forceOrder": "liquidations",
    **dict.fromkeys(("ticker", "bookTicker", "markPrice", "indexPrice", "openInterest"), "tickers"),
}
_DEPTH = re.compile(r"depth(5|10|20)?(@\d+ms)?")
_PER_REQUEST = 100
_PAGE = 1000  # trades, and levels a side
_FUTURES_REACH = 48 * HOUR


@lru_cache(maxsize=2**16)
def stream_of(market: str, name: str) -> Stream:
    symbol, _, channel = name.partition("@")
    if channel == "depthSnapshot":  # Tardis's name; it belongs to the updates that Tardis subscribes to
        channel = "depth@100ms" if market == SPOT else "depth@0ms"
    return Stream(market, symbol.upper(), channel)


def _name_of(stream: Stream) -> str:
    return f"{stream.symbol.lower()}@{stream.channel}"


class _Data(msgspec.Struct, gc=False):
    e: str = ""
    U: int = 0
    u: int | None = None
    pu: int | None = None
    lastUpdateId: int | None = None


class _Error(msgspec.Struct):
    code: int
    msg: str = ""


class _Envelope(msgspec.Struct, gc=False):
    stream: str = ""
    data: _Data | list[msgspec.Raw] | None = None
    e: str = ""
    id: int | str | None = None
    error: _Error | None = None  # futures nest an error, and spot does not
    code: int | None = None
    msg: str = ""


_decode = msgspec.json.Decoder(_Envelope).decode


class Client(ClientProtocol):
    def __init__(self, origin: Origin, api: str = "") -> None:
        super().__init__(origin, api)
        self._ids = count(1)
        self._asked: dict[object, Sequence[Stream]] = {}

    def read(self, payload: bytes) -> Envelope | Control | None:
        frame = _decode(payload)
        data = frame.data
        if type(data) is _Data and "@" in frame.stream:
            stream = stream_of(self.origin.market, frame.stream)
            if data.lastUpdateId is not None:
                return stream, True, data.lastUpdateId, None
            return stream, False, data.u, data.U - 1 if data.pu is None else data.pu
        if "serverShutdown" in (frame.e, frame.stream[1:]):
            return Control(ControlKind.RECONNECT, text="serverShutdown")
        asked = self._asked.pop(frame.id, ())
        error = frame.error or (frame.code is not None and _Error(frame.code, frame.msg))
        if error:
            kind = ControlKind.TRY_AGAIN if asked else ControlKind.ERROR
            return Control(kind, text=f"{error.code} {error.msg}", others=asked)
        return None if frame.id is None else Control(ControlKind.ACK, others=asked)

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        again, requests = set(streams), []
        left = ((number, [s for s in asked if s not in again]) for number, asked in self._asked.items())
        self._asked = {number: asked for number, asked in left if asked}
        for at in range(0, len(streams), _PER_REQUEST):
            number, own = next(self._ids), streams[at : at + _PER_REQUEST]
            if subscribe:
                self._asked[number] = own
            method = "SUBSCRIBE" if subscribe else "UNSUBSCRIBE"
            message = {"method": method, "params": list(map(_name_of, own)), "id": number}
            requests.append(Request(msgspec.json.encode(message).decode(), own))
        return requests


class _Filter(msgspec.Struct):
    filterType: str
    tickSize: Number = None
    stepSize: Number = None


class _Instrument(msgspec.Struct):
    symbol: str
    baseAsset: str
    quoteAsset: str
    status: str = ""
    contractStatus: str = ""  # COIN-M's word for it
    contractType: str = ""
    marginAsset: str | None = None
    contractSize: Number = None
    filters: list[_Filter] = []

    def instrument(self, market: str) -> Instrument:
        filters, status = {each.filterType: each for each in self.filters}, self.status or self.contractStatus
        is_dated = self.symbol.rpartition("_")[2].isdigit()
        return Instrument(
            self.symbol,
            self.baseAsset,
            self.quoteAsset,
            "spot" if market == SPOT else "future" if is_dated else "perpetual",
            status,
            status == "TRADING",
            number_text(filters.get("PRICE_FILTER", _Filter("")).tickSize),
            number_text(filters.get("LOT_SIZE", _Filter("")).stepSize),
            self.marginAsset,
            number_text(self.contractSize) if market == INVERSE else "1",
            market == INVERSE,
        )


class _Listing(msgspec.Struct):
    symbols: list[_Instrument]


class _Aggregate(msgspec.Struct):
    id: int = msgspec.field(name="a")
    first_trade: int = msgspec.field(name="f")
    time: int = msgspec.field(name="T")


class _Trade(msgspec.Struct):
    id: int
    time: int


class Binance(protocol.Venue):
    name, title = "binance", "Binance"
    kinds = {SPOT: "spot", LINEAR: "perpetual", INVERSE: "perpetual"}
    tardis_ids = {SPOT: "binance", LINEAR: "binance-futures", INVERSE: "binance-delivery"}
    domains = ("binance.com", "binance.vision")
    frame_mark = re.compile(rb'^\{"stream": ?"[^"]+@')
    frames_name_market = False
    acks_any_name = True
    limits = protocol.Limits(
        streams_preferred=200,
        streams_most=1000,
        connections=None,
        connects=Rate(45, 60),
        messages=Rate(3, 1.1),  # spot allows five, pongs included
        lifetime=24 * 3600,
    )
    client = Client
    chain_rule = JoinedChain
    spacing = JOIN_FRAMES + 6
    stream_mark = re.compile(rb'"stream": ?"[^"]{0,100}')

    def symbol(self, text: str, market: str) -> str:
        if "@" in text:
            raise UsageError(f"the symbol {text!r} holds '@'; list the channel under `channels`")
        dated = market != SPOT and re.fullmatch(r"(.+?)\s*[-_ ]\s*(\d{6})", text.strip())
        if dated:
            return f"{join_pair(dated[1].partition(':')[0], '')}_{dated[2]}"
        return join_pair(text, "") + "_PERP" * (market == INVERSE)

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        return INVERSE if perpetual.is_inverse else LINEAR

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        is_spot = endpoint.market == SPOT
        paces = ("", "@100ms") if is_spot else ("", "@100ms", "@500ms")
        names = [f"depth{depth}{pace}" for depth in ("", 5, 10, 20) for pace in paces]
        names += ["aggTrade", "bookTicker", *(() if is_spot else ("markPrice", "markPrice@1s"))]
        words = {"trades": "trade", "books": "depth@100ms", "tickers": "ticker"}
        return words | {name: name for name in names} | ({} if is_spot else {"liquidations": "forceOrder"})

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {bar: f"kline_{bar}" for bar in ["1s"] * (endpoint.market == SPOT) + _BARS.split()}

    def table(self, channel: str) -> str | None:
        if channel.startswith("kline_"):
            return "candles"
        return "books" if _DEPTH.fullmatch(channel) else _TABLES.get(channel.partition("@")[0])

    def aggregates_trades(self, channel: str) -> bool:
        return channel == "aggTrade"

    def opens_with_snapshot(self, channel: str) -> bool:
        """Nothing comes until something changes, but an incremental book's snapshot is fetched."""
        return self.is_incremental(channel)

    def is_incremental(self, channel: str) -> bool:
        return channel.partition("@")[0] == "depth"

    def book_depth(self, channel: str) -> float:
        return super().book_depth(channel.partition("@")[0])

    def snapshot_request(self, stream: Stream) -> RestRequest:
        query: dict[str, str | int] = {"symbol": stream.symbol, "limit": _PAGE}
        return RestRequest(f"{_REST_PATHS[stream.market]}/depth", query, 50 if stream.market == SPOT else 20)

    def snapshot_frame(self, stream: Stream, reply: bytes) -> bytes:
        return b'{"stream":%s,"generated":true,"data":%s}' % (msgspec.json.encode(_name_of(stream)), reply)

    def snapshot_symbol(self, url: str) -> str | None:
        parts = urlsplit(url)
        return parse_qs(parts.query).get("symbol", [None])[0] if parts.path.endswith("/depth") else None

    def default_url(self, endpoint: Endpoint) -> str:
        return _URLS[endpoint.market]

    def socket_kind(self, stream: Stream) -> str:
        """USD-M acknowledges every stream on either address, and sends it on only one."""
        if stream.market != LINEAR:
            return ""
        return "/public" if stream.channel.startswith(("depth", "bookTicker", "trade")) else "/market"

    def url(self, endpoint: Endpoint, streams: Sequence[Stream]) -> str:
        address, _, query = self.address(endpoint).partition("?")
        root = re.sub(r"(/public|/market)?(/stream|/ws)?/?$", "", address, count=1)
        # With no REST address, only a replay server can supply snapshots, and does so if asked.
        queries = [query] * bool(query) + ["snapshots=1"] * (self.rest_url(endpoint) is None)
        kind = self.socket_kind(streams[0]) if streams else ""
        return f"{root}{kind}/stream" + f"?{'&'.join(queries)}" * bool(queries)

    def market_at(self, url: str) -> str | None:
        hosts = {LINEAR: ("//fstream", "//fapi"), INVERSE: ("//dstream", "//dapi"), SPOT: self.domains}
        return next((market for market, marks in hosts.items() if any(mark in url for mark in marks)), None)

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        """The server sends WebSocket pings, every 20 s on spot and every 3 minutes on futures."""
        return protocol.Heartbeat(dead_after=50 if endpoint.market == SPOT else 200)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return _REST_URLS[endpoint.market]

    def rest_budget(self, endpoint: Endpoint) -> tuple[str, Rate]:
        """Under 85% of 6,000 and of 2,400 a minute, in whichever minute the venue counts."""
        return (SPOT, Rate(700, 10)) if endpoint.market == SPOT else ("futures", Rate(280, 10))

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        path = f"{_REST_PATHS[endpoint.market]}/exchangeInfo"
        if endpoint.market == SPOT:  # the permission sets make up most of the reply
            return [RestRequest(path, {"showPermissionSets": "false"}, 20), RestRequest(path, {}, 20)]
        return [RestRequest(path)]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument(market) for row in msgspec.json.decode(body, type=_Listing).symbols]

    def clock_request(self, endpoint: Endpoint) -> tuple[RestRequest, re.Pattern[bytes]]:
        return RestRequest(f"{_REST_PATHS[endpoint.market]}/time"), re.compile(rb'"serverTime": ?(\d+)')

    def history_channels(self, endpoint: Endpoint) -> dict[str, str]:
        """The history of single futures trades needs an API key."""
        return {"aggTrade": "aggTrade", "trades": "trade" if endpoint.market == SPOT else "aggTrade"}

    def history_reach(self, stream: Stream) -> int:
        return _FUTURES_REACH if stream.market == LINEAR else FOREVER

    def history(self, stream: Stream, start: int, end: int) -> protocol.History:
        """Only aggregates can be found by time, an hour at once. From there on, both kinds go by id."""
        prefix, weight = _REST_PATHS[stream.market], 4 if stream.market == SPOT else 20
        query: dict[str, str | int] = {"symbol": stream.symbol, "limit": _PAGE}
        last = end // MILLISECOND
        for since in range(start // MILLISECOND, last, HOUR // MILLISECOND):
            span = {"startTime": since, "endTime": min(since + HOUR // MILLISECOND - 1, last)}
            reply = yield RestRequest(f"{prefix}/aggTrades", query | span, weight)
            if found := msgspec.json.decode(reply, type=list[_Aggregate]):
                break
        else:
            return
        rows: Sequence[_Aggregate | _Trade]
        is_single = stream.channel == "trade"
        path, weight = (f"{prefix}/historicalTrades", 25) if is_single else (f"{prefix}/aggTrades", weight)
        following = found[0].first_trade if is_single else found[-1].id + 1
        while True:
            reply = yield RestRequest(path, query | {"fromId": following}, weight)
            rows = msgspec.json.decode(reply, type=list[_Trade] if is_single else list[_Aggregate])
            if len(rows) < _PAGE or rows[-1].time > last:
                return
            following = rows[-1].id + 1


VENUE = Binance()
