"""Bybit's public topics: their names and their frames."""

from decimal import Decimal

from recorder.base.streams import Stream
from recorder.venues.server import Json
from recorder.venues.simulator.candles import HOUR, Interval
from recorder.venues.simulator.market import DEPTH, Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic

_INTERVALS = {f"kline.{n}": Interval.of(f"{n}m") for n in (1, 3, 5, 15, 30, 60, 120, 240, 360, 720)} | {
    f"kline.{name}": Interval.of(interval) for name, interval in (("D", "1d"), ("W", "1w"), ("M", "1M"))
}
_CHANNELS: dict[str, tuple[Kind, int]] = {
    "publicTrade": ("trades", 0),
    "orderbook.1": ("depth", 1),
    **dict.fromkeys(("orderbook.50", "orderbook.200", "orderbook.1000"), ("deltas", DEPTH)),
    "tickers": ("ticker", 0),
    "allLiquidation": ("liquidations", 0),
}


def parse_topic(stream: Stream) -> Topic | None:
    if stream.channel in _INTERVALS:
        return Topic(*stream, "candles", interval=_INTERVALS[stream.channel])
    if stream.channel not in _CHANNELS or (stream.market, stream.channel) == ("spot", "allLiquidation"):
        return None
    return Topic(*stream, *_CHANNELS[stream.channel])


def message(topic: Topic, data: object, ms: int, *, is_delta: bool = False) -> Json:
    kind = "delta" if is_delta else "snapshot"
    return {"topic": f"{topic.channel}.{topic.symbol}", "type": kind, "ts": ms, "data": data}


def render(market: Market, topic: Topic, step: MarketStep | None, ms: int) -> list[Push]:
    """All but tickers, whose deltas depend on what was sent before."""
    if topic.kind in ("deltas", "depth"):
        update = step if topic.kind == "deltas" and market.sequence != 1 else None
        bids, asks = (update.bids, update.asks) if update else market.book(topic.depth)
        book = {"s": market.symbol, "b": bids, "a": asks, "u": market.sequence, "seq": market.changed_ms}
        return [Push(message(topic, book, ms, is_delta=update is not None) | {"cts": market.changed_ms})]
    if topic.kind == "candles":
        return [Push(message(topic, [_candle(market, topic, ms)], ms))]
    if step is None:
        return []
    if topic.kind == "trades":
        rows = [
            _fill(trade, trade.side) | {"i": trade.trade_id, "BT": False, "RPI": False, "seq": trade.ms}
            for trade in step.trades
        ]
        return [Push(message(topic, rows, ms), step.trades)]
    positions = [_fill(trade, "buy" if trade.side == "sell" else "sell") for trade in step.liquidations]
    return [Push(message(topic, positions, ms))]


def _fill(trade: SimulatedTrade, side: str) -> Json:
    return {"T": trade.ms, "s": trade.symbol, "S": side.title(), "v": trade.size, "p": trade.price}


def _value(market: Market, lots: int, turnover: int) -> str:
    """What a size is worth: in the quote, or for an inverse contract in the base."""
    text = market.instrument
    if market.name != "inverse":
        return text.amount(turnover)
    return f"{Decimal(text.size(lots)) / Decimal(text.price(turnover // lots if lots else 1)):.8f}"


def _candle(market: Market, topic: Topic, ms: int) -> Json:
    bar = market.candles.forming(topic.interval, ms)
    text = market.instrument
    prices = {"open": bar.open, "close": bar.close, "high": bar.high, "low": bar.low}
    return {
        "start": bar.start,
        "end": bar.end - 1,
        "interval": topic.channel.partition(".")[2],
        **{key: text.price(price) for key, price in prices.items()},
        "volume": text.size(bar.volume),
        "turnover": _value(market, bar.volume, bar.turnover),
        "confirm": False,
        "timestamp": ms,
    }


def ticker(market: Market, ms: int) -> dict[str, str]:
    text = market.instrument
    day = market.candles.day
    row = {
        "symbol": market.symbol,
        "lastPrice": text.price(day.close),
        "highPrice24h": text.price(day.high),
        "lowPrice24h": text.price(day.low),
        "prevPrice24h": text.price(day.open),
        "volume24h": text.size(day.volume),
        "turnover24h": _value(market, day.volume, day.turnover),
        "price24hPcnt": f"{market.change:.6f}",
    }
    index = text.price(market.mid + market.mid // 5000)
    if market.name == "spot":
        return row | {"usdIndexPrice": index}
    quote = market.bids.best + market.asks.best
    return row | {
        "markPrice": text.price(market.mid),
        "indexPrice": index,
        "openInterest": text.size(day.volume // 2),
        "openInterestValue": _value(market, day.volume // 2, day.turnover // 2),
        "fundingRate": "0.0001",
        "nextFundingTime": str(ms - ms % (8 * HOUR) + 8 * HOUR),
        **dict(zip(("bid1Price", "bid1Size", "ask1Price", "ask1Size"), quote, strict=True)),
        "preOpenPrice": "",
    }
