"""What is fetched from Binance: book snapshots, open interest and past trades."""

from collections.abc import Sequence

import msgspec

from recorder.base.streams import Stream
from recorder.base.times import FOREVER, HOUR, MILLISECOND
from recorder.venues.fetched import Depth, Polls, Sides, Snapshots
from recorder.venues.history import History, Pages
from recorder.venues.protocol import Endpoint, RestRequest

REST_PATHS = {"spot": "/api/v3", "usdt-futures": "/fapi/v1", "coin-futures": "/dapi/v1"}
OPEN_INTEREST = "openInterest"
_SPOT_DEPTHS = (Depth(levels=1000, weight=50), Depth(levels=5000, weight=250))
_FUTURES_DEPTHS = (Depth(levels=1000, weight=20),)
_PAGE = 1000  # trades
_FUTURES_REACH = 48 * HOUR


def name_of(stream: Stream) -> str:
    return f"{stream.symbol.lower()}@{stream.channel}"


class _Level(msgspec.Struct, array_like=True, gc=False):
    price: float
    size: float


class _Levels(msgspec.Struct, gc=False):
    """A snapshot has the long names, and an update the short ones."""

    bids: list[_Level] = []
    asks: list[_Level] = []
    b: list[_Level] = []
    a: list[_Level] = []


class _BookFrame(msgspec.Struct, gc=False):
    data: _Levels


_decode_book = msgspec.json.Decoder(_BookFrame, strict=False).decode


class BinanceSnapshots(Snapshots):
    def depths(self, stream: Stream) -> Sequence[Depth]:
        return _SPOT_DEPTHS if stream.market == "spot" else _FUTURES_DEPTHS

    def request(self, stream: Stream, depth: Depth) -> RestRequest:
        path = f"{REST_PATHS[stream.market]}/depth"
        return RestRequest(path, {"symbol": stream.symbol, "limit": depth.levels}, depth.weight)

    def frame(self, stream: Stream, depth: Depth, reply: bytes) -> bytes:
        name = msgspec.json.encode(name_of(stream))
        return b'{"stream":%s,"generated":true,"limit":%d,"data":%s}' % (name, depth.levels, reply)

    def prices(self, frame: bytes) -> Sides:
        levels = _decode_book(frame).data
        return Sides(
            bids=[level.price for level in levels.bids or levels.b if level.size],
            asks=[level.price for level in levels.asks or levels.a if level.size],
        )


class OpenInterestPolls(Polls):
    channels = (OPEN_INTEREST,)
    every = 10

    def request(self, stream: Stream) -> RestRequest:
        return RestRequest(f"{REST_PATHS[stream.market]}/openInterest", {"symbol": stream.symbol})

    def frame(self, stream: Stream, reply: bytes) -> bytes:
        return b'{"stream":%s,"generated":true,"data":%s}' % (msgspec.json.encode(name_of(stream)), reply)


class _Aggregate(msgspec.Struct):
    id: int = msgspec.field(name="a")
    first_trade: int = msgspec.field(name="f")
    time: int = msgspec.field(name="T")


class _SingleTrade(msgspec.Struct):
    id: int
    time: int


class BinanceHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        """The history of single futures trades needs an API key."""
        return {"aggTrade": "aggTrade", "trades": "trade" if endpoint.market == "spot" else "aggTrade"}

    def reach(self, stream: Stream) -> int:
        return FOREVER if stream.market == "spot" else _FUTURES_REACH

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        """Only aggregates can be found by time, an hour at once. From there on, both kinds go by id."""
        prefix = REST_PATHS[stream.market]
        path = f"{prefix}/aggTrades"
        weight = 4 if stream.market == "spot" else 20
        query: dict[str, str | int] = {"symbol": stream.symbol, "limit": _PAGE}
        last = end // MILLISECOND
        for since in range(start // MILLISECOND, last, HOUR // MILLISECOND):
            span = {"startTime": since, "endTime": min(since + HOUR // MILLISECOND - 1, last)}
            reply = yield RestRequest(path, query | span, weight)
            if aggregates := msgspec.json.decode(reply, type=list[_Aggregate]):
                break
        else:
            return

        is_single = stream.channel == "trade"
        next_id = aggregates[-1].id + 1
        if is_single:
            path = f"{prefix}/historicalTrades"
            weight = 25
            next_id = aggregates[0].first_trade
        rows: Sequence[_Aggregate | _SingleTrade]
        while True:
            reply = yield RestRequest(path, query | {"fromId": next_id}, weight)
            rows = msgspec.json.decode(reply, type=list[_SingleTrade] if is_single else list[_Aggregate])
            if len(rows) < _PAGE or rows[-1].time > last:
                return
            next_id = rows[-1].id + 1
