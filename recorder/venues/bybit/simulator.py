"""A simulated Bybit: its markets, its caps and its REST API."""

import re
import uuid
from collections.abc import Sequence
from urllib.parse import quote

from recorder.base.streams import Stream
from recorder.venues.bybit import simulated_frames as frames
from recorder.venues.bybit.server import SERVER
from recorder.venues.server import Json
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue


class SimulatedBybit(SimulatedVenue):
    name = "bybit"
    server = SERVER
    symbol_formats = {"spot": "{}USDT", "linear": "{}USDT", "inverse": "{}USD"}

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.page_size = 1000  # the most instruments in a page of contracts
        self._tickers: dict[Market, dict[str, str]] = {}  # as the subscribers have them
        self._to_restart: set[Market] = set()

    def url(self, market: str | None = None, api: str = "", private: bool = False) -> str:
        return self._address(f"/v5/public/{self.market_name(market)}")

    def restart_book(self, symbol: str, market: str | None = None) -> None:
        """The next step comes as a snapshot whose `u` is 1."""
        self._to_restart.add(self.market(symbol, market))

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(stream)

    def _over_caps(self, peer: str) -> int | None:
        return None if self.within("connection attempts", 500, 300) else 403

    def _next_sequence(self, market: Market) -> int:
        if market in self._to_restart:
            self._to_restart.remove(market)
            return 1
        return market.sequence + 1

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        market.trade_number += 1
        if market.name == "spot":
            return str(market.trade_number)
        return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{market.symbol} {market.trade_number}"))

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        ms = step.ms if step else self.clock.ms()
        if topic.kind != "ticker":
            return frames.render(market, topic, step, ms)
        before = self._tickers.get(market, {})
        data = frames.ticker(market, ms)
        self._tickers[market] = data
        is_delta = step is not None and market.name != "spot"
        if is_delta:
            data = {key: value for key, value in data.items() if key == "symbol" or before[key] != value}
        return [Push(frames.message(topic, data, ms, is_delta=is_delta) | {"cs": market.changed_ms})]

    def _rest(self, request: HttpRequest) -> Response:
        if not self.within("REST requests", 600, 5):
            return Response(b"access too frequent", 403)
        try:
            match request.path.removeprefix("/v5/market/"):
                case "time":
                    return self._reply({"timeSecond": str(self.clock.ms() // 1000)})
                case "instruments-info":
                    return self._instruments(request, self.market_name(request.query.get("category", "")))
                case "recent-trade":
                    return self._recent(request, self.market_name(request.query.get("category", "")))
        except ValueError:
            return self._reply({}, code=10001, text="params error")
        return Response(status=404)

    def _instruments(self, request: HttpRequest, market: str) -> Response:
        symbols = self.symbols(market)
        if market == "spot":
            return self._reply({"category": market, "list": [self._listed_as(s, market) for s in symbols]})
        wants_pre_market = request.query.get("status") == "PreLaunch"
        symbols = [name for name in symbols if (self.statuses.get(name) == "PreLaunch") == wants_pre_market]
        cursor = request.query.get("cursor")
        start = symbols.index(cursor.partition("&last=")[2]) + 1 if cursor else 0
        page = symbols[start : start + min(request.integer("limit", 500), self.page_size)]
        following = quote(f"first={page[0]}&last={page[-1]}") if start + len(page) < len(symbols) else ""
        rows = [self._listed_as(symbol, market) for symbol in page]
        return self._reply({"category": market, "list": rows, "nextPageCursor": following})

    def _listed_as(self, symbol: str, market: str) -> Json:
        instrument = self.instrument(symbol, market)
        base = re.sub("USDT?$", "", symbol)
        row = {
            "symbol": symbol,
            "baseCoin": base,
            "quoteCoin": symbol.removeprefix(base),
            "status": self.statuses.get(symbol, "Trading"),
            "priceFilter": {"tickSize": instrument.price(1)},
            "lotSizeFilter": {"basePrecision" if market == "spot" else "qtyStep": instrument.size(1)},
        }
        if market == "spot":
            return row
        settlement = base if market == "inverse" else "USDT"
        return row | {"contractType": f"{market.title()}Perpetual", "settleCoin": settlement}

    def _recent(self, request: HttpRequest, market: str) -> Response:
        limit = min(request.integer("limit", 500), 60 if market == "spot" else 1000)
        trades = self.market(request.query.get("symbol", ""), market).latest(limit)
        rows = [
            {
                "execId": trade.trade_id,
                "symbol": trade.symbol,
                "price": trade.price,
                "size": trade.size,
                "side": trade.side.title(),
                "time": str(trade.ms),
                "isBlockTrade": False,
            }
            for trade in reversed(trades)
        ]
        return self._reply({"category": market, "list": rows}, trades)

    def _reply(
        self, result: Json, trades: Sequence[SimulatedTrade] = (), code: int = 0, text: str = "OK"
    ) -> Response:
        body = {"retCode": code, "retMsg": text, "result": result, "retExtInfo": {}, "time": self.clock.ms()}
        return Response(body, trades=trades)


SIMULATOR = SimulatedBybit
