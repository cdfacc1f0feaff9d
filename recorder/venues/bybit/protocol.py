"""Bybit's addresses, requests, replies and limits."""

import re
from datetime import date
from functools import lru_cache
from urllib.parse import unquote, urlsplit

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import MILLISECOND
from recorder.book.chains import LinkedChain
from recorder.venues import protocol
from recorder.venues.client import Control, ControlKind, Envelope, NumberedRequests
from recorder.venues.contracts import ContractName
from recorder.venues.history import History, OutOfReach, Pages
from recorder.venues.instruments import Instrument, number_text
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Pace, Rate, RestRequest

INTERVALS = {
    "1": "1m", "3": "3m", "5": "5m", "15": "15m", "30": "30m", "60": "1h", "120": "2h", "240": "4h",
    "360": "6h", "720": "12h", "D": "1d", "W": "1w", "M": "1M",
}  # fmt: skip
RESTART = 1  # the `u` of a frame that replaces the book, whatever its type
_TABLES = {
    "publicTrade": "trades",
    "orderbook": "books",
    "tickers": "tickers",
    "kline": "candles",
    "allLiquidation": "liquidations",
}
_INVERSE = re.compile(r".+USD([FGHJKMNQUVXZ]\d\d)?")
_DATED = re.compile(r".+-\d\d?[A-Z]{3}\d\d")
_NAMED_IN_ERROR = re.compile(r"(?:topic:|:\[)([^\s\],]+\.[^\s\],]+)")
_TRANSIENT_CODE = re.compile(rb'"retCode": ?(10000|10006|10016|10018)\b')
_PRE_MARKET = "PreLaunch"  # such contracts trade, and are listed only on request
_TRADING = ("Trading", _PRE_MARKET)
_BAN_SECONDS = 600
_MONTH_CODES = "FGHJKMNQUVXZ"
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_RECENT_TRADES = {"spot": 60, "linear": 1000, "inverse": 1000}


def _contract_market(symbol: str) -> str:
    return "inverse" if _INVERSE.fullmatch(symbol) else "linear"


@lru_cache(maxsize=2**17)
def stream_of(topic: str, market: str) -> Stream:
    """Only the socket tells spot from linear. Tardis mixes linear and inverse, whose names differ."""
    channel, _, symbol = topic.rpartition(".")
    if not channel or not symbol or len(topic) > 200:
        raise ValueError(f"the topic {topic[:50]!r} is not a channel and a symbol")
    return Stream(market if market == "spot" else _contract_market(symbol), symbol, channel)


class _Link(msgspec.Struct, gc=False):
    u: int | None = None


class _Frame(msgspec.Struct, gc=False):
    topic: str = ""
    type: str = ""
    data: _Link | list[msgspec.Raw] | None = None
    op: str = ""
    success: bool = True
    req_id: str = ""
    ret_msg: str = ""


_decode = msgspec.json.Decoder(_Frame).decode


class BybitClient(NumberedRequests):
    """A request names one topic, because one that is refused sinks the others of its request."""

    head_end = b","

    def is_head_of_data(self, head: bytes) -> bool:
        return head.startswith(b'{"topic"')

    def read(self, payload: bytes) -> Envelope | Control | None:
        frame = _decode(payload)
        if not frame.topic:
            return self._control(frame)
        stream = stream_of(frame.topic, self.origin.market)
        is_snapshot = frame.type != "delta"
        link = frame.data
        if type(link) is _Link and link.u is not None:
            return Envelope(stream, is_snapshot or link.u == RESTART, link.u, link.u - 1)
        return Envelope(stream, is_snapshot)

    def _control(self, frame: _Frame) -> Control | None:
        if frame.op != "subscribe":
            return None if frame.success else Control(ControlKind.ERROR, text=frame.ret_msg)
        stream = self._asked.pop(frame.req_id, None)
        if stream is None and (named := _NAMED_IN_ERROR.search(frame.ret_msg)):
            stream = stream_of(named[1], self.origin.market)
        if frame.success or "already subscribed" in frame.ret_msg:
            return Control(ControlKind.ACK, stream)
        return Control(ControlKind.REFUSAL if stream else ControlKind.ERROR, stream, frame.ret_msg)

    def _message(self, number: str, stream: Stream, *, subscribe: bool) -> object:
        op = "subscribe" if subscribe else "unsubscribe"
        return {"req_id": number, "op": op, "args": [f"{stream.channel}.{stream.symbol}"]}


