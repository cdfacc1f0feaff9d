"""A simulated BitoPro: its markets and its REST API."""

from recorder.base.streams import Stream
from recorder.venues.bitopro import simulated_frames as frames
from recorder.venues.bitopro.server import SERVER
from recorder.venues.server import Json
from recorder.venues.simulator.candles import Interval
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.session import ClientSession
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue

_RESOLUTIONS = ("1m", "5m", "15m", "30m", "1h", "3h", "4h", "6h", "12h", "1d", "1w", "1M")
_MAX_ROWS = 75_000


class SimulatedBitoPro(SimulatedVenue):
    name = "bitopro"
    server = SERVER
    symbol_formats = {"spot": "{}_USDT"}
    rest_prefix = "/v3"
    trade_resolution_ns = 1_000_000_000

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.window = 20  # how many of the latest trades every trade frame repeats

    def burst(self, symbol: str, n: int) -> None:
        """Make `n` trades in one step. Those that do not fit in the window are never sent."""
        self._advance(self.market(symbol), n)
        self._flush()

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        return frames.parse_topic(stream.symbol, stream.channel)

    def join(self, connection: ClientSession, topic: Topic) -> None:
        # The first frame is stamped now, even if the market last moved long ago.
        market = self.market(topic.symbol)
        self._number_book(market, max(market.sequence, self.clock.ms()))
        super().join(connection, topic)

    def _past_trades(self) -> int:
        return self.window

    def _next_sequence(self, market: Market) -> int:
        # There is no sequence on the wire, so frame times are kept distinct to name each book.
        return max(market.sequence + 1, self.clock.ms())

    def _next_trade_id(self, market: Market, ms: int, index: int) -> None:
        return None

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        return frames.render(market, topic, step, self.window)

    def _rest(self, request: HttpRequest) -> Response:
        return _answer_rest(self, request)


SIMULATOR = SimulatedBitoPro


def _answer_rest(venue: SimulatedVenue, request: HttpRequest) -> Response:
    if not venue.within("REST requests", 600, 60):
        return Response({"error": "Too many requests"}, 429)
    try:
        match request.path.split("/")[1:]:
            case ["v3", "provisioning", "trading-pairs"]:
                return Response({"data": [_pair(venue, symbol) for symbol in venue.symbols()]})
            case ["v3", "trading-history", pair]:
                return Response({"data": _history(venue, request, pair.upper())})
    except ValueError:
        return Response({"error": "Wrong parameter"}, 422)
    return Response({"message": "Not Found"}, 404)


def _pair(venue: SimulatedVenue, symbol: str) -> Json:
    instrument = venue.instrument(symbol, "spot")
    base, _, quote = symbol.lower().partition("_")
    return {
        "pair": symbol.lower(),
        "base": base,
        "quote": quote,
        "maintain": symbol in venue.statuses,
        "basePrecision": "8",
        "quotePrecision": str(instrument.price_places),
        "amountPrecision": str(instrument.size_places),
        "orderBookQuotePrecision": str(instrument.price_places),
        "orderBookQuoteScaleLevel": "5",
        "minLimitBaseAmount": instrument.size(1),
        "maxLimitBaseAmount": "100000000",
        "minMarketBuyQuoteAmount": "7",
        "orderOpenLimit": "200",
    }


def _history(venue: SimulatedVenue, request: HttpRequest, symbol: str) -> list[Json]:
    resolution = request.query.get("resolution", "")
    if resolution not in _RESOLUTIONS:
        raise ValueError(resolution)
    market = venue.market(symbol)
    first = request.integer("from") * 1000
    last = min(request.integer("to") * 1000, venue.clock.ms())
    text = market.instrument
    return [
        {
            "timestamp": bar.start,
            "open": text.price(bar.open),
            "high": text.price(bar.high),
            "low": text.price(bar.low),
            "close": text.price(bar.close),
            "volume": text.size(bar.volume),
        }
        for bar in market.candles.between(Interval.of(resolution), first, last, _MAX_ROWS)
        if bar.count
    ]
