"""OKX's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import DAY, MILLISECOND
from recorder.book.chains import LinkedChain
from recorder.venues import protocol
from recorder.venues.client import Control, ControlKind, Envelope, NumberedRequests
from recorder.venues.contracts import ContractName
from recorder.venues.history import History, Pages
from recorder.venues.instruments import Instrument, number_text
from recorder.venues.intervals import standard_interval
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Pace, Rate, RestRequest

T = TypeVar("T")

ALL = "ALL"
LIQUIDATIONS = "liquidation-orders"
_FILLS = "trades-all"
_MERGED_FILLS = "trades"
_TICKERS = ("tickers", "mark-price", "funding-rate", "open-interest", "index-tickers")
# Bars of six hours or more start at UTC+8 unless the name ends in `utc`.
_BARS = "1m 3m 5m 15m 30m 1H 2H 4H 6Hutc 12Hutc 1Dutc 2Dutc 3Dutc 1Wutc 1Mutc"
# `books` ranks below its tick-by-tick twin, and above the books that count other orders too.
_DEPTHS = {"books-l2-tbt": 401, "books": 400, "books50-l2-tbt": 50, "books5": 5, "bbo-tbt": 1}
_MEANINGS = {"60014": ControlKind.SLOW_DOWN, "64007": ControlKind.TRY_AGAIN, "64008": ControlKind.RECONNECT}
_TRANSIENT_CODE = re.compile(rb'"code": ?"(50001|50004|50011|50013|50026)"')
_NAMED_IN_ERROR = re.compile(r"channel:([\w-]+),instId:(\S+) doesn't exist")
_DATED = re.compile(r".+-\d{6}")
_TRADING = ("live", "post_only")  # in the second, orders rest and the book moves, but none is filled
_OPTION = re.compile(r".+-\d{6}-[\d.]+-[CP]")
_HISTORY_PAGE = 100
_HISTORY_REACH = 89 * DAY  # "three months"


def market_of(symbol: str) -> str:
    """Most frames name only the instrument, and one socket can carry every market."""
    if symbol.endswith("-SWAP"):
        return "swap"
    if _DATED.fullmatch(symbol):
        return "futures"
    return "option" if _OPTION.fullmatch(symbol) else "spot"


class OkxArg(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    channel: str
    instId: str = ""
    instType: str = ""


@lru_cache(maxsize=2**17)
def stream_of(arg: OkxArg) -> Stream:
    if arg.instId:
        return Stream(market_of(arg.instId), arg.instId, arg.channel)
    return Stream(arg.instType.lower(), ALL, arg.channel)


class _Link(msgspec.Struct, gc=False):
    seqId: int | None = None
    prevSeqId: int | None = None


class _Frame(msgspec.Struct, gc=False):
    arg: OkxArg | None = None
    action: str = ""
    data: list[_Link | list[msgspec.Raw]] = []
    event: str = ""
    id: str = ""
    code: str | int = ""
    msg: str = ""


_decode = msgspec.json.Decoder(_Frame).decode


class OkxClient(NumberedRequests):
    """An error has no `arg`, only the request's id, so each request names one stream."""

    head_end = b'"data":'

    def is_head_of_data(self, head: bytes) -> bool:
        return b'"arg"' in head

    def read(self, payload: bytes) -> Envelope | Control | None:
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if frame.event or frame.arg is None:
            return self._control(frame)
        if frame.action and frame.data and type(link := frame.data[0]) is _Link:
            return Envelope(stream_of(frame.arg), frame.action == "snapshot", link.seqId, link.prevSeqId)
        return Envelope(stream_of(frame.arg))

    def _control(self, frame: _Frame) -> Control | None:
        stream = self._asked.pop(frame.id, None)
        if frame.event == "subscribe" and frame.arg:
            return Control(ControlKind.ACK, stream_of(frame.arg))
        if frame.event not in ("error", "notice"):
            return None
        if not frame.id and (named := _NAMED_IN_ERROR.search(frame.msg)):
            stream = stream_of(OkxArg(named[1], named[2]))
        kind = _MEANINGS.get(str(frame.code), ControlKind.REFUSAL if stream else ControlKind.ERROR)
        return Control(kind, stream, f"{frame.code} {frame.msg}")

    def _message(self, number: str, stream: Stream, *, subscribe: bool) -> object:
        market, symbol, channel = stream
        arg = OkxArg(channel, instType=market.upper()) if symbol == ALL else OkxArg(channel, symbol)
        return {"id": number, "op": "subscribe" if subscribe else "unsubscribe", "args": [arg]}


