"""BGE's address, requests, replies and limits."""

import re
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from recorder.base.streams import Origin, Stream
from recorder.base.times import SECOND
from recorder.venues import protocol
from recorder.venues.client import ClientProtocol, Control, ControlKind, Envelope, Request
from recorder.venues.history import History, Pages, SocketQuery
from recorder.venues.instruments import Instrument
from recorder.venues.intervals import interval_length, standard_interval
from recorder.venues.names import join_pair
from recorder.venues.protocol import Endpoint, Rate, RestRequest
from recorder.venues.subscribing import Subscribing

_BARS = "1min 5min 15min 30min 60min 4hour 1day 1week 1mon"
_TABLES = {
    "fills": "trades",
    "orderbook": "books",
    "ticker": "tickers",
    "candles": "candles",
    "percent10": "percent10",
}
_HOURLY = "60min"
_HOURLY_EARLY = "1hour"  # as the earlier edition of the vendor's page has it
_HISTORY_PAGE = 300
_QUERY_SOCKET_SECONDS = 15  # a socket that has subscribed to nothing is closed after 30 s
ZIP = "zip"  # the `api` word that asks for gzipped frames


@lru_cache(maxsize=2**14)
def stream_of(kind: str, product: str, interval: str | int | None) -> Stream:
    """`orderbook` is the ungrouped book, and `orderbook:4` has grouping code 4."""
    kind = kind.lower()
    detail = "" if interval is None else str(interval)
    if kind == "candles" or (kind == "orderbook" and detail not in ("", "0")):
        kind += ":" + (_HOURLY if detail == _HOURLY_EARLY else detail)
    return Stream("spot", product, kind)


def _message(event: str, stream: Stream, *, early: bool = False, zipped: bool = False, **more: int) -> str:
    kind, _, interval = stream.channel.partition(":")
    message: dict[str, object] = {"event": event, "biz": "market", "type": kind, "product": stream.symbol}
    if kind in ("candles", "orderbook"):
        message["interval"] = _HOURLY_EARLY if early and interval == _HOURLY else interval or "0"
    return msgspec.json.encode({**message, "zip": zipped, **more}).decode()


class _Frame(msgspec.Struct, gc=False):
    type: str = ""
    product: str = ""
    interval: str | int | None = None
    event: str = ""
    code: int = 200
    msg: str | None = None
    ping: int | str | None = None


_decode = msgspec.json.Decoder(_Frame, strict=False).decode


class BGEClient(ClientProtocol):
    def __init__(self, origin: Origin, api: str = "") -> None:
        super().__init__(origin, api)
        self._asked: dict[Stream, None] = {}  # oldest first
        self._early: set[Stream] = set()  # to be asked for in the earlier edition's spelling

    def read(self, payload: bytes) -> Envelope | Control | None:
        frame = _decode(payload)
        if frame.ping is not None:
            return Control(ControlKind.ANSWER, text=msgspec.json.encode({"pong": frame.ping}).decode())
        stream = stream_of(frame.type, frame.product, frame.interval) if frame.product else None
        if not frame.event and frame.code == 200:
            return Envelope(stream, is_snapshot=True) if stream else None
        message = f"{frame.code} {frame.msg or ''}"
        if frame.event == "req":
            return Control(ControlKind.HISTORY, stream, message)
        if frame.event != "sub":
            return None if frame.code == 200 else Control(ControlKind.ERROR, text=message)
        stream = stream or self._meant_by(message)
        if stream is None:
            return Control(ControlKind.ERROR, text=message)
        self._asked.pop(stream, None)
        if frame.code == 200:
            return Control(ControlKind.ACK, stream)
        if stream.channel.endswith(_HOURLY) and frame.code == 400 and stream not in self._early:
            self._early.add(stream)
            return Control(ControlKind.TRY_AGAIN, stream, message)
        self._early.discard(stream)
        return Control(ControlKind.TRY_AGAIN if frame.code == 500 else ControlKind.REFUSAL, stream, message)

    def _meant_by(self, message: str) -> Stream | None:
        """An error may quote the request. If not, it answers the oldest one that is still open."""
        if quoted := re.search(r"\{.*\}", message):
            try:
                request = _decode(quoted[0])
            except msgspec.MsgspecError:
                pass
            else:
                if request.product:
                    return stream_of(request.type, request.product, request.interval)
        named = [stream for stream in self._asked if stream.symbol in message]
        return next(iter(named or self._asked), None)

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        if subscribe:
            self._asked.update(dict.fromkeys(streams))
        event = "sub" if subscribe else "unsub"
        zipped = self.api == ZIP
        return [Request(_message(event, s, early=s in self._early, zipped=zipped), [s]) for s in streams]


