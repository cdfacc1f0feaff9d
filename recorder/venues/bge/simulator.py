"""A simulated BGE: its markets, its timers and its REST API."""

import trio

from recorder.base.streams import Stream
from recorder.venues.bge import simulated_frames as frames
from recorder.venues.bge.server import SERVER
from recorder.venues.server import Json
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.session import ClientSession
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue

_IDLE = 30  # seconds
_MAX_CANDLES = 300


class SimulatedBge(SimulatedVenue):
    name = "bge"
    server = SERVER
    symbol_formats = {"spot": "{}_USDT"}
    rest_prefix = "/hk"

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.spelling: frames.Spelling = "v2"
        # The venue closes a socket with no push for 30 s, without saying whether a ping is one.
        self.pings_are_pushes = True

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(stream.symbol, stream.channel, variant, self.spelling)

    def query(self, stream: Stream, request: Json) -> object | None:
        topic = self.topic(stream, "")
        market = self.market(stream.symbol)
        ms = self.clock.ms()
        if topic and topic.kind == "ticker":
            return frames.ticker(market, ms, self.spelling)
        first = request.get("from")
        last = request.get("to")
        if not (topic and topic.kind == "candles" and isinstance(first, int) and isinstance(last, int)):
            return None
        bars = market.candles.between(topic.interval, first * 1000, min(last * 1000, ms), _MAX_CANDLES)
        return [frames.past_candle(market, bar, self.spelling) for bar in bars]

    async def _watch(self, connection: ClientSession) -> None:
        await trio.sleep(_IDLE)
        while connection.is_open and not connection.is_frozen:
            quiet = 0 if self.pings_are_pushes else trio.current_time() - connection.pushed_at
            if not connection.has_subscribed:
                connection.server.expel(f"no subscription within {_IDLE} s")
            elif quiet >= _IDLE - 1e-6:
                connection.close(1000)
            await trio.sleep(max(0, _IDLE - quiet))

    def _next_sequence(self, market: Market) -> int:
        return market.sequence + 1 + market.mid % 3

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        # The frame's id, then three digits for the place within it.
        market.trade_number += index == 0
        return str(market.trade_number * 1000 + index)

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        return frames.render(market, topic, step, step.ms if step else self.clock.ms(), self.spelling)

    def _rest(self, request: HttpRequest) -> Response:
        match request.path:
            case "/hk/v1/products":
                return Response(list(map(self._product, self.symbols())))
            case "/hk/public/v2/products/overview/tickers":
                ms = self.clock.ms()
                rows = [
                    frames.ticker(self.market(symbol), ms, "v2") | {"product": symbol}
                    for symbol in self.symbols()
                ]
                return Response({"code": 200, "data": rows, "message": "OK"})
        return Response({"code": 404, "message": "Not Found"}, 404)

    def _product(self, symbol: str) -> Json:
        instrument = self.instrument(symbol, "spot")
        base, _, quote = symbol.partition("_")
        return {
            "product": symbol,
            "base_currency": base,
            "quote_currency": quote,
            "display_name": f"{base}/{quote}",
            "status": self.statuses.get(symbol, "on"),
            "quote_precision": str(instrument.price_places),
            "trade_precision": str(instrument.size_places),
            "amount_precision": str(instrument.price_places + instrument.size_places),
        }


SIMULATOR = SimulatedBge