class OkxReply(msgspec.Struct):
    code: str | int
    msg: str = ""
    data: msgspec.Raw = msgspec.Raw(b"[]")


def _rows(body: bytes, shape: type[list[T]]) -> list[T]:
    reply = msgspec.json.decode(body, type=OkxReply)
    if int(reply.code) != 0:
        raise ValueError(f"{reply.code} {reply.msg}")
    return msgspec.json.decode(reply.data, type=shape, strict=False)


class _Fill(msgspec.Struct):
    tradeId: str
    ts: int


class _Listed(msgspec.Struct):
    """An instrument that is yet to open may have any field empty, its id too."""

    instId: str = ""
    state: str = ""
    baseCcy: str = ""
    quoteCcy: str = ""
    settleCcy: str = ""
    uly: str = ""
    instFamily: str = ""
    ctType: str = ""
    ctVal: str = ""
    ctMult: str = ""
    tickSz: str = ""
    lotSz: str = ""

    def instrument(self, market: str) -> Instrument:
        base, _, quote = (self.uly or self.instFamily).partition("-")
        return Instrument(
            symbol=self.instId,
            base=self.baseCcy or base,
            quote=self.quoteCcy or quote.partition("_")[0],
            kind=VENUE.kinds[market],
            status=self.state,
            is_trading=self.state in _TRADING,
            tick_size=number_text(self.tickSz),
            lot_size=number_text(self.lotSz),
            settlement=self.settleCcy or None,
            contract_size="1" if market == "spot" else self._contract_size(),
            is_inverse=self.ctType == "inverse",
        )

    def _contract_size(self) -> str | None:
        value = number_text(self.ctVal)
        if value is None:
            return None
        return f"{Decimal(value) * Decimal(number_text(self.ctMult) or 1):f}"


class OkxHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {"trades": _FILLS}

    def reach(self, stream: Stream) -> int:
        return _HISTORY_REACH

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        """`after` means older than. Only the first page goes by time, which many trades can share."""
        cursor: dict[str, str | int] = {"type": 2, "after": end // MILLISECOND + 1}
        while True:
            params = {"instId": stream.symbol, **cursor, "limit": _HISTORY_PAGE}
            rows = _rows((yield RestRequest("/api/v5/market/history-trades", params)), list[_Fill])
            if not rows or rows[-1].ts < start // MILLISECOND:
                return
            if rows[-1].tradeId == cursor["after"]:
                raise ValueError(f"the page before trade {cursor['after']} ends with that trade")
            cursor = {"type": 1, "after": rows[-1].tradeId}


class Okx(protocol.Venue):
    name = "okx"
    title = "OKX"
    kinds = {"spot": "spot", "swap": "perpetual", "futures": "future"}
    tardis_ids = {"spot": "okex", "swap": "okex-swap", "futures": "okex-futures"}
    contract_names = dict.fromkeys(
        ("swap", "futures"),
        (
            ContractName(r"(?P<base>.+)-USD-(SWAP|\d{6})", "USD", is_inverse=True, contract_size=None),
            ContractName(r"(?P<base>.+)-(?P<quote>[A-Z]+)(_\w+)?-(SWAP|\d{6})", contract_size=None),
        ),
    )
    limits = protocol.Limits(
        streams_preferred=29,
        streams_most=400,
        connections=None,
        connects=Rate(3, 1.3),
        messages=Rate(15, 1.1),
        subscribes=Rate(470, 3630),
        rest=Rate(18, 2.2),
    )
    client = OkxClient
    chain_rule = LinkedChain
    history = OkxHistory()
    all_symbols = ALL
    market_wide = (LIQUIDATIONS,)
    domains = ("okx.com", "okex.com")
    frame_mark = re.compile(rb'"arg": ?\{"channel": ?"[\w-]+", ?"inst(Id|Type)": ?"[^"]*"\}')
    time_mark = re.compile(rb'"ts": ?"?(\d{13})\b')
    price_mark = re.compile(rb'"last": ?"?([\d.]+)')
    paces = {
        "tickers": FOLLOWS_TRADES,
        "mark-price": Pace(every=10),
        "index-tickers": Pace(every=60),
        "funding-rate": Pace(every=90),
    }
    stream_mark = re.compile(rb'"arg": ?\{[^}]{0,200}')

    def symbol(self, text: str, market: str) -> str:
        symbol = join_pair(text.strip().replace("/", "-"), "-")
        if market == "swap" and market_of(symbol) == "spot":
            return f"{symbol}-SWAP"
        if market_of(symbol) != market:
            example = "; a dated one is written like BTC-USD-270326" if market == "futures" else ""
            raise UsageError(f"{text!r} is not a symbol of the okx market {market}{example}")
        return symbol

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        return "swap"

    def dated_contract(self, named: Perpetual, expiry: date) -> tuple[str, str]:
        return "futures", f"{join_pair(named.pair.replace('/', '-'), '-')}-{expiry:%y%m%d}"

    def locate(self, text: str, market: str | None) -> tuple[str, str]:
        is_dated = _DATED.fullmatch(text.strip())
        return super().locate(text, market or ("futures" if is_dated else None))

    def settled_symbol(self, symbol: str, settlement: str) -> str:
        """`BTC-USD-SWAP` is settled in BTC, and `BTC-USD_UM-SWAP` in USD."""
        return symbol.replace("-USD-", "-USD_UM-") if settlement == "USD" else symbol

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        words = {"trades": _FILLS} | {name: name for name in ("books", "books5", "bbo-tbt", "tickers")}
        if endpoint.market == "spot":
            return words | {"index-tickers": "index-tickers"}
        contracts = {name: name for name in ("mark-price", "funding-rate", "open-interest")}
        return words | contracts | {"liquidations": LIQUIDATIONS}

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {str(standard_interval(bar)): f"candle{bar}" for bar in _BARS.split()}

    def table(self, channel: str) -> str | None:
        if channel.startswith(("books", "bbo-")):
            return "books"
        if channel.startswith("candle"):
            return "candles"
        others = {_FILLS: "trades", _MERGED_FILLS: "trades", LIQUIDATIONS: "liquidations"}
        others |= {"liquidations": "liquidations", "price-limit": "price_limits"}  # in Tardis's captures
        return "tickers" if channel in _TICKERS else others.get(channel)

    def streams(self, endpoint: Endpoint, symbols: Sequence[str], channels: Sequence[str]) -> list[Stream]:
        return list(dict.fromkeys(map(self.carrier, super().streams(endpoint, symbols, channels))))

    def aggregates_trades(self, channel: str) -> bool:
        return channel == _MERGED_FILLS

    def is_incremental(self, channel: str) -> bool:
        return channel.startswith("books") and channel != "books5"

    def book_depth(self, channel: str) -> float:
        return _DEPTHS.get(channel, 0)

    def default_url(self, endpoint: Endpoint) -> str:
        return "wss://ws.okx.com/ws/v5/public"

    def socket_kind(self, stream: Stream) -> str:
        return "business" if stream.channel == _FILLS or stream.channel.startswith("candle") else "public"

    def url(self, endpoint: Endpoint, streams: Sequence[Stream]) -> str:
        address = urlsplit(self.address(endpoint))
        kind = self.socket_kind(streams[0]) if streams else "public"
        return address._replace(path=re.sub(r"/(public|business)/?$", f"/{kind}", address.path)).geturl()

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=25, ping="ping", ping_every=12)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://openapi.okx.com"

    def is_transient_error(self, reply: bytes) -> bool:
        return _TRANSIENT_CODE.search(reply[:200]) is not None

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        return [RestRequest("/api/v5/public/instruments", {"instType": endpoint.market.upper()})]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument(market) for row in _rows(body, list[_Listed]) if row.instId]

    def clock_request(self, endpoint: Endpoint) -> protocol.ClockRequest:
        return protocol.ClockRequest(RestRequest("/api/v5/public/time"), re.compile(rb'"ts": ?"(\d+)'))


VENUE = Okx()