class _Product(msgspec.Struct):
    product: str
    status: str = "on"

    def instrument(self) -> Instrument:
        """With no tick or lot size: the documentation does not say which of its precisions is which."""
        base, _, quote = self.product.partition("_")
        return Instrument(self.product, base, quote, "spot", self.status, self.status == "on")


class _Overview(msgspec.Struct):
    data: list[_Product]


class KeptAlive(Subscribing):
    def keepalive_stream(self, streams: Sequence[Stream]) -> Stream | None:
        """BGE closes a socket to which it has pushed nothing for 30 s, and pushes books even when idle."""
        if not streams or any(stream.channel.startswith(("orderbook", "percent10")) for stream in streams):
            return None
        return streams[0]._replace(channel="orderbook:6")


class BGEHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {"tickers": "ticker"} | VENUE.candle_words(endpoint)

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        bar = standard_interval(stream.channel.partition(":")[2])
        if bar is None:
            _require_success((yield _query(stream, early=False)))
            return
        length = interval_length(bar)
        early = False
        # Whether the bounds are inclusive is not documented, so each page reaches a second past both.
        page = length * (_HISTORY_PAGE - 2)
        for since in range(start - length + SECOND, end, page):
            bounds = {"from": since // SECOND - 1, "to": (min(since + page, end) - 1) // SECOND + 1}
            reply = yield _query(stream, early=early, **bounds)
            if bar == "1h" and not early and _decode(reply).code == 400:
                early = True
                reply = yield _query(stream, early=early, **bounds)
            _require_success(reply)


def _query(stream: Stream, *, early: bool, **bounds: int) -> SocketQuery:
    return SocketQuery(_message("req", stream, early=early, zipped=False, **bounds), _QUERY_SOCKET_SECONDS)


def _require_success(reply: bytes) -> None:
    frame = _decode(reply)
    if frame.code != 200:
        raise ValueError(f"{frame.code} {frame.msg}")


class BGE(protocol.Venue):
    name = "bge"
    title = "BGE"
    kinds = {"spot": "spot"}
    api_switches = (ZIP,)
    domains = ("bg.exchange",)
    frame_mark = re.compile(rb'"biz"')
    limits = protocol.Limits(
        streams_preferred=100, streams_most=100, connections=None, connects=Rate(5, 1), messages=Rate(30, 1.1)
    )
    client = BGEClient
    subscribing = KeptAlive()
    history = BGEHistory()
    time_mark = re.compile(rb'"ts": ?"?(\d{13})\b')
    price_mark = re.compile(rb'"close": ?"?([\d.]+)')
    stream_mark = re.compile(rb'"type": ?"\w{0,20}')

    def symbol(self, text: str, market: str) -> str:
        return join_pair(text, "_")

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        words = {table: kind for kind, table in _TABLES.items() if kind != "candles"}
        return (
            words | {"orderbook:0": "orderbook"} | {f"orderbook:{n}": f"orderbook:{n}" for n in range(1, 12)}
        )

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {str(standard_interval(bar)): f"candles:{bar}" for bar in _BARS.split()}

    def table(self, channel: str) -> str | None:
        return _TABLES.get(channel.partition(":")[0])

    def book_depth(self, channel: str) -> float:
        """The number is a grouping code, and the finest grouping is the fullest."""
        return -int(channel.partition(":")[2] or 0)

    def default_url(self, endpoint: Endpoint) -> str:
        return "wss://ws.bg.exchange/v2/ws"

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=40)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bg.exchange/hk"

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        return [RestRequest("/v1/products"), RestRequest("/public/v2/products/overview/tickers")]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        reply = msgspec.json.decode(body, type=list[_Product] | _Overview)
        rows = reply.data if isinstance(reply, _Overview) else reply
        return [row.instrument() for row in rows]

    def is_transient_error(self, reply: bytes) -> bool:
        return re.search(rb'"code": ?"?500\b', reply[:300]) is not None


VENUE = BGE()
