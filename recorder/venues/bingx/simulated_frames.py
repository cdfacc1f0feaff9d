"""BingX's channels: their names and their frames, which differ in each of the three markets."""

import re

from recorder.venues.server import Json
from recorder.venues.simulator.candles import DAY, Interval
from recorder.venues.simulator.market import Level, Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic, number

_SHORT = {"1m": "1min", "3m": "3min", "5m": "5min", "15m": "15min", "30m": "30min", "1h": "60min"}
_SPOT_NAMES = (
    _SHORT | {f"{n}h": f"{n}hour" for n in (2, 4, 6, 8, 12)} | {"1d": "1day", "1w": "1week", "1M": "1mon"}
)
_INTERVALS = {
    "swap": {name: Interval.of(name) for name in (*_SPOT_NAMES, "3d")},
    "spot": {spot: Interval.of(name, 8) for name, spot in _SPOT_NAMES.items()},
    "coin-m": {name: Interval.of(name, 8) for name in (*_SPOT_NAMES, "3d")},
}
_KINDS: dict[str, Kind] = {
    "trade": "trades",
    "incrDepth": "deltas",
    "ticker": "ticker",
    "bookTicker": "quote",
    "lastPrice": "last",
    "markPrice": "mark",
}
_ABSENT = {("spot", "markPrice"), ("coin-m", "incrDepth")}
_DEPTH = re.compile(r"depth(5|10|20|50|100)(@[125]00ms)?")


def parse_topic(market: str, symbol: str, channel: str) -> Topic | None:
    if channel in _KINDS and (market, channel) not in _ABSENT:
        return Topic(market, symbol, channel, _KINDS[channel])
    if depth := _DEPTH.fullmatch(channel):
        return Topic(market, symbol, channel, "depth", int(depth[1]))
    if channel.startswith("kline_") and (interval := _INTERVALS[market].get(channel[6:])):
        return Topic(market, symbol, channel, "candles", interval=interval)
    return None


def contract_value(symbol: str) -> int:
    """In USD, for coin-M."""
    return 100 if symbol.startswith("BTC") else 10


def render(market: Market, topic: Topic, step: MarketStep | None, ms: int) -> list[Push]:
    if step is None and topic.kind in ("trades", "candles"):
        return []
    envelope: Json = {"code": 0, "dataType": f"{topic.symbol}@{topic.channel}"}
    if market.name == "spot" or (market.name == "coin-m" and topic.kind in ("mark", "candles", "ticker")):
        envelope["timestamp"] = ms
    if market.name == "spot" and topic.kind != "ticker":
        envelope["success"] = True
    if market.name == "swap":
        envelope |= (
            {"ts": ms} if topic.kind == "depth" else {"s": topic.symbol} if topic.kind == "candles" else {}
        )

    if step is None or topic.kind != "trades":
        return [Push(envelope | {"data": _state(market, topic, step, ms)})]
    if market.name == "swap":
        return [Push(envelope | {"data": [_trade(t) for t in reversed(step.trades)]}, step.trades)]
    event = {"e": "trade", "E": ms}
    return [Push(envelope | {"data": event | _trade(t)}, [t]) for t in step.trades]


def _state(market: Market, topic: Topic, step: MarketStep | None, ms: int) -> Json | list[Json]:
    match topic.kind:
        case "deltas":
            return _increment(market, step, ms)
        case "depth":
            return _depth(market, topic.depth, ms)
        case "candles":
            return _candle(market, topic, ms)
        case "ticker":
            return _ticker(market, ms)
        case "quote":
            return _quote(market, ms)
    return _price(market, topic, ms)


def _trade(trade: SimulatedTrade) -> Json:
    row = {"q": trade.size, "p": trade.price, "T": trade.ms, "m": trade.side == "sell", "s": trade.symbol}
    return row if trade.trade_id is None else {"t": trade.trade_id, **row}


def _increment(market: Market, step: MarketStep | None, ms: int) -> Json:
    bids, asks = (step.bids, step.asks[::-1]) if step else market.book()
    head = {"action": "update" if step else "all", "lastUpdateId": market.sequence}
    if market.name == "spot":
        return head | {"sourceUpdateId": market.sequence, "bids": dict(bids), "asks": dict(asks)}
    return head | {"time": ms, "bids": bids, "asks": asks}


