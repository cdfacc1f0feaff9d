"""A simulated OKX: its markets, its caps and its REST API."""

from collections.abc import Sequence
from itertools import islice

from recorder.base.streams import Stream
from recorder.venues.okx import simulated_frames as frames
from recorder.venues.okx.server import SERVER
from recorder.venues.server import Json
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep, Scale, SimulatedTrade
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue


class SimulatedOkx(SimulatedVenue):
    name = "okx"
    server = SERVER
    symbol_formats = {"spot": "{}-USDT", "swap": "{}-USDT-SWAP", "futures": "{}-USD-270326"}

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.checksums = False  # as before 2026-06
        self._to_reset: set[Market] = set()

    def instrument(self, symbol: str, market: str) -> Scale:
        return Scale.named(symbol, padded=False)

    def send_idle_update(self, symbol: str, market: str | None = None) -> None:
        """What a book sends after a minute without a change: no levels, and the same sequence again."""
        own = self.market(symbol, market)
        own.previous_sequence = own.sequence
        self._publish(own, MarketStep(self.clock.ms(), [], [], [], []))
        self._flush()

    def reset_sequence(self, symbol: str, market: str | None = None) -> None:
        """The next update follows on as usual, but starts the count again."""
        self._to_reset.add(self.market(symbol, market))

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(stream) if stream.market in self.symbol_formats else None

    def _over_caps(self, peer: str) -> int | None:
        return None if self.within(f"connection attempts from {peer}", 3, 1) else 429

    def _next_sequence(self, market: Market) -> int:
        if market in self._to_reset:
            self._to_reset.remove(market)
            return 3
        return market.sequence + 2 + market.mid % 7

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        market.trade_number += 1
        return str(market.trade_number)

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        return frames.render(market, topic, step, step.ms if step else self.clock.ms(), self.checksums)

    def _rest(self, request: HttpRequest) -> Response:
        path = request.path.removeprefix("/api/v5/")
        if not self.within(f"requests for {path}", 20, 2):
            return _failure(429, "50011", "Too Many Requests")
        try:
            if path == "public/time":
                return _success([{"ts": str(self.clock.ms())}])
            if path == "public/instruments":
                market = self.market_name(request.query.get("instType", "").lower())
                return _success([self._listed_as(symbol, market) for symbol in self.symbols(market)])
            if path == "market/history-trades":
                return self._history(request)
        except ValueError:
            return _failure(400, "51000", "Parameter error")
        return _failure(404, "404", "Not Found")

    def _listed_as(self, symbol: str, market: str) -> Json:
        instrument = self.instrument(symbol, market)
        (base, quote, *_) = symbol.split("-")
        row = dict.fromkeys(("baseCcy", "quoteCcy", "settleCcy", "uly", "ctType", "ctVal", "ctMult"), "") | {
            "instType": market.upper(),
            "instId": symbol,
            "tickSz": instrument.price(1),
            "lotSz": instrument.size(1),
            "state": self.statuses.get(symbol, "live"),
        }
        if market == "spot":
            return row | {"baseCcy": base, "quoteCcy": quote}
        is_linear = market == "swap"
        return row | {
            "uly": f"{base}-{quote}",
            "settleCcy": quote if is_linear else base,
            "ctType": "linear" if is_linear else "inverse",
            "ctVal": str(frames.CONTRACT_VALUES[market]),
            "ctValCcy": base if is_linear else quote,
            "ctMult": "1",
        }

    def _history(self, request: HttpRequest) -> Response:
        symbol = request.query.get("instId", "")
        by_time = request.integer("type", 1) == 2
        market = next((name for name in self.symbol_formats if self.is_listed(symbol, name)), None)
        if market is None:
            return _failure(200, "51001", "Instrument ID doesn't exist.")
        after = request.integer("after", 1 << 64)
        limit = min(100, request.integer("limit", 100))
        newest_first = reversed(self.market(symbol, market).recent)
        older = (t for t in newest_first if (t.ms if by_time else int(t.trade_id or 0)) < after)
        trades = list(islice(older, limit))
        return _success(list(map(frames.fill, trades)), trades[::-1])


SIMULATOR = SimulatedOkx


def _success(data: list[Json], trades: Sequence[SimulatedTrade] = ()) -> Response:
    return Response({"code": "0", "msg": "", "data": data}, trades=trades)


def _failure(status: int, code: str, text: str) -> Response:
    return Response({"code": code, "msg": text, "data": []}, status)
