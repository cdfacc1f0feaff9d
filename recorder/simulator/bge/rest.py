"""BGE's REST API: the product list, and the tickers that can stand in for it."""

from recorder.simulator.bge.frames import ticker
from recorder.simulator.http import Request, Response
from recorder.simulator.venue import Venue
from recorder.simulator.wire import Json


def answer(venue: Venue, request: Request) -> Response:
    match request.path:
        case "/hk/v1/products":
            return Response([_product(venue, symbol) for symbol in venue.symbols()])
        case "/hk/public/v2/products/overview/tickers":
            ms = venue.clock.ms()
            rows = [
                ticker(venue.market(symbol), ms, "v2") | {"product": symbol} for symbol in venue.symbols()
            ]
            return Response({"code": 200, "data": rows, "message": "OK"})
    return Response({"code": 404, "message": "Not Found"}, 404)


def _product(venue: Venue, symbol: str) -> Json:
    instrument = venue.instrument(symbol, "spot")
    base, _, quote = symbol.partition("_")
    return {
        "product": symbol,
        "base_currency": base,
        "quote_currency": quote,
        "display_name": f"{base}/{quote}",
        "status": "on",
        "quote_precision": str(instrument.price_places),
        "trade_precision": str(instrument.size_places),
        "amount_precision": str(instrument.price_places + instrument.size_places),
    }
