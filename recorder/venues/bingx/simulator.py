"""A simulated BingX: its markets, its caps and its REST API, where most failures come as HTTP 200."""

from dataclasses import replace

from recorder.base.streams import Stream
from recorder.venues.bingx import simulated_frames as frames
from recorder.venues.bingx.server import PATHS, SERVER
from recorder.venues.server import Json
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep, Scale
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.topic import Push, Topic, number
from recorder.venues.simulator.venue import SimulatedVenue


class SimulatedBingX(SimulatedVenue):
    name = "bingx"
    server = SERVER
    symbol_formats = {"swap": "{}-USDT", "spot": "{}-USDT", "coin-m": "{}-USD"}
    hosts = tuple(symbol_formats)

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.trade_ids = True  # on the swap; the other markets always have them
        self._jumps: dict[Market, int] = {}

    def url(self, market: str | None = None, api: str = "", private: bool = False) -> str:
        host = self.market_name(market)
        return self._address(PATHS[host], host)

    def instrument(self, symbol: str, market: str) -> Scale:
        instrument = super().instrument(symbol, market)
        return replace(instrument, lot=20, size_places=0) if market == "coin-m" else instrument

    def swap_book_updates(self, symbol: str, market: str | None = None) -> None:
        """Send the symbol's next two book increments in the wrong order."""
        for connection in self._connections:
            connection.swap_book_updates(symbol, self.market_name(market))

    def jump_sequence(self, symbol: str, by: int = 3, market: str | None = None) -> None:
        """Make the next `lastUpdateId` rise by `by`, with no update lost."""
        self._jumps[self.market(symbol, market)] = by

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(*stream)

    def _over_caps(self, peer: str) -> int | None:
        if len(self._connections) < 60:
            return None
        self.breach("more than 60 connections")
        return 403

    def _next_sequence(self, market: Market) -> int:
        return market.sequence + self._jumps.pop(market, 1)

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str | None:
        market.trade_number += 1
        return str(market.trade_number) if self.trade_ids or market.name != "swap" else None

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        return frames.render(market, topic, step, step.ms if step else self.clock.ms())

    def _rest(self, request: HttpRequest) -> Response:
        return _answer_rest(self, request)


SIMULATOR = SimulatedBingX


def _answer_rest(venue: SimulatedVenue, request: HttpRequest) -> Response:
    if not venue.within("REST requests", 500, 10):
        return Response({"code": 100410, "msg": "rate limited"}, 429)
    match request.path.removeprefix("/openApi/"):
        case "swap/v2/server/time" | "spot/v1/server/time":
            return _success({"serverTime": venue.clock.ms()})
        case "swap/v2/quote/contracts":
            return _success([_swap(venue, symbol) for symbol in venue.symbols("swap")])
        case "spot/v1/common/symbols":
            return _success({"symbols": [_spot(venue, symbol) for symbol in venue.symbols("spot")]})
        case "cswap/v1/market/contracts":
            if "timestamp" not in request.query:
                return Response({"code": 104414, "msg": "Invalid parameter"}, 400)
            return _success([_coin_m(venue, symbol) for symbol in venue.symbols("coin-m")])
    return Response({"code": 100400, "msg": "this api is not exist"})


def _swap(venue: SimulatedVenue, symbol: str) -> Json:
    instrument = venue.instrument(symbol, "swap")
    base, _, quote = symbol.partition("-")
    return {
        "symbol": symbol,
        "displayName": symbol,
        "asset": base,
        "currency": quote,
        "status": int(venue.statuses.get(symbol, 1)),
        "pricePrecision": instrument.price_places,
        "quantityPrecision": instrument.size_places,
        "apiStateOpen": "true",
        "apiStateClose": "true",
        "launchTime": 1_600_000_000_000,
        "offTime": 0,
    }


def _spot(venue: SimulatedVenue, symbol: str) -> Json:
    text = venue.instrument(symbol, "spot")
    return {
        "symbol": symbol,
        "status": int(venue.statuses.get(symbol, 1)),
        "tickSize": number(text.price(1)),
        "stepSize": number(text.size(1)),
    }


def _coin_m(venue: SimulatedVenue, symbol: str) -> Json:
    places = venue.instrument(symbol, "coin-m").price_places
    return {
        "symbol": symbol,
        "status": int(venue.statuses.get(symbol, 1)),
        "pricePrecision": places,
        "minTickSize": str(frames.contract_value(symbol)),
    }


def _success(data: object) -> Response:
    return Response({"code": 0, "msg": "", "data": data})
