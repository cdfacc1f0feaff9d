"""BitoPro's streams: their names and their frames."""

import uuid
from datetime import UTC, datetime
from itertools import accumulate

from recorder.venues.server import Json
from recorder.venues.simulator.candles import HOUR
from recorder.venues.simulator.market import Market, MarketStep, SimulatedSide, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic

_KINDS: dict[str, Kind] = {"order-books": "depth", "tickers": "ticker", "trades": "trades"}
_TWD_PER_USD = 31.8


def parse_topic(pair: str, channel: str) -> Topic | None:
    name, _, depth = channel.partition(":")
    return Topic("spot", pair, name, _KINDS[name], int(depth or 0)) if name in _KINDS else None


def render(market: Market, topic: Topic, step: MarketStep | None, window: int) -> list[Push]:
    trades: list[SimulatedTrade] = []
    if topic.kind == "trades":
        trades = market.latest(window)
        event = "TRADE"
        body = {"data": [_trade(trade) for trade in reversed(trades)]}
    elif topic.kind == "depth":
        event = "ORDER_BOOK"
        body = _book(market, topic.depth)
    elif step is None or step.trades:
        event = "TICKER"
        body = _ticker(market)
    else:
        return []
    ms = market.sequence
    # Taipei time, labelled as UTC like the real thing.
    local = datetime.fromtimestamp((ms + 8 * HOUR) // 1000, UTC)
    head = {
        "event": event,
        "timestamp": ms,
        "datetime": f"{local:%Y-%m-%dT%H:%M:%S}.{ms % 1000:03}Z",
        "eventID": str(uuid.uuid4()),
        "pair": market.symbol,
    }
    return [Push(head | body, trades)]


def _trade(trade: SimulatedTrade) -> Json:
    return {
        "timestamp": trade.ms // 1000,
        "price": trade.price,
        "amount": trade.size,
        "isBuyer": trade.side == "buy",
    }


def _book(market: Market, depth: int) -> Json:
    places = market.instrument.size_places
    order = 3 * market.instrument.lot
    # Running totals hardly recur, so they skip the cache of sizes. A float holds their few digits exactly.
    pattern = f"%.{places}f"
    scale = 10**places

    def levels(side: SimulatedSide) -> list[Json]:
        sizes = [side.lots[price] for price in side.prices[:depth]]
        return [
            {"price": price, "amount": size, "count": 1 + lots // order, "total": pattern % (total / scale)}
            for (price, size), lots, total in zip(side.top(depth), sizes, accumulate(sizes), strict=True)
        ]

    return {"limit": depth, "scale": 0, "bids": levels(market.bids), "asks": levels(market.asks)}


def _ticker(market: Market) -> Json:
    text = market.instrument
    day = market.candles.day
    last = text.price(day.close)
    volume = text.size(day.volume)
    return {
        "lastPrice": last,
        "lastPriceUSD": last,
        "lastPriceTWD": f"{float(last) * _TWD_PER_USD:.4f}",
        "isBuyer": market.last.side == "buy",
        "priceChange24hr": f"{100 * market.change:.2f}",
        "volume24hr": volume,
        "volume24hrUSD": f"{float(last) * float(volume):.4f}",
        "volume24hrTWD": f"{float(last) * float(volume) * _TWD_PER_USD:.0f}",
        "high24hr": text.price(day.high),
        "low24hr": text.price(day.low),
    }
