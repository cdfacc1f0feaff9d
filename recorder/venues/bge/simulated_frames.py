"""BGE's channels: their names and their frames."""

from collections import Counter
from typing import Literal

from recorder.venues.server import Json
from recorder.venues.simulator.candles import Bar, Interval
from recorder.venues.simulator.market import Level, Market, MarketStep, SimulatedSide, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic, number

Spelling = Literal["v2", "early"]

_EARLY = {"seq_id": "seqId", "filled_size": "turnOver", "change_percent": "changePercent"}
_PERIODS = {"1min": "1m", "5min": "5m", "15min": "15m", "30min": "30m", "4hour": "4h"}
_PERIODS |= {"1day": "1d", "1week": "1w", "1mon": "1M"}
_INTERVALS = {
    spelling: {name: Interval.of(period, 8) for name, period in (_PERIODS | {hour: "1h"}).items()}
    for spelling, hour in (("v2", "60min"), ("early", "1hour"))
}
_KINDS: dict[str, Kind] = {"fills": "trades", "ticker": "ticker", "percent10": "chart"}
_BOOK_CODES = {str(code): 150 if code < 6 else 20 for code in range(12)}
_CHART_POINTS = 200
_CHART_STEP = 0.0005


def parse_topic(symbol: str, channel: str, variant: str, spelling: Spelling) -> Topic | None:
    name, _, interval = channel.partition(":")
    if name in _KINDS:
        return Topic("spot", symbol, name, _KINDS[name], variant=variant)
    if name == "orderbook" and (code := interval or "0") in _BOOK_CODES:
        return Topic("spot", symbol, f"{name}:{code}", "depth", _BOOK_CODES[code], variant=variant)
    if name == "candles" and (bars := _INTERVALS[spelling].get(interval)):
        return Topic("spot", symbol, channel, "candles", interval=bars, variant=variant)
    return None


def render(market: Market, topic: Topic, step: MarketStep | None, ms: int, spelling: Spelling) -> list[Push]:
    name, _, interval = topic.channel.partition(":")
    message: Json = {"id": str(ms // 1000), "biz": "market", "type": name, "product": topic.symbol}
    sequence = _spell({"seq_id": market.sequence}, spelling)
    trades: list[SimulatedTrade] = []
    if topic.kind == "trades":
        if step is None:
            return []
        trades = step.trades
        message |= {"id": str(market.trade_number), "data": [_fill(trade) for trade in trades]}
    elif topic.kind == "depth":
        bids, asks = (
            _group(market, side, int(interval) % 6)[: topic.depth] for side in (market.bids, market.asks)
        )
        message |= {"data": {**sequence, "bids": bids, "asks": asks}, "interval": interval}
        if spelling == "early":
            message["type"] = "orderBook"
    elif topic.kind == "chart":
        data = {"bids": _chart(market, market.bids), "asks": _chart(market, market.asks), **sequence}
        message |= {**sequence, "data": data}
    elif topic.kind == "candles":
        bar = market.candles.forming(topic.interval, ms)
        data = _spell(_bar(market, bar), spelling) | sequence
        message |= {"id": str(bar.start // 1000), "data": data, "interval": interval}
    else:
        message["data"] = [ticker(market, ms, spelling)]
    return [Push(message, trades)]


def ticker(market: Market, ms: int, spelling: Spelling) -> Json:
    day = market.candles.day
    change = {
        "change": market.instrument.price(day.close - day.open),
        "change_percent": f"{market.change:.4f}",
    }
    return _spell(_bar(market, day) | {"id": ms // 1000, "seq_id": market.sequence} | change, spelling)


def past_candle(market: Market, bar: Bar, spelling: Spelling) -> Json:
    row = _bar(market, bar)
    if spelling == "early":
        row = {key: number(value) if isinstance(value, str) else value for key, value in row.items()}
    return _spell(row, spelling)


def _spell(row: Json, spelling: Spelling) -> Json:
    return row if spelling == "v2" else {_EARLY.get(key, key): value for key, value in row.items()}


def _fill(trade: SimulatedTrade) -> Json:
    trade_id = int(trade.trade_id or 0)
    return {"vol": trade.size, "ts": trade.ms, "price": trade.price, "direction": trade.side, "id": trade_id}


def _bar(market: Market, bar: Bar) -> Json:
    text = market.instrument
    return {
        "id": bar.start // 1000,
        "open": text.price(bar.open),
        "close": text.price(bar.close),
        "high": text.price(bar.high),
        "low": text.price(bar.low),
        "filled_size": text.amount(bar.turnover),
        "vol": text.size(bar.volume),
        "count": bar.count,
    }


def _group(market: Market, side: SimulatedSide, code: int) -> list[Level]:
    """Code 1 groups prices to 0.00001, and each further code ten times coarser."""
    text = market.instrument
    coarser = text.price_places - (6 - code)
    if code == 0 or coarser <= 0:
        return side.top()
    lots: Counter[int] = Counter()
    for price in side.prices:
        # Rounded away from the spread, which keeps the grouped book uncrossed.
        lots[price + side.outward * (-side.outward * price % 10**coarser)] += side.lots[price]
    return [(text.price(price), text.size(size)) for price, size in lots.items()]


def _chart(market: Market, side: SimulatedSide) -> list[Level]:
    text = market.instrument
    mid = market.mid
    lots: Counter[int] = Counter()
    for price in side.prices:
        lots[1 + int(abs(price / mid - 1) / _CHART_STEP)] += side.lots[price]
    centre = float(text.price(mid))
    return [
        (
            f"{centre * (1 + side.outward * _CHART_STEP * point):.7f}",
            text.size(lots[point]) if point in lots else "0",
        )
        for point in range(1, _CHART_POINTS + 1)
    ]
