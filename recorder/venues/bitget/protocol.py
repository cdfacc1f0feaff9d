"""Bitget's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import DAY, MILLISECOND, SECOND
from recorder.venues import protocol
from recorder.venues.bitget.login import sign
from recorder.venues.chain import ChainRule
from recorder.venues.instruments import Instrument, Number, number_text, step_of
from recorder.venues.intervals import standard_interval
from recorder.venues.protocol import (
    Control,
    ControlKind,
    Credentials,
    Endpoint,
    Envelope,
    Rate,
    Request,
    RestRequest,
)

T = TypeVar("T")

ALL = "default"  # the symbol of a channel that covers every symbol
UNIFIED = "uta"  # the market of v3's private channels
_V1_MARKETS = {"sp": "spot", "mc": "usdt-futures"}

# Bars of six hours or more start at UTC+8 unless the name ends in `utc`; v3 has only the former.
_V2_BARS = "1m 3m 5m 15m 30m 1H 2H 4H 8H 6Hutc 12Hutc 1Dutc 3Dutc 1Wutc 1Mutc"
_V2_LOCAL_BARS = "6H 12H 1D 3D 1W 1M"
_V3_BARS = "1m 3m 5m 15m 30m 1H 4H"
_V3_LOCAL_BARS = "6H 12H 1D"

_TABLES = {
    "trades": "trade publicTrade",
    "books": "books books1 books5 books15 books50",
    "tickers": "ticker index-price",
    "liquidations": "liquidation",
    "auctions": "auction",
    "orders": "orders order",
    "fills": "fill",
    "positions": "positions position",
    "balances": "account",
}
_TABLE_OF = {channel: table for table, channels in _TABLES.items() for channel in channels.split()}
_PRIVATE_CHANNELS = {
    "spot": "account orders fill orders-algo",
    "futures": "account orders fill positions positions-history orders-algo equity adl-noti",
    "margin": "account-crossed account-isolated orders-crossed orders-isolated",
    UNIFIED: "account order fill position fast-fill strategy-order adl-notification",
}
_WITHOUT_SYMBOL = ("liquidation", "equity")
_BY_COIN = ("account", "account-crossed", "account-isolated")
_NEEDS_SYMBOL = ("orders-crossed", "orders-isolated")

_MEANINGS = {
    30001: ControlKind.REFUSAL,
    30016: ControlKind.REFUSAL,
    30004: ControlKind.LOGGED_OUT,
    30005: ControlKind.LOGIN_FAILED,
    30013: ControlKind.LOGIN_FAILED,
    30014: ControlKind.LOGIN_FAILED,
    30011: ControlKind.WRONG_KEY,
    30012: ControlKind.WRONG_KEY,
    30015: ControlKind.WRONG_KEY,
    30006: ControlKind.SLOW_DOWN,
    30007: ControlKind.SLOW_DOWN,
    30033: ControlKind.RECONNECT,
}
_REQUEST_BYTES = 4096
LONGEST_HEAD = 512  # of a frame's text before its data, to be worth remembering
_V3_ARGS = 20  # v3 has closed sockets, with no error, on 25
_HISTORY_PAGE = 1000
_HISTORY_SPAN = 7 * DAY
_HISTORY_REACH = 90 * DAY
_V3_RECENT_TRADES = 100
_TRY_AGAIN_CODE = re.compile(rb'"code": ?"?(45001|40725|40808|40015|429)\b')  # sent during releases
# Trading goes on in the last four, though only for some users or in one direction.
_TRADING = ("online", "normal", "gray", "limit_open", "limit_close", "restrictedAPI")


class Arg(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """Names a stream, in v1 and v2 (`channel`, `instId`) or v3 (`topic`, `symbol`)."""

    instType: str = ""
    channel: str = ""
    instId: str = ""
    coin: str = ""
    topic: str = ""
    symbol: str = ""
    interval: str = ""


@lru_cache(maxsize=2**17)
def stream_of(arg: Arg) -> Stream:
    market = arg.instType.lower()
    channel = arg.channel or arg.topic + (arg.interval and f":{arg.interval}")
    return Stream(_V1_MARKETS.get(market, market), arg.instId or arg.symbol or arg.coin or ALL, channel)


def arg_of(stream: Stream, api: str) -> Arg:
    market, symbol, channel = stream
    if channel in _WITHOUT_SYMBOL or market == UNIFIED:
        symbol = ""
    if api == "v3":
        topic, _, interval = channel.partition(":")
        return Arg("UTA" if market == UNIFIED else market, topic=topic, symbol=symbol, interval=interval)
    if channel in _BY_COIN:
        return Arg(market.upper(), channel, coin=symbol)
    return Arg(market.upper(), channel, symbol)


class _Link(msgspec.Struct, gc=False):
    seq: int | None = None
    pseq: int | None = None


class _Envelope(msgspec.Struct, gc=False):
    arg: Arg | None = None
    action: str = ""
    data: list[_Link | list[msgspec.Raw]] | _Link | None = None
    event: str = ""
    op: str = ""
    code: int | str | None = None
    msg: str | None = None


class _Links(msgspec.Struct, gc=False):
    data: list[_Link] | _Link | None = None


_decode = msgspec.json.Decoder(_Envelope, strict=False).decode
_decode_links = msgspec.json.Decoder(_Links, strict=False).decode
_LONG = 600  # bytes, from which it pays not to parse a frame's levels
# By the text up to the end of `arg`: the envelope without its links, and whether it is an incremental book's.
_heads: dict[bytes, tuple[Envelope, bool]] = {}


def _trailing_links(payload: bytes) -> list[_Link] | None:
    """From what follows the last level, where the venue puts them today."""
    try:
        links = _decode_links(b'{"data":[{' + payload[payload.rfind(b"]],") + 3 :]).data
    except msgspec.MsgspecError:
        return None
    return links if type(links) is list and None not in (links[0].seq, links[0].pseq) else None


def _learn(head: bytes, frame: _Envelope) -> None:
    try:
        alone = _decode(head + b"}}")
    except msgspec.MsgspecError:
        return
    if frame.arg and frame.action and (alone.arg, alone.action) == (frame.arg, frame.action):
        if len(_heads) >= 2**17:
            _heads.clear()
        stream = stream_of(frame.arg)
        _heads[head] = (stream, frame.action == "snapshot", None, None), VENUE.is_incremental(stream.channel)


class ClientProtocol(protocol.ClientProtocol):
    def read(self, payload: bytes) -> Envelope | Control | None:
        # A stream's frames all start alike, so most need no parsing: only a book's links are wanted.
        head = payload.partition(b"}")[0]
        if known := _heads.get(head):
            envelope, is_book = known
            if not is_book:
                return envelope
            links = len(payload) > _LONG and _trailing_links(payload)
            if type(links := links or _decode_links(payload).data) is list and links:
                return envelope[0], envelope[1], links[0].seq, links[0].pseq
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if frame.event or frame.arg is None:
            return _signal(frame)
        if not known and len(head) < LONGEST_HEAD:
            _learn(head, frame)
        data = frame.data
        link = (data[0] if data else None) if type(data) is list else data
        if type(link) is _Link:
            return stream_of(frame.arg), frame.action == "snapshot", link.seq, link.pseq
        return stream_of(frame.arg), frame.action == "snapshot", None, None

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        head = b'{"op":"%s","args":[' % (b"subscribe" if subscribe else b"unsubscribe")
        groups: list[dict[Stream, bytes]] = []
        room = 0
        for stream in streams:
            arg = msgspec.json.encode(arg_of(stream, self.api))
            if len(arg) >= room or (self.api == "v3" and len(groups[-1]) >= _V3_ARGS):
                groups.append({})
                room = _REQUEST_BYTES - len(head) - 2
            groups[-1][stream] = arg
            room -= len(arg) + 1
        return [Request((head + b",".join(group.values()) + b"]}").decode(), list(group)) for group in groups]

    def login(self, credentials: Credentials, now: int) -> tuple[str, str]:
        timestamp = str(now // SECOND)
        secrets = {
            "apiKey": credentials.key,
            "passphrase": credentials.passphrase,
            "sign": sign(credentials.secret, timestamp),
        }
        sent, kept = (
            msgspec.json.encode({"op": "login", "args": [{**values, "timestamp": timestamp}]}).decode()
            for values in (secrets, dict.fromkeys(secrets, "[redacted]"))
        )
        return sent, kept


def _signal(frame: _Envelope) -> Control | None:
    stream = None if frame.arg is None else stream_of(frame.arg)
    code, message = int(frame.code or 0), frame.msg or ""
    if code == 0 and frame.event != "error":
        kind = {"subscribe": ControlKind.ACK, "login": ControlKind.LOGGED_IN}.get(frame.event)
        return kind and Control(kind, stream)
    if stream is None and (quoted := re.search(r"\{.*\}", message)):  # v3 quotes the arg in the message
        try:
            stream = stream_of(msgspec.json.decode(quoted[0], type=Arg))
        except msgspec.MsgspecError:
            stream = None
    kind = _MEANINGS.get(code, ControlKind.REFUSAL if stream else ControlKind.ERROR)
    if frame.op == "unsubscribe" and kind is ControlKind.REFUSAL:
        kind = ControlKind.ERROR
    return Control(kind, stream, f"{code} {message}")


class _Reply(msgspec.Struct):
    code: str | int
    msg: str = ""
    data: msgspec.Raw = msgspec.Raw(b"null")


def _rows(body: bytes, shape: type[list[T]]) -> list[T]:
    reply = msgspec.json.decode(body, type=_Reply)
    if int(reply.code) != 0:
        raise ValueError(f"{reply.code} {reply.msg}")
    return [] if bytes(reply.data) == b"null" else msgspec.json.decode(reply.data, type=shape, strict=False)


class _Fill(msgspec.Struct):
    ts: int
    tradeId: str | int = ""


class _Listed(msgspec.Struct):
    """v2's spot and futures rows, and v3's."""

    symbol: str
    baseCoin: str = ""
    quoteCoin: str = ""
    status: str = ""
    symbolStatus: str = ""
    symbolType: str = ""
    type: str = ""
    pricePrecision: Number = None
    pricePlace: Number = None
    priceEndStep: Number = None
    priceMultiplier: Number = None
    quantityPrecision: Number = None
    quantityMultiplier: Number = None
    sizeMultiplier: Number = None

    def instrument(self, market: str) -> Instrument:
        status, kind, inverse = (
            self.status or self.symbolStatus,
            VENUE.kinds[market],
            market == "coin-futures",
        )
        places = self.pricePrecision if self.pricePlace is None else self.pricePlace
        return Instrument(
            self.symbol,
            self.baseCoin,
            self.quoteCoin,
            "future" if "delivery" in (self.type, self.symbolType) else kind,
            status,
            status in _TRADING,
            number_text(self.priceMultiplier) or step_of(places, self.priceEndStep),
            number_text(self.quantityMultiplier or self.sizeMultiplier) or step_of(self.quantityPrecision),
            None if kind == "spot" else self.baseCoin if inverse else self.quoteCoin,
            # v3 counts a coin-margined contract in USD. v2 counted it in coins, which is no fixed value.
            None if inverse and not self.symbol.endswith("_CM") else "1",
            inverse,
        )


class Bitget(protocol.Venue):
    name, title = "bitget", "Bitget"
    kinds = {
        "spot": "spot",
        "usdt-futures": "perpetual",
        "usdc-futures": "perpetual",
        "coin-futures": "perpetual",
        "margin": "spot",
    }
    apis = ("v2", "v3")
    limits = protocol.Limits(
        streams_preferred=49,
        streams_most=1000,
        connections=100,
        connects=Rate(290, 305),
        messages=Rate(8, 1.1),
        subscribes=Rate(235, 3630),
    )
    client = ClientProtocol
    chain_rule = ChainRule.LINKED
    has_private = renames_symbols = True
    all_symbols, private_markets = ALL, (UNIFIED,)
    market_wide = ("liquidation", "index-price")
    domains = ("bitget.com",)
    frame_mark = re.compile(rb'"instType": ?"\w+(-\w+)?", ?"(channel|topic)"')
    stream_mark = re.compile(rb'"arg": ?\{[^}]{0,200}')

    def symbol(self, text: str, market: str) -> str:
        if text.strip().lower() == ALL:
            return ALL
        stem, suffix = re.subn(r"(?i)_CM$", "", text.strip())
        symbol = protocol.join_pair(stem, "") + "_CM" * suffix
        return re.sub("USDC$", "PERP", symbol) if market == "usdc-futures" else symbol

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        if perpetual.is_inverse:
            return "coin-futures"
        return {"USDT": "usdt-futures", "USDC": "usdc-futures"}.get(perpetual.quote)

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        market, v3 = endpoint.market, endpoint.api == "v3"
        if endpoint.private:
            names = _PRIVATE_CHANNELS[UNIFIED if v3 else market.rpartition("-")[2]]
        elif market == "margin":
            names = "" if v3 else "index-price"
        elif v3:
            names = "publicTrade books books1 books5 books50 ticker" + " liquidation" * (market != "spot")
        else:
            names = "trade books books1 books5 books15 ticker" + " auction" * (market == "spot")
        tables = {_TABLE_OF[name]: name for name in reversed(names.split()) if name in _TABLE_OF}
        return dict(reversed(tables.items())) | {name: name for name in names.split()} | {
            channel: channel for channel in self._local_bars(endpoint)
        }  # fmt: skip

    def _local_bars(self, endpoint: Endpoint) -> list[str]:
        if endpoint.private or endpoint.market == "margin":
            return []
        if endpoint.api == "v3":
            return [f"kline:{bar}" for bar in _V3_LOCAL_BARS.split()]
        return [f"candle{bar}" for bar in _V2_LOCAL_BARS.split()]

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        if endpoint.private or endpoint.market == "margin":
            return {}
        prefix, bars = ("kline:", _V3_BARS) if endpoint.api == "v3" else ("candle", _V2_BARS)
        return {str(standard_interval(bar)): prefix + bar for bar in bars.split()}

    def table(self, channel: str) -> str | None:
        return "candles" if channel.startswith(("candle", "kline")) else _TABLE_OF.get(channel)

    def is_incremental(self, channel: str) -> bool:
        return channel in ("books", "books50")

    def opens_with_snapshot(self, channel: str) -> bool:
        return channel == "ticker" or super().opens_with_snapshot(channel)

    def streams(self, endpoint: Endpoint, symbols: Sequence[str], channels: Sequence[str]) -> list[Stream]:
        market = UNIFIED if endpoint.private and endpoint.api == "v3" else endpoint.market
        if (needy := [each for each in channels if each in _NEEDS_SYMBOL]) and (
            not symbols or ALL in symbols
        ):
            raise UsageError(f'{needy[0]} is sent by symbol only; name some, as in symbols = ["BTC/USDT"]')
        by_symbol = ("orders", "fill") if market == "spot" else _NEEDS_SYMBOL

        def covers_all(channel: str) -> bool:
            return (
                channel not in by_symbol if endpoint.private else channel in (*_WITHOUT_SYMBOL, "index-price")
            )

        return list(
            dict.fromkeys(
                Stream(market, ALL if covers_all(channel) else symbol, channel)
                for symbol in symbols or [ALL] * endpoint.private
                for channel in channels
            )
        )

    def default_url(self, endpoint: Endpoint) -> str:
        return f"wss://ws.bitget.com/{endpoint.api}/ws/{'private' if endpoint.private else 'public'}"

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=25, ping="ping", ping_every=15)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bitget.com"

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        if endpoint.api == "v3":
            return [RestRequest("/api/v3/market/instruments", {"category": endpoint.market.upper()})]
        if endpoint.market.endswith("futures"):
            return [RestRequest("/api/v2/mix/market/contracts", {"productType": endpoint.market.upper()})]
        return [RestRequest("/api/v2/spot/public/symbols")]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument(market) for row in _rows(body, list[_Listed])]

    def is_transient_error(self, reply: bytes) -> bool:
        return _TRY_AGAIN_CODE.search(reply[:200]) is not None

    def clock_request(self, endpoint: Endpoint) -> tuple[RestRequest, re.Pattern[bytes]]:
        return RestRequest("/api/v2/public/time"), re.compile(rb'"serverTime": ?"?(\d+)')

    def history_channels(self, endpoint: Endpoint) -> dict[str, str]:
        trades = self.channels(endpoint).get("trades")
        return {"trades": trades} if trades else {}

    def history_reach(self, stream: Stream) -> int:
        return _HISTORY_REACH

    def history(self, stream: Stream, start: int, end: int) -> protocol.History:
        if (stream.market, stream.channel) == ("coin-futures", "publicTrade"):
            # v2 no longer has this market, and v3 gives the latest trades only.
            query = {"category": "COIN-FUTURES", "symbol": stream.symbol, "limit": str(_V3_RECENT_TRADES)}
            times = [
                row.ts * MILLISECOND
                for row in _rows((yield RestRequest("/api/v3/market/fills", query)), list[_Fill])
            ]
            if len(times) >= _V3_RECENT_TRADES and min(times) > start:
                raise protocol.OutOfReach(min(times))
            return
        kind = "spot" if stream.market == "spot" else "mix"
        product = {} if kind == "spot" else {"productType": stream.market.upper()}
        for since in range(start, end, _HISTORY_SPAN):
            params: dict[str, str | int] = {
                "symbol": stream.symbol,
                **product,
                "startTime": since // MILLISECOND,
                "endTime": min(since + _HISTORY_SPAN, end) // MILLISECOND,
                "limit": _HISTORY_PAGE,
            }
            while True:
                rows = _rows((yield RestRequest(f"/api/v2/{kind}/market/fills-history", params)), list[_Fill])
                oldest = str(rows[-1].tradeId) if rows else None
                # A short page does not prove the end: the venue may cap pages below our limit.
                if oldest is None or oldest == params.get("idLessThan"):
                    break
                params = {**params, "idLessThan": oldest}


VENUE = Bitget()
