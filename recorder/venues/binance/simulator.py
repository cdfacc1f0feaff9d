"""A simulated Binance: its markets, its caps, and its REST API, which alone has book snapshots."""

from collections import deque
from dataclasses import replace

import trio

from recorder.base.streams import Stream
from recorder.venues.binance import simulated_frames as frames
from recorder.venues.binance.server import REST_PATHS, SERVER
from recorder.venues.server import Json, to_json
from recorder.venues.simulator.candles import HOUR
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep, Scale, SimulatedTrade
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.session import ClientSession
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue

# Each request's weight on spot and on futures, at a page of 1,000.
_WEIGHTS = {
    "time": (1, 1),
    "exchangeInfo": (20, 1),
    "depth": (50, 20),
    "openInterest": (0, 1),
    "aggTrades": (4, 20),
    "historicalTrades": (25, 20),
}


class SimulatedBinance(SimulatedVenue):
    name = "binance"
    server = SERVER
    symbol_formats = {"spot": "{}USDT", "usdt-futures": "{}USDT", "coin-futures": "{}USD_PERP"}
    hosts = tuple(symbol_formats)

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.lifetime: float = 24 * 3600  # of a connection, in seconds
        self.snapshot_delay = 0  # steps that the markets take while a snapshot is on its way
        self.old_snapshots: deque[Json] = deque()  # served in place of the next ones

    def url(self, market: str | None = None, api: str = "", private: bool = False) -> str:
        return self._address(self.server.path, self.market_name(market))

    def instrument(self, symbol: str, market: str) -> Scale:
        instrument = super().instrument(symbol, market)
        return replace(instrument, lot=20, size_places=0) if market == "coin-futures" else instrument

    def snapshot(self, symbol: str, market: str | None = None, depth: int = 1000) -> Json:
        return frames.snapshot(self.market(symbol, market), depth, self.clock.ms())

    def announce_shutdown(self) -> None:
        notice = {"stream": "!serverShutdown", "data": {"e": "serverShutdown", "E": self.clock.ms()}}
        for connection in self._connections:
            connection.send(to_json(notice))

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(*stream, variant)

    def _over_caps(self, peer: str) -> int | None:
        return None if self.within("connection attempts", 300, 300) else 429

    async def _watch(self, connection: ClientSession) -> None:
        await trio.sleep(self.lifetime)
        connection.close()

    def _next_sequence(self, market: Market) -> int:
        return market.sequence + (
            1 + market.sequence % 3 if market.name == "spot" else 5 + market.sequence % 7
        )

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        market.trade_number += 1
        return str(market.trade_number)

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        return frames.render(market, topic, step) if step else []

    def _rest(self, request: HttpRequest) -> Response:
        prefix, _, action = request.path.rpartition("/")
        market = next((name for name, path in REST_PATHS.items() if path == prefix), None)
        if market is None or action not in _WEIGHTS:
            return Response(status=404)
        budget = ("spot weight", 6000) if market == "spot" else ("futures weight", 2400)
        if not all(self.within(*budget, 60) for _ in range(_weight(market, action, request))):
            return Response({"code": -1003, "msg": "Too many requests."}, 429, headers={"Retry-After": "60"})
        if action == "time":
            return Response({"serverTime": self.clock.ms()})
        if action == "exchangeInfo":
            return Response({"symbols": [self._describe(symbol, market) for symbol in self.symbols(market)]})
        if not self.is_listed(symbol := request.query.get("symbol", ""), market):
            return Response({"code": -1121, "msg": "Invalid symbol."}, 400)
        if action == "openInterest":
            return self._open_interest(self.market(symbol, market))
        if action != "depth":
            start = request.integer("startTime", self.clock.ms())
            if market != "spot" and start < self.clock.ms() - 48 * HOUR:
                return Response(
                    {"code": -4166, "msg": "Search window is restricted to recent 2 days only."}, 400
                )
            return _history(self.market(symbol, market), action, request)
        book = self.snapshot(symbol, market, request.integer("limit", 100))
        self.step(self.snapshot_delay)
        return Response(self.old_snapshots.popleft() if self.old_snapshots else book)

    def _open_interest(self, market: Market) -> Response:
        if market.name == "spot":
            return Response(status=404)
        interest = market.instrument.size(market.candles.day.volume)
        return Response({"symbol": market.symbol, "openInterest": interest, "time": self.clock.ms()})

    def _describe(self, symbol: str, market: str) -> Json:
        text = self.instrument(symbol, market)
        is_inverse = market == "coin-futures"
        base = symbol.rpartition("USD")[0]
        status = self.statuses.get(symbol, "TRADING")
        row: Json = {"symbol": symbol, "baseAsset": base, "quoteAsset": "USD" if is_inverse else "USDT"}
        row["filters"] = [
            {"filterType": "PRICE_FILTER", "tickSize": text.price(1)},
            {"filterType": "LOT_SIZE", "stepSize": text.size(1)},
            {"filterType": "MARKET_LOT_SIZE", "stepSize": "0"},
        ]
        if market != "spot":
            row |= {"contractType": "PERPETUAL", "marginAsset": base if is_inverse else "USDT"}
        if is_inverse:
            return row | {"contractStatus": status, "contractSize": frames.contract_value(symbol)}
        return row | {"status": status}


def _weight(market: str, action: str, request: HttpRequest) -> int:
    on_spot, on_futures = _WEIGHTS[action]
    if market != "spot":
        return on_futures
    return 250 if action == "depth" and request.integer("limit", 100) > 1000 else on_spot


def _history(market: Market, action: str, request: HttpRequest) -> Response:
    is_single = action == "historicalTrades"
    limit = min(request.integer("limit", 500), 1000)
    if is_single and market.name != "spot":
        return Response({"code": -2014, "msg": "API-key format invalid."}, 401)
    start = request.integer("startTime", 0)
    end = request.integer("endTime", 2**62)
    if "endTime" in request.query and end - start >= HOUR:
        return Response({"code": -1127, "msg": "More than 1 hours between startTime and endTime."}, 400)
    first = request.integer("fromId", 0) + (not is_single)
    trades = [t for t in market.recent if start <= t.ms <= end and int(t.trade_id or 0) >= first][:limit]
    if is_single:
        return Response(list(map(_old_trade, trades)), trades=trades)
    return Response(list(map(frames.aggregate, trades)))


def _old_trade(trade: SimulatedTrade) -> Json:
    row = {"id": int(trade.trade_id or 0), "price": trade.price, "qty": trade.size, "time": trade.ms}
    return row | {"isBuyerMaker": trade.side == "sell", "isBestMatch": True}


SIMULATOR = SimulatedBinance
