"""Bitget's REST API: instrument lists and trade history."""

import re
from collections.abc import Sequence
from itertools import islice

from recorder.simulator.bitget.frames import v3_symbol
from recorder.simulator.http import Request, Response
from recorder.simulator.market import Trade
from recorder.simulator.venue import Venue
from recorder.simulator.wire import Json

_QUOTES = {"spot": "USDT", "usdt-futures": "USDT", "usdc-futures": "USDC", "coin-futures": "USD"}


def answer(venue: Venue, request: Request) -> Response:
    path = request.path
    is_history = path.endswith("/fills-history")
    if not venue.within(f"requests for {path}", 10 if is_history else 20, 1):
        return _failure(venue, 429, "429", "Too Many Requests")
    try:
        match path.removeprefix("/api/"):
            case "v2/public/time":
                return _success(venue, {"serverTime": str(venue.clock.ms())})
            case "v2/spot/public/symbols":
                return _success(venue, [_pair(venue, symbol, "spot") for symbol in venue.symbols("spot")])
            case "v2/mix/market/contracts":
                market = _futures(venue, request)
                return _success(venue, [_contract(venue, symbol, market) for symbol in venue.symbols(market)])
            case "v3/market/instruments":
                market = venue.market_name(request.query.get("category", "").lower())
                return _success(venue, [_unified(venue, symbol, market) for symbol in venue.symbols(market)])
            case "v2/spot/market/fills-history":
                return _history(venue, request, "spot")
            case "v2/mix/market/fills-history":
                return _history(venue, request, _futures(venue, request))
    except ValueError:
        return _failure(venue, 400, "40034", "Parameter does not exist")
    return _failure(venue, 404, "40404", "Request URL NOT FOUND")


def _futures(venue: Venue, request: Request) -> str:
    market = venue.market_name(request.query.get("productType", "").lower())
    if market == "spot":
        raise ValueError(market)
    return market


def _history(venue: Venue, request: Request, market: str) -> Response:
    limit, below = request.integer("limit", 500), request.integer("idLessThan", 1 << 64)
    first, last = request.integer("startTime", 0), request.integer("endTime", 1 << 64)
    if not 1 <= limit <= 1000:
        raise ValueError(limit)
    newest_first = reversed(venue.market(request.query.get("symbol", ""), market).recent)
    trades = list(
        islice((t for t in newest_first if int(t.trade_id or 0) < below and first <= t.ms <= last), limit)
    )
    rows = [
        {
            "symbol": trade.symbol,
            "tradeId": trade.trade_id,
            "side": trade.side.capitalize(),
            "price": trade.price,
            "size": trade.size,
            "ts": str(trade.ms),
        }
        for trade in trades
    ]
    return _success(venue, rows, trades[::-1])


def _coins(symbol: str, market: str) -> Json:
    return {
        "symbol": symbol,
        "baseCoin": re.sub("(USDT|USD|PERP)$", "", symbol),
        "quoteCoin": _QUOTES[market],
    }


def _pair(venue: Venue, symbol: str, market: str) -> Json:
    instrument = venue.instrument(symbol, market)
    return _coins(symbol, market) | {
        "pricePrecision": str(instrument.price_places),
        "quantityPrecision": str(instrument.size_places),
        "status": "online",
    }


def _unified(venue: Venue, symbol: str, market: str) -> Json:
    return _pair(venue, symbol, market) | {"symbol": v3_symbol(symbol, market), "category": market.upper()}


def _contract(venue: Venue, symbol: str, market: str) -> Json:
    instrument = venue.instrument(symbol, market)
    return _coins(symbol, market) | {
        "pricePlace": str(instrument.price_places),
        "priceEndStep": "1",
        "volumePlace": str(instrument.size_places),
        "sizeMultiplier": instrument.size(1),
        "symbolType": "perpetual",
        "symbolStatus": "normal",
        "fundInterval": "8",
        "deliveryTime": "",
    }


def _success(venue: Venue, data: object, trades: Sequence[Trade] = ()) -> Response:
    body = {"code": "00000", "msg": "success", "requestTime": venue.clock.ms(), "data": data}
    return Response(body, trades=trades)


def _failure(venue: Venue, status: int, code: str, text: str) -> Response:
    return Response({"code": code, "msg": text, "requestTime": venue.clock.ms(), "data": None}, status)
