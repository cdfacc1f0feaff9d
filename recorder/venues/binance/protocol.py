"""Binance's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from itertools import count

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Origin, Stream
from recorder.base.symbols import Perpetual
from recorder.book.chains import JOIN_FRAMES, JoinedChain
from recorder.venues import protocol
from recorder.venues.binance.rest import (
    OPEN_INTEREST,
    REST_PATHS,
    BinanceHistory,
    BinanceSnapshots,
    OpenInterestPolls,
    name_of,
)
from recorder.venues.client import ClientProtocol, Control, ControlKind, Envelope, Request
from recorder.venues.contracts import ContractName
from recorder.venues.instruments import Instrument, Number, number_text
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Pace, Rate, RestRequest
from recorder.venues.subscribing import Subscribing

SPOT = "spot"
LINEAR = "usdt-futures"
INVERSE = "coin-futures"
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
_BARS = "1m 3m 5m 15m 30m 1h 2h 4h 6h 8h 12h 1d 3d 1w 1M"
_TABLES = {
    "trade": "trades",
    "aggTrade": "trades",
    "forceOrder": "liquidations",
    **dict.fromkeys(("ticker", "bookTicker", "markPrice", "indexPrice", "openInterest"), "tickers"),
}
_DEPTH = re.compile(r"depth(5|10|20)?(@\d+ms)?")
_PER_REQUEST = 100
_TRANSIENT_CODE = re.compile(rb'"code": ?-(1000|1001|1003|1006|1007|1008|1016)\b')  # its own trouble, or load


@lru_cache(maxsize=2**16)
def stream_of(market: str, name: str) -> Stream:
    symbol, _, channel = name.partition("@")
    if channel == "depthSnapshot":  # Tardis's name; it belongs to the updates that Tardis subscribes to
        channel = "depth@100ms" if market == SPOT else "depth@0ms"
    return Stream(market, symbol.upper(), channel)


class _Data(msgspec.Struct, gc=False):
    e: str = ""
    U: int = 0
    u: int | None = None
    pu: int | None = None
    lastUpdateId: int | None = None


class _Error(msgspec.Struct):
    code: int
    msg: str = ""


class _Frame(msgspec.Struct, gc=False):
    stream: str = ""
    data: _Data | list[msgspec.Raw] | None = None
    e: str = ""
    id: int | str | None = None
    error: _Error | None = None  # futures nest an error, and spot does not
    code: int | None = None
    msg: str = ""


_decode = msgspec.json.Decoder(_Frame).decode


class BinanceClient(ClientProtocol):
    head_end = b","

    def __init__(self, origin: Origin, api: str = "") -> None:
        super().__init__(origin, api)
        self._ids = count(1)
        self._asked: dict[object, Sequence[Stream]] = {}

    def is_head_of_data(self, head: bytes) -> bool:
        return head.startswith(b'{"stream"')

    def read(self, payload: bytes) -> Envelope | Control | None:
        frame = _decode(payload)
        data = frame.data
        if type(data) is _Data and "@" in frame.stream:
            stream = stream_of(self.origin.market, frame.stream)
            if data.lastUpdateId is not None:
                return Envelope(stream, True, data.lastUpdateId)
            previous = data.U - 1 if data.pu is None else data.pu
            return Envelope(stream, False, data.u, previous)
        if "serverShutdown" in (frame.e, frame.stream[1:]):
            return Control(ControlKind.RECONNECT, text="serverShutdown")
        asked = self._asked.pop(frame.id, ())
        error = frame.error or (frame.code is not None and _Error(frame.code, frame.msg))
        if error:
            kind = ControlKind.TRY_AGAIN if asked else ControlKind.ERROR
            return Control(kind, text=f"{error.code} {error.msg}", others=asked)
        return None if frame.id is None else Control(ControlKind.ACK, others=asked)

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        self._forget(set(streams))
        requests = []
        for at in range(0, len(streams), _PER_REQUEST):
            number = next(self._ids)
            own = streams[at : at + _PER_REQUEST]
            if subscribe:
                self._asked[number] = own
            method = "SUBSCRIBE" if subscribe else "UNSUBSCRIBE"
            message = {"method": method, "params": list(map(name_of, own)), "id": number}
            requests.append(Request(msgspec.json.encode(message).decode(), own))
        return requests

    def _forget(self, streams: set[Stream]) -> None:
        """Earlier requests for these streams no longer await an answer."""
        for number, asked in list(self._asked.items()):
            self._asked[number] = [stream for stream in asked if stream not in streams]
            if not self._asked[number]:
                del self._asked[number]


class AcksAnyName(Subscribing):
    def refusal_despite_ack(self, absence: str) -> str:
        """Only the list of instruments tells a mistyped symbol from a quiet one."""
        return absence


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
        filters = {rule.filterType: rule for rule in self.filters}
        status = self.status or self.contractStatus
        is_dated = self.symbol.rpartition("_")[2].isdigit()
        return Instrument(
            symbol=self.symbol,
            base=self.baseAsset,
            quote=self.quoteAsset,
            kind="future" if is_dated and market != SPOT else VENUE.kinds[market],
            status=status,
            is_trading=status == "TRADING",
            tick_size=number_text(filters.get("PRICE_FILTER", _Filter("")).tickSize),
            lot_size=number_text(filters.get("LOT_SIZE", _Filter("")).stepSize),
            settlement=self.marginAsset,
            contract_size=number_text(self.contractSize) if market == INVERSE else "1",
            is_inverse=market == INVERSE,
        )


class _Listing(msgspec.Struct):
    symbols: list[_Instrument]


class Binance(protocol.Venue):
    name = "binance"
    title = "Binance"
    kinds = {SPOT: "spot", LINEAR: "perpetual", INVERSE: "perpetual"}
    tardis_ids = {SPOT: "binance", LINEAR: "binance-futures", INVERSE: "binance-delivery"}
    domains = ("binance.com", "binance.vision")
    frame_mark = re.compile(rb'^\{"stream": ?"[^"]+@')
    frames_name_market = False
    contract_names = {
        SPOT: [  # quote coins that end like a shorter one, or that only this venue has
            ContractName(r"(?P<base>BNB|USDT)(?P<quote>USD)"),
            ContractName(r"(?P<base>BTC|ETH)(?P<quote>AEUR)"),
            ContractName(r"(?P<base>.+)(?P<quote>BUSD|TUSD|USD1|JPY)"),
        ],
        LINEAR: [ContractName(r"(?P<base>.+?)(?P<quote>USDT|USDC|BUSD|USD1|BTC)(?P<expiry>_\d{6})?")],
        INVERSE: [
            ContractName(
                r"(?P<base>BTC)USD_(PERP|(?P<expiry>\d{6}))", "USD", is_inverse=True, contract_size="100"
            ),
            ContractName(
                r"(?P<base>.+)USD_(PERP|(?P<expiry>\d{6}))", "USD", is_inverse=True, contract_size="10"
            ),
        ],
    }
    limits = protocol.Limits(
        streams_preferred=200,
        streams_most=1000,
        connections=None,
        connects=Rate(45, 60),
        messages=Rate(3, 1.1),  # spot allows five, pongs included
        lifetime=24 * 3600,
    )
    client = BinanceClient
    chain_rule = JoinedChain
    subscribing = AcksAnyName()
    snapshots = BinanceSnapshots()
    polls = OpenInterestPolls()
    history = BinanceHistory()
    spacing = JOIN_FRAMES + 6
    time_mark = re.compile(rb'"E": ?(\d{13})\b')
    price_mark = re.compile(rb'"c": ?"?([\d.]+)')
    paces = {
        "ticker": FOLLOWS_TRADES,
        "bookTicker": FOLLOWS_TRADES,
        "markPrice": Pace(every=3),
        "markPrice@1s": Pace(every=1),
    }
    stream_mark = re.compile(rb'"stream": ?"[^"]{0,100}')

    def symbol(self, text: str, market: str) -> str:
        if "@" in text:
            raise UsageError(f"the symbol {text!r} holds '@'; list the channel under `channels`")
        dated = market != SPOT and re.fullmatch(r"(.+?)\s*[-_ ]\s*(\d{6})", text.strip())
        if dated:
            return f"{join_pair(dated[1], '')}_{dated[2]}"
        pair = join_pair(text, "")
        return f"{pair}_PERP" if market == INVERSE else pair

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        if perpetual.is_inverse:
            return INVERSE
        return None if perpetual.quote == "USD" else LINEAR

    def dated_contract(self, named: Perpetual, expiry: date) -> tuple[str, str] | None:
        market = self.perpetual_market(named)
        return (market, f"{join_pair(named.pair, '')}_{expiry:%y%m%d}") if market else None

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        is_spot = endpoint.market == SPOT
        paces = ("", "@100ms") if is_spot else ("", "@100ms", "@500ms")
        names = [f"depth{depth}{pace}" for depth in ("", 5, 10, 20) for pace in paces]
        names += [
            "aggTrade",
            "bookTicker",
            *(() if is_spot else ("markPrice", "markPrice@1s", OPEN_INTEREST)),
        ]
        words = {"trades": "trade", "books": "depth@100ms", "tickers": "ticker"}
        return words | {name: name for name in names} | ({} if is_spot else {"liquidations": "forceOrder"})

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        bars = f"1s {_BARS}" if endpoint.market == SPOT else _BARS
        return {bar: f"kline_{bar}" for bar in bars.split()}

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
        if self.rest_url(endpoint) is None:
            # With no REST address, only a replay server can supply snapshots, and does so if asked.
            query = f"{query}&snapshots=1" if query else "snapshots=1"
        kind = self.socket_kind(streams[0]) if streams else ""
        return f"{root}{kind}/stream?{query}" if query else f"{root}{kind}/stream"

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

    def is_transient_error(self, reply: bytes) -> bool:
        return _TRANSIENT_CODE.search(reply[:200]) is not None

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        path = f"{REST_PATHS[endpoint.market]}/exchangeInfo"
        if endpoint.market == SPOT:  # the permission sets make up most of the reply
            return [RestRequest(path, {"showPermissionSets": "false"}, 20), RestRequest(path, {}, 20)]
        return [RestRequest(path)]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument(market) for row in msgspec.json.decode(body, type=_Listing).symbols]

    def clock_request(self, endpoint: Endpoint) -> protocol.ClockRequest:
        return protocol.ClockRequest(
            RestRequest(f"{REST_PATHS[endpoint.market]}/time"), re.compile(rb'"serverTime": ?(\d+)')
        )


VENUE = Binance()
