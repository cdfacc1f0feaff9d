"""Bitget's addresses, requests, replies and limits."""

import re
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from recorder.base.streams import Stream
from recorder.base.times import DAY, MILLISECOND, SECOND
from recorder.venues import protocol
from recorder.venues.bitget.login import sign
from recorder.venues.chain import ChainRule
from recorder.venues.intervals import standard_interval
from recorder.venues.protocol import Credentials, Data, Endpoint, Fetch, Rate, Request, Says, Signal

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

_MEANINGS = {
    30001: Says.REFUSAL,
    30016: Says.REFUSAL,
    30004: Says.TRY_AGAIN,
    30005: Says.LOGIN_FAILED,
    30013: Says.LOGIN_FAILED,
    30014: Says.LOGIN_FAILED,
    30011: Says.WRONG_KEY,
    30012: Says.WRONG_KEY,
    30015: Says.WRONG_KEY,
    30006: Says.SLOW_DOWN,
    30007: Says.SLOW_DOWN,
    30033: Says.RECONNECT,
}
_REQUEST_BYTES = 4096
LONGEST_HEAD = 512  # of a frame's text before its data, to be worth remembering
_V3_ARGS = 20  # v3 has closed sockets, with no error, on 25
_HISTORY_PAGE = 1000
_HISTORY_SPAN = 7 * DAY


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
    if channel in ("account", "account-crossed"):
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
# By the text before `"data"`: the envelope without its links, and whether it is an incremental book's.
_heads: dict[bytes, tuple[Data, bool]] = {}


def _learn(head: bytes, frame: _Envelope) -> None:
    try:
        alone = _decode(head[:-1] + b"}")
    except msgspec.MsgspecError:
        return
    if frame.arg and frame.action and (alone.arg, alone.action) == (frame.arg, frame.action):
        if len(_heads) >= 2**17:
            _heads.clear()
        stream = stream_of(frame.arg)
        _heads[head] = (stream, frame.action == "snapshot", None, None), VENUE.is_incremental(stream.channel)


class Dialect(protocol.Dialect):
    def read(self, payload: bytes) -> Data | Signal | None:
        # A stream's frames all start alike, so most need no parsing: only a book's links are wanted.
        head = payload[: payload.find(b',"data":', 0, LONGEST_HEAD) + 1]
        if known := _heads.get(head):
            if not known[1]:
                return known[0]
            links = _decode_links(payload).data
            if type(links) is list and links:
                return known[0][0], known[0][1], links[0].seq, links[0].pseq
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if frame.event or frame.arg is None:
            return _signal(frame)
        if head and not known:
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


def _signal(frame: _Envelope) -> Signal | None:
    stream = None if frame.arg is None else stream_of(frame.arg)
    code, message = int(frame.code or 0), frame.msg or ""
    if code == 0 and frame.event != "error":
        says = {"subscribe": Says.ACK, "login": Says.LOGGED_IN}.get(frame.event)
        return says and Signal(says, stream)
    if stream is None and (quoted := re.search(r"\{.*\}", message)):  # v3 quotes the arg in the message
        try:
            stream = stream_of(msgspec.json.decode(quoted[0], type=Arg))
        except msgspec.MsgspecError:
            stream = None
    says = _MEANINGS.get(code, Says.REFUSAL if stream else Says.ERROR)
    if frame.op == "unsubscribe" and says is Says.REFUSAL:
        says = Says.ERROR
    return Signal(says, stream, f"{code} {message}")


class _Reply(msgspec.Struct):
    code: str | int
    msg: str = ""
    data: list[dict[str, object]] | None = None


def _rows(body: bytes) -> list[dict[str, object]]:
    reply = msgspec.json.decode(body, type=_Reply)
    if int(reply.code) != 0:
        raise ValueError(f"{reply.code} {reply.msg}")
    return reply.data or []


class Bitget(protocol.Venue):
    name = "bitget"
    markets = ("spot", "usdt-futures", "usdc-futures", "coin-futures", "margin")
    apis = ("v2", "v3")
    limits = protocol.Limits(
        streams_preferred=49,
        streams_most=1000,
        connections=100,
        connects=Rate(290, 305),
        messages=Rate(8, 1.1),
        subscribes=Rate(235, 3630),
    )
    dialect = Dialect
    chain_rule = ChainRule.LINKED
    has_private = True
    stream_mark = re.compile(rb'"arg": ?\{[^}]{0,200}')

    def symbol(self, text: str, market: str) -> str:
        if text.strip().lower() == ALL:
            return ALL
        stem, suffix = re.subn(r"(?i)_CM$", "", text.strip())
        symbol = protocol.join_pair(stem, "") + "_CM" * suffix
        return re.sub("USDC$", "PERP", symbol) if market == "usdc-futures" else symbol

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

    def streams(self, endpoint: Endpoint, symbols: Sequence[str], channels: Sequence[str]) -> list[Stream]:
        market = UNIFIED if endpoint.private and endpoint.api == "v3" else endpoint.market
        by_symbol = {"orders-crossed", "orders-isolated", "account-isolated"}
        if market == "spot":
            by_symbol |= {"orders", "fill"}
        return list(
            dict.fromkeys(
                Stream(market, ALL, channel)
                if channel in _WITHOUT_SYMBOL or (endpoint.private and channel not in by_symbol)
                else Stream(market, symbol, channel)
                for symbol in symbols or [ALL] * endpoint.private
                for channel in channels
            )
        )

    def url(self, endpoint: Endpoint, streams: Sequence[Stream]) -> str:
        side = "private" if endpoint.private else "public"
        return endpoint.url or f"wss://ws.bitget.com/{endpoint.api}/ws/{side}"

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=25, ping="ping", ping_every=15)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bitget.com"

    def listing(self, endpoint: Endpoint, now: int) -> list[Fetch]:
        if endpoint.api == "v3":
            return [Fetch("/api/v3/market/instruments", {"category": endpoint.market.upper()})]
        if endpoint.market.endswith("futures"):
            return [Fetch("/api/v2/mix/market/contracts", {"productType": endpoint.market.upper()})]
        return [Fetch("/api/v2/spot/public/symbols")]

    def parse_listing(self, body: bytes) -> list[str]:
        return [
            str(row["symbol"])
            for row in _rows(body)
            if "symbol" in row and row.get("status", row.get("symbolStatus")) in ("online", "normal")
        ]

    def history_channels(self, endpoint: Endpoint) -> dict[str, str]:
        trades = self.channels(endpoint).get("trades")
        return {"trades": trades} if trades else {}

    def history(self, stream: Stream, start: int, end: int) -> protocol.History:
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
                rows = _rows((yield Fetch(f"/api/v2/{kind}/market/fills-history", params)))
                oldest = str(rows[-1].get("tradeId")) if rows else None
                # A short page does not prove the end: the venue may cap pages below our limit.
                if oldest is None or oldest == params.get("idLessThan"):
                    break
                params = {**params, "idLessThan": oldest}


VENUE = Bitget()