class _Result(msgspec.Struct):
    rows: msgspec.Raw = msgspec.field(default=msgspec.Raw(b"[]"), name="list")
    nextPageCursor: str | None = None


class BybitReply(msgspec.Struct):
    retCode: int
    retMsg: str = ""
    result: _Result = msgspec.field(default_factory=_Result)
    ts: int | None = msgspec.field(default=None, name="time")


def _results(body: bytes) -> list[_Result]:
    decoded = msgspec.json.decode(body, type=BybitReply | list[BybitReply])
    pages: list[BybitReply] = decoded if isinstance(decoded, list) else [decoded]
    for page in pages:
        if page.retCode:
            raise ValueError(f"{page.retCode} {page.retMsg}")
    return [page.result for page in pages]


class _Fill(msgspec.Struct):
    time: int


class _Steps(msgspec.Struct):
    tickSize: str = ""
    qtyStep: str = ""
    basePrecision: str = ""


class _Listed(msgspec.Struct):
    symbol: str
    baseCoin: str = ""
    quoteCoin: str = ""
    settleCoin: str = ""
    contractType: str = ""
    status: str = ""
    priceFilter: _Steps = msgspec.field(default_factory=_Steps)
    lotSizeFilter: _Steps = msgspec.field(default_factory=_Steps)

    def instrument(self, market: str) -> Instrument:
        """A linear contract is one coin, and an inverse one 1 USD."""
        return Instrument(
            symbol=self.symbol,
            base=self.baseCoin,
            quote=self.quoteCoin,
            kind="future" if self.contractType.endswith("Futures") else VENUE.kinds[market],
            status=self.status,
            is_trading=self.status in _TRADING,
            tick_size=number_text(self.priceFilter.tickSize),
            lot_size=number_text(self.lotSizeFilter.qtyStep or self.lotSizeFilter.basePrecision),
            settlement=self.settleCoin or None,
            is_inverse=market == "inverse",
        )


class BybitHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {"trades": "publicTrade"}

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        """The venue gives the latest trades only, with no paging."""
        most = _RECENT_TRADES[stream.market]
        params: dict[str, str | int] = {"category": stream.market, "symbol": stream.symbol, "limit": most}
        (result,) = _results((yield RestRequest("/v5/market/recent-trade", params)))
        fills = msgspec.json.decode(result.rows, type=list[_Fill], strict=False)
        if len(fills) >= most and (oldest := min(fill.time for fill in fills) * MILLISECOND) >= start:
            raise OutOfReach(oldest)


