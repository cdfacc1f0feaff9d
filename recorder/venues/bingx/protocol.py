"""BingX's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import MILLISECOND
from recorder.book.chains import CountedChain
from recorder.venues import protocol
from recorder.venues.client import Control, ControlKind, Envelope, NumberedRequests, Request
from recorder.venues.contracts import ContractName
from recorder.venues.instruments import Instrument, Number, number_text, step_of
from recorder.venues.intervals import standard_interval
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Rate, RestRequest

_URLS = {
    "swap": "wss://open-api-swap.bingx.com/swap-market",
    "spot": "wss://open-api-ws.bingx.com/market",
    "coin-m": "wss://open-api-cswap-ws.bingx.com/market",
    "vst": "wss://vst-open-api-ws.bingx.com/swap-market",  # play money: never mixed with `swap`
}
_BARS = "1m 3m 5m 15m 30m 1h 2h 4h 6h 8h 12h 1d 3d 1w 1M"
_SPOT_BARS = "1min 3min 5min 15min 30min 60min 2hour 4hour 6hour 8hour 12hour 1day 1week 1mon"
_DEPTHS = (5, 10, 20, 50, 100)
_TICKERS = ("ticker", "bookTicker", "lastPrice", "markPrice")
_SERVER_FAULT = 100500
# 29 is about to be delisted. A contract at 25 takes no new positions, and is not streamed.
_TRADING = (1, 29)


@lru_cache(maxsize=2**16)
def stream_of(market: str, topic: str) -> Stream:
    symbol, _, channel = topic.partition("@")
    return Stream(market, symbol, channel)


class _Book(msgspec.Struct, gc=False):
    action: str = ""
    lastUpdateId: int | None = None


class _Frame(msgspec.Struct, gc=False):
    dataType: str | None = None
    data: _Book | list[msgspec.Raw] | None = None
    id: str | int | None = None
    code: int = 0
    msg: str | None = None
    ping: str | int | None = None
    time: str | int | None = None


_decode = msgspec.json.Decoder(_Frame, strict=False).decode


class BingXClient(NumberedRequests):
    head_end = b'"data":'

    def is_head_of_data(self, head: bytes) -> bool:
        return b'"dataType"' in head

    def read(self, payload: bytes) -> Envelope | Control | None:
        if payload == b"Ping":
            return Control(ControlKind.ANSWER, text="Pong")
        frame = _decode(payload)
        data = frame.data
        if frame.dataType and data is not None:
            stream = stream_of(self.origin.market, frame.dataType)
            if type(data) is _Book:
                number = data.lastUpdateId
                previous = number - 1 if number else number
                return Envelope(stream, data.action == "all", number, previous)
            return Envelope(stream)
        if frame.ping is not None:
            return Control(ControlKind.ANSWER, text=_text({"pong": frame.ping, "time": frame.time}))
        asked = self._asked.pop(str(frame.id), None)
        if frame.code == 0:
            return Control(ControlKind.ACK, asked)
        message = f"{frame.code} {frame.msg or ''}"
        if not frame.id:
            asked = self._named_in(message)
        if asked is None:
            return Control(ControlKind.ERROR, text=message)
        return Control(
            ControlKind.TRY_AGAIN if frame.code == _SERVER_FAULT else ControlKind.REFUSAL, asked, message
        )

    def _named_in(self, message: str) -> Stream | None:
        """Coin-M errors have no id, so take the oldest unanswered request that the message names."""
        words = set(re.split(r"[\s:@,]+", message))
        for request, stream in self._asked.items():
            if stream.symbol in words or (stream.channel in words and "@" not in message):
                return self._asked.pop(request)
        return None

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        again = set(streams)
        self._asked = {request: stream for request, stream in self._asked.items() if stream not in again}
        return super().requests(streams, subscribe=subscribe)

    def _message(self, number: str, stream: Stream, *, subscribe: bool) -> object:
        topic = f"{stream.symbol}@{stream.channel}"
        return {"id": number, "reqType": "sub" if subscribe else "unsub", "dataType": topic}


def _text(message: object) -> str:
    return msgspec.json.encode(message).decode()


class _Instrument(msgspec.Struct):
    symbol: str
    status: int = 1
    tickSize: Number = None
    stepSize: Number = None
    pricePrecision: Number = None
    quantityPrecision: Number = None
    minTickSize: Number = None  # coin-M: a contract's value in USD

    def instrument(self, market: str) -> Instrument:
        base, _, quote = self.symbol.rpartition("-")
        inverse = market == "coin-m"
        settlement = base if inverse else quote
        return Instrument(
            symbol=self.symbol,
            base=base,
            quote=quote,
            kind=VENUE.kinds[market],
            status=str(self.status),
            is_trading=self.status in _TRADING,
            tick_size=number_text(self.tickSize) or step_of(self.pricePrecision),
            lot_size="1" if inverse else number_text(self.stepSize) or step_of(self.quantityPrecision),
            settlement=None if market == "spot" else settlement,
            contract_size=number_text(self.minTickSize) if inverse else "1",
            is_inverse=inverse,
        )


class _Spot(msgspec.Struct):
    symbols: list[_Instrument] = []


class _Listing(msgspec.Struct):
    code: int
    msg: str = ""
    data: list[_Instrument] | _Spot | None = None


class BingX(protocol.Venue):
    name = "bingx"
    title = "BingX"
    kinds = {market: "spot" if market == "spot" else "perpetual" for market in _URLS}
    domains = ("bingx.com",)
    frame_mark = re.compile(rb'"dataType"')
    frames_name_market = False
    twin_markets = ("vst",)
    contract_names = {
        "swap": [ContractName(r"(?P<base>.+)-(?P<quote>\w+)")],
        "vst": [ContractName(r"(?P<base>.+)-(?P<quote>\w+)")],
        "coin-m": [ContractName(r"(?P<base>.+)-USD", "USD", is_inverse=True, contract_size=None)],
    }
    limits = protocol.Limits(
        streams_preferred=200, streams_most=200, connections=60, connects=Rate(5, 1), messages=Rate(9, 1.1)
    )
    client = BingXClient
    chain_rule = CountedChain
    spacing = 8
    time_mark = re.compile(rb'"(?:E|T|ts|timestamp)": ?(\d{13})\b')
    price_mark = re.compile(rb'"c": ?"?([\d.]+)')
    paces = {"ticker": FOLLOWS_TRADES, "lastPrice": FOLLOWS_TRADES}
    stream_mark = re.compile(rb'"dataType": ?"[^"]{0,100}')

    def symbol(self, text: str, market: str) -> str:
        if "@" in text:
            raise UsageError(f"the symbol {text!r} holds '@'; list the channel under `channels`")
        return join_pair(text, "-")

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        if perpetual.is_inverse:
            return "coin-m"
        return None if perpetual.quote == "USD" else "swap"

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        market = endpoint.market
        paces = ("", "@100ms", "@200ms", "@500ms") if market in ("swap", "vst") else ("",)
        names = ["trade", *(f"depth{depth}{pace}" for depth in _DEPTHS for pace in paces), *_TICKERS]
        if market == "spot":
            names.remove("markPrice")
        fullest = "depth100" if market == "coin-m" else "incrDepth"
        return {"trades": "trade", "books": fullest, "tickers": "ticker"} | {name: name for name in names}

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        bars = _SPOT_BARS if endpoint.market == "spot" else _BARS
        return {str(standard_interval(bar)): f"kline_{bar}" for bar in bars.split()}

    def table(self, channel: str) -> str | None:
        if channel.startswith(("depth", "incrDepth")):
            return "books"
        if channel.startswith("kline_"):
            return "candles"
        if channel in _TICKERS:
            return "tickers"
        return "trades" if channel == "trade" else None

    def is_incremental(self, channel: str) -> bool:
        return channel == "incrDepth"

    def default_url(self, endpoint: Endpoint) -> str:
        return _URLS[endpoint.market]

    def market_at(self, url: str) -> str | None:
        return next((name for name in _URLS if url.startswith(_URLS[name])), None)

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=20 if endpoint.market in ("swap", "vst") else 70)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://open-api-vst.bingx.com" if endpoint.market == "vst" else "https://open-api.bingx.com"

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        if endpoint.market == "spot":
            return [RestRequest("/openApi/spot/v1/common/symbols")]
        if endpoint.market == "coin-m":
            return [RestRequest("/openApi/cswap/v1/market/contracts", {"timestamp": now // MILLISECOND})]
        return [RestRequest("/openApi/swap/v2/quote/contracts")]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        reply = msgspec.json.decode(body, type=_Listing, strict=False)
        if reply.code != 0 or reply.data is None:
            raise ValueError(f"{reply.code} {reply.msg}")
        rows = reply.data.symbols if isinstance(reply.data, _Spot) else reply.data
        return [row.instrument(market) for row in rows]

    def clock_request(self, endpoint: Endpoint) -> protocol.ClockRequest:
        return protocol.ClockRequest(
            RestRequest("/openApi/swap/v2/server/time"), re.compile(rb'"serverTime": ?"?(\d+)')
        )


VENUE = BingX()