def _depth(market: Market, depth: int, ms: int) -> Json:
    bids, asks = market.book(depth)
    if market.name == "swap":
        return {"bids": bids, "asks": asks}
    if market.name == "spot":
        return {"asks": asks[::-1], "bids": bids, "lastUpdateId": market.sequence}
    value = contract_value(market.symbol)

    def objects(levels: list[Level]) -> list[Json]:
        return [{"p": p, "a": f"{int(v) * value / float(p):.6f}", "v": f"{v}.0"} for p, v in levels]

    return {"symbol": market.symbol, "bids": objects(bids), "asks": objects(asks[::-1]), "timestamp": ms}


def _coins(market: Market, contracts: int, ticks: int) -> str:
    return f"{contracts * contract_value(market.symbol) / float(market.instrument.price(ticks)):.6f}"


def _candle(market: Market, topic: Topic, ms: int) -> Json | list[Json]:
    text = market.instrument
    bar = market.candles.forming(topic.interval, ms)
    symbol = market.symbol
    values = dict(zip("ohlc", map(text.price, (bar.open, bar.high, bar.low, bar.close)), strict=True))
    values["v"] = text.size(bar.volume)
    if market.name == "swap":
        return [{**values, "T": bar.start}]
    if market.name == "spot":
        span = {"t": bar.start, "T": bar.end - 1, "i": topic.channel.removeprefix("kline_")}
        totals = {"q": text.amount(bar.turnover), "n": bar.count}
        return {"E": ms, "K": {**span, **values, **totals, "s": symbol}, "e": "kline", "s": symbol}
    values["a"] = _coins(market, bar.volume, bar.close)
    return {
        "t": bar.start,
        **{key: number(value) for key, value in values.items()},
        "u": bar.count,
        "s": symbol,
    }


def _ticker(market: Market, ms: int) -> Json:
    text = market.instrument
    day = market.candles.day
    percent = 100 * market.change
    values = dict(zip("ohlc", map(text.price, (day.open, day.high, day.low, day.close)), strict=True))
    # Capitals are prices here and sizes in bookTicker.
    values |= dict(zip("BbAa", market.bids.best + market.asks.best, strict=True))
    values |= {
        "p": text.price(day.close - day.open),
        "v": text.size(day.volume),
        "q": text.amount(day.turnover),
    }
    head = {"E": ms, "s": market.symbol}
    last_size = text.size(market.last.lots)
    if market.name == "coin-m":
        volumes = {
            "m": _coins(market, day.volume, day.close),
            "q": f"{day.volume * contract_value(market.symbol)}.0",
        }
        return {**head, **values, **volumes, "P": f"{percent:.4f}%", "C": str(ms), "L": last_size}
    head |= {"e": "24hTicker", "O": ms - DAY, "C": ms}
    if market.name == "spot":
        return {**head, **{key: number(value) for key, value in values.items()}, "P": f"{percent:.2f}%"}
    return {**head, **values, "P": f"{percent:.2f}", "L": last_size}


def _quote(market: Market, ms: int) -> Json:
    row: Json = {"e": "bookTicker", "E": ms, "s": market.symbol}
    row |= dict(zip("bBaA", market.bids.best + market.asks.best, strict=True))
    if market.name == "swap":
        # Rises with the book, on another counter than lastUpdateId.
        row |= {"u": market.sequence - 10**12, "T": market.changed_ms}
    elif market.name == "coin-m":
        traded_ms = market.recent[-1].ms if market.recent else market.changed_ms
        row |= {
            "u": str(market.trade_number),
            "T": traded_ms,
            "p": market.instrument.price(market.last.price),
        }
    return row


def _price(market: Market, topic: Topic, ms: int) -> Json:
    price = market.instrument.price(market.mid if topic.kind == "mark" else market.last.price)
    if market.name == "coin-m":
        return {"p": price, "e": topic.channel, "s": market.symbol, "E": ms}
    row: Json = {
        "e": f"{topic.channel}Update",
        "s": market.symbol,
        "p" if topic.kind == "mark" else "c": price,
    }
    return row if market.name == "spot" else row | {"E": ms}