class Bybit(protocol.Venue):
    name = "bybit"
    title = "Bybit"
    kinds = {"spot": "spot", "linear": "perpetual", "inverse": "perpetual"}
    tardis_ids = {"spot": "bybit-spot", "linear": "bybit", "inverse": "bybit"}
    contract_names = {
        "linear": [
            ContractName(r"(?P<base>.+)USDT(?P<expiry>-\d\d?[A-Z]{3}\d\d)?", "USDT"),
            ContractName(r"(?P<base>.+)(PERP|(?P<expiry>-\d\d?[A-Z]{3}\d\d))", "USDC"),
        ],
        "inverse": [ContractName(r"(?P<base>.+)USD(?P<expiry>[FGHJKMNQUVXZ]\d\d)?", "USD", is_inverse=True)],
    }
    limits = protocol.Limits(
        streams_preferred=50,
        streams_most=400,  # of up to 52 characters each, within the 21,000 of a socket
        connections=1000,
        connects=Rate(480, 305),
        messages=Rate(15, 1.1),
        rest=Rate(20, 1.1),
    )
    client = BybitClient
    chain_rule = LinkedChain
    history = BybitHistory()
    frames_name_market = False
    domains = ("bybit.com",)
    frame_mark = re.compile(rb'"topic": ?"(%s)\.' % "|".join(_TABLES).encode())
    time_mark = re.compile(rb'"ts": ?"?(\d{13})\b')
    price_mark = re.compile(rb'"(?:lastPrice|close)": ?"?([\d.]+)')
    paces = {
        "tickers": FOLLOWS_TRADES,
        "orderbook.1": Pace(every=3),
        **{f"kline.{name}": Pace(after_trade=60) for name in INTERVALS},
    }
    stream_mark = re.compile(rb'"topic": ?"[^"]{0,200}')

    def symbol(self, text: str, market: str) -> str:
        written = text.strip().upper()
        symbol = written if _DATED.fullmatch(written) else join_pair(written, "")
        if market != "spot" and _contract_market(symbol) != market:
            raise UsageError(
                f"{text!r} would be of the bybit market {_contract_market(symbol)}, not {market}"
            )
        return re.sub("USDC$", "PERP", symbol) if market == "linear" else symbol

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        if perpetual.is_inverse:
            return "inverse"
        return "linear" if perpetual.quote in ("USDT", "USDC") else None

    def dated_contract(self, named: Perpetual, expiry: date) -> tuple[str, str] | None:
        market = self.perpetual_market(named)
        pair = join_pair(named.pair, "")
        if market is None:
            return None
        if market == "inverse":
            return market, f"{pair}{_MONTH_CODES[expiry.month - 1]}{expiry:%y}"
        month = _MONTHS.split()[expiry.month - 1]
        return market, f"{pair.removesuffix('USDC')}-{expiry:%d}{month}{expiry:%y}"

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        words = {"trades": "publicTrade", "books": "orderbook.1000", "tickers": "tickers"}
        words |= {f"orderbook.{depth}": f"orderbook.{depth}" for depth in (1, 50, 200)}
        return words if endpoint.market == "spot" else words | {"liquidations": "allLiquidation"}

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {interval: f"kline.{name}" for name, interval in INTERVALS.items()}

    def table(self, channel: str) -> str | None:
        return _TABLES.get(channel.partition(".")[0])

    def is_incremental(self, channel: str) -> bool:
        return channel.startswith("orderbook.") and channel != "orderbook.1"

    def book_depth(self, channel: str) -> float:
        """The books without a number are imported only: one has no snapshot, and one counts RPI orders."""
        depth = channel.rpartition(".")[2]
        return int(depth) if depth.isdecimal() else 0

    def default_url(self, endpoint: Endpoint) -> str:
        return f"wss://stream.bybit.com/v5/public/{endpoint.market}"

    def market_at(self, url: str) -> str | None:
        last = urlsplit(url).path.rstrip("/").rpartition("/")[2]
        return last if last in self.kinds else None

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=25, ping='{"op":"ping"}', ping_every=12)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bybit.com"

    def is_transient_error(self, reply: bytes) -> bool:
        return _TRANSIENT_CODE.search(reply[:200]) is not None

    def ban_seconds(self, status: int, reply: bytes) -> float:
        return _BAN_SECONDS if status == 403 and b"too frequent" in reply.lower() else 0

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        return [RestRequest("/v5/market/instruments-info", {"category": endpoint.market, "limit": 1000})]

    def next_page(self, request: RestRequest, page: bytes) -> RestRequest | None:
        """Pre-market contracts follow the others. The cursor comes percent-encoded, and is encoded again."""
        (result,) = _results(page)
        params = dict(request.params)
        if result.nextPageCursor and bytes(result.rows) != b"[]":
            return request._replace(params=params | {"cursor": unquote(result.nextPageCursor)})
        if params["category"] == "spot" or "status" in params:
            return None
        params.pop("cursor", None)
        return request._replace(params=params | {"status": _PRE_MARKET})

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        pages = (msgspec.json.decode(result.rows, type=list[_Listed]) for result in _results(body))
        return list({row.symbol: row.instrument(market) for rows in pages for row in rows}.values())

    def clock_request(self, endpoint: Endpoint) -> protocol.ClockRequest:
        return protocol.ClockRequest(RestRequest("/v5/market/time"), re.compile(rb'"time": ?(\d+)'))


VENUE = Bybit()
