"""BitoPro's addresses and limits. The URL is the whole subscription."""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

import msgspec

from recorder.base.streams import Origin, Stream
from recorder.base.times import DAY, FOREVER, SECOND
from recorder.venues import protocol
from recorder.venues.client import ClientProtocol, Control, Envelope, Request
from recorder.venues.history import History, Pages
from recorder.venues.instruments import Instrument, Number, step_of
from recorder.venues.intervals import interval_length
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Rate, RestRequest
from recorder.venues.subscribing import Subscribing

BOOKS = "order-books"
HISTORY = "trading-history"
DEPTHS = (1, 5, 10, 20, 30, 50)
DEFAULT_DEPTH = 5
_CHANNELS = {"ORDER_BOOK": BOOKS, "TICKER": "tickers", "TRADE": "trades"}
_TABLES = {BOOKS: "books", "tickers": "tickers", "trades": "trades", HISTORY: "candles"}
_BARS = "1m 5m 15m 30m 1h 3h 4h 6h 12h 1d 1w 1M"
_HISTORY_PAGE = 10_000


def stream_of(origin: Origin, event: str, pair: str, limit: int | None) -> Stream:
    """A book's depth is the one asked for if the URL is known, so that its rows and gaps share a name."""
    channel = _CHANNELS.get(event, event)
    if channel == BOOKS:
        channel = origin.channel if origin.channel.startswith(BOOKS) else f"{BOOKS}:{limit or DEFAULT_DEPTH}"
    return Stream("spot", pair, channel)


def streams_in(url: str) -> list[Stream]:
    """What a URL or a request path subscribes to."""
    match = re.search(r"/v1/pub/([\w-]+)(?:/([^/?]+))?/?(?:\?(?:.*&)?pairs=([^&]+))?", url)
    if match is None or match[1] not in _CHANNELS.values():
        return []
    streams = []
    for item in filter(None, unquote(match[2] or match[3] or "").split(",")):
        pair, _, depth = item.partition(":")
        served = int(depth) if depth.isdecimal() and int(depth) in DEPTHS else DEFAULT_DEPTH
        streams.append(Stream("spot", pair.upper(), f"{BOOKS}:{served}" if match[1] == BOOKS else match[1]))
    return streams


class _Frame(msgspec.Struct, gc=False):
    event: str
    pair: str
    limit: int | None = None


_decode = msgspec.json.Decoder(_Frame, strict=False).decode


class BitoProClient(ClientProtocol):
    def read(self, payload: bytes) -> Envelope | Control | None:
        frame = _decode(payload)
        return Envelope(stream_of(self.origin, frame.event, frame.pair, frame.limit), is_snapshot=True)


class PairsInUrl(Subscribing):
    """A connection's URL names its pairs. Nothing is acknowledged, and nothing can be changed later."""

    tries = 1
    no_answer = "the venue sent nothing for it, as it does for a pair that it does not list"
    patience_beside_others = 3  # the first frames of all pairs come together

    def asked_by_handshake(self, streams: Sequence[Stream]) -> Sequence[Stream]:
        return streams

    def confirmed_by_handshake(self, streams: Sequence[Stream]) -> Sequence[Stream]:
        """A single pair goes in the path, where an unknown one fails the handshake."""
        return streams if len(streams) == 1 else ()

    def handshake_refusal(self, status: int) -> str:
        return "the pair is unknown" if status == 200 else ""

    def requests(
        self, client: ClientProtocol, streams: Sequence[Stream], *, subscribe: bool
    ) -> list[Request] | None:
        return None if streams else []


class _Pair(msgspec.Struct):
    pair: str
    maintain: bool = False
    quotePrecision: Number = None
    amountPrecision: Number = None

    def instrument(self) -> Instrument:
        base, _, quote = self.pair.upper().partition("_")
        status = "maintain" if self.maintain else "trading"
        steps = step_of(self.quotePrecision), step_of(self.amountPrecision)
        return Instrument(self.pair.upper(), base, quote, "spot", status, not self.maintain, *steps)


class _Listing(msgspec.Struct):
    data: list[_Pair]


class BitoProHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        return {f"candles:{bar}": f"{HISTORY}:{bar}" for bar in _BARS.split()}

    def reach(self, stream: Stream) -> int:
        return 365 * DAY if stream.channel.endswith((":1m", ":5m")) else FOREVER

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        bar = stream.channel.partition(":")[2]
        page = interval_length(bar) * _HISTORY_PAGE
        for since in range(start, end, page):
            until = (min(since + page, end) - 1) // SECOND
            path = f"/{HISTORY}/{quote(stream.symbol.lower(), safe='')}"
            yield RestRequest(path, {"resolution": bar, "from": since // SECOND, "to": until})


class BitoPro(protocol.Venue):
    name = "bitopro"
    title = "BitoPro"
    kinds = {"spot": "spot"}
    domains = ("bitopro.com",)
    frame_mark = re.compile(rb'"event": ?"(ORDER_BOOK|TICKER|TRADE)"')
    # None is published. These keep a URL short and the handshakes polite.
    limits = protocol.Limits(
        streams_preferred=50, streams_most=50, connections=None, connects=Rate(10, 1), messages=Rate(10, 1)
    )
    client = BitoProClient
    subscribing = PairsInUrl()
    history = BitoProHistory()
    time_mark = re.compile(rb'"timestamp": ?(\d{13})\b')
    price_mark = re.compile(rb'"lastPrice": ?"?([\d.]+)')
    paces = {"tickers": FOLLOWS_TRADES}
    stream_mark = re.compile(rb'"pair": ?"[^"]{0,60}", ?"\w{0,20}')

    def symbol(self, text: str, market: str) -> str:
        return join_pair(text, "_")

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        fullest = f"{BOOKS}:{DEPTHS[-1]}"
        return {"trades": "trades", "books": fullest, "tickers": "tickers", BOOKS: fullest} | {
            f"{word}{depth}": f"{BOOKS}:{depth}" for word in ("books", "books:") for depth in DEPTHS
        }

    def table(self, channel: str) -> str | None:
        return _TABLES.get(channel.partition(":")[0])

    def opens_with_snapshot(self, channel: str) -> bool:
        return channel != "trades"  # a pair that has never traded may have no window to send

    def default_url(self, endpoint: Endpoint) -> str:
        return "wss://stream.bitopro.com:443/ws"

    def socket_kind(self, stream: Stream) -> str:
        return stream.channel

    def url(self, endpoint: Endpoint, streams: Sequence[Stream]) -> str:
        kind, colon, depth = streams[0].channel.partition(":")
        pairs = ",".join(quote(stream.symbol, safe="") + colon + depth for stream in streams)
        base = self.address(endpoint).rstrip("/")
        return f"{base}/v1/pub/{kind}" + (f"/{pairs}" if len(streams) == 1 else f"?pairs={pairs}")

    def origin(self, url: str, market: str | None = None) -> Origin:
        channels = {stream.channel for stream in streams_in(url)}
        return Origin("spot", channel=channels.pop() if len(channels) == 1 else "")

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=45)  # two of the documented 20 s pings

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bitopro.com/v3"

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        return [RestRequest("/provisioning/trading-pairs")]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument() for row in msgspec.json.decode(body, type=_Listing).data]


VENUE = BitoPro()
