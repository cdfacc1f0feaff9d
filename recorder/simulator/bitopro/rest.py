"""BitoPro's REST API: the pair list and candle history."""

from recorder.simulator.candles import Interval
from recorder.simulator.http import Request, Response
from recorder.simulator.venue import Venue
from recorder.simulator.wire import Json

_RESOLUTIONS = ("1m", "5m", "15m", "30m", "1h", "3h", "4h", "6h", "12h", "1d", "1w", "1M")
_MAX_ROWS = 75_000


def answer(venue: Venue, request: Request) -> Response:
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


def _pair(venue: Venue, symbol: str) -> Json:
    instrument = venue.instrument(symbol, "spot")
    base, _, quote = symbol.lower().partition("_")
    return {
        "pair": symbol.lower(),
        "base": base,
        "quote": quote,
        "maintain": False,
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


def _history(venue: Venue, request: Request, symbol: str) -> list[Json]:
    resolution = request.query.get("resolution", "")
    if resolution not in _RESOLUTIONS:
        raise ValueError(resolution)
    market = venue.market(symbol)
    first, last = request.integer("from") * 1000, min(request.integer("to") * 1000, venue.clock.ms())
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
