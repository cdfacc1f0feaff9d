"""BingX's REST API: instrument lists. Most failures come as HTTP 200 with a code."""

from recorder.simulator.bingx.frames import contract_value
from recorder.simulator.http import Request, Response
from recorder.simulator.venue import Venue
from recorder.simulator.wire import Json, number


def answer(venue: Venue, request: Request) -> Response:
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


def _swap(venue: Venue, symbol: str) -> Json:
    instrument = venue.instrument(symbol, "swap")
    base, _, quote = symbol.partition("-")
    return {
        "symbol": symbol,
        "displayName": symbol,
        "asset": base,
        "currency": quote,
        "status": 1,
        "pricePrecision": instrument.price_places,
        "quantityPrecision": instrument.size_places,
        "apiStateOpen": "true",
        "apiStateClose": "true",
        "launchTime": 1_600_000_000_000,
        "offTime": 0,
    }


def _spot(venue: Venue, symbol: str) -> Json:
    text = venue.instrument(symbol, "spot")
    return {
        "symbol": symbol,
        "status": 1,
        "tickSize": number(text.price(1)),
        "stepSize": number(text.size(1)),
    }


def _coin_m(venue: Venue, symbol: str) -> Json:
    places = venue.instrument(symbol, "coin-m").price_places
    return {
        "symbol": symbol,
        "status": 1,
        "pricePrecision": places,
        "minTickSize": str(contract_value(symbol)),
    }


def _success(data: object) -> Response:
    return Response({"code": 0, "msg": "", "data": data})
