"""Binance's channels: their names and their frames, which differ a little in each market."""

import re
from collections.abc import Sequence

from recorder.venues.server import Json
from recorder.venues.simulator.candles import DAY, HOUR, Interval
from recorder.venues.simulator.market import Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic

_BARS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w", "1M")
_KINDS: dict[str, Kind] = {"trade": "trades", "aggTrade": "trades", "ticker": "ticker", "bookTicker": "quote"}
_FUTURES_KINDS: dict[str, Kind] = {"markPrice": "mark", "markPrice@1s": "mark", "forceOrder": "liquidations"}
_DEPTH = re.compile(r"depth(5|10|20)?(@100ms|@500ms|@0ms)?")


def parse_topic(market: str, symbol: str, channel: str, variant: str) -> Topic | None:
    is_spot = market == "spot"
    if kind := (_KINDS if is_spot else _KINDS | _FUTURES_KINDS).get(channel):
        return Topic(market, symbol, channel, kind, variant=variant)
    if (depth := _DEPTH.fullmatch(channel)) and not (is_spot and depth[2] in ("@500ms", "@0ms")):
        return Topic(
            market, symbol, channel, "depth" if depth[1] else "deltas", int(depth[1] or 0), variant=variant
        )
    if channel.removeprefix("kline_") in _BARS or (is_spot and channel == "kline_1s"):
        return Topic(market, symbol, channel, "candles", interval=Interval.of(channel[6:]), variant=variant)
    return None


def contract_value(symbol: str) -> int:
    """In USD, for COIN-M."""
    return 100 if symbol.startswith("BTC") else 10


def render(market: Market, topic: Topic, step: MarketStep) -> list[Push]:
    """Nothing is sent on subscribing."""
    marks = {} if market.name == "spot" else {"st": 1 if market.name == "usdt-futures" else 2}

    def push(data: Json, trades: Sequence[SimulatedTrade] = ()) -> Push:
        return Push({"stream": f"{topic.symbol.lower()}@{topic.channel}", "data": data | marks}, trades)

    head = {"E": step.ms, "s": market.symbol}
    match topic.kind:
        case "trades" if topic.channel == "aggTrade":
            return [push({"e": "aggTrade", **head, **aggregate(trade)}) for trade in step.trades]
        case "trades":
            fill = {"M": True} if market.name == "spot" else {"X": "MARKET"}
            return [
                push({"e": "trade", **head, "t": int(trade.trade_id or 0), **_fill(trade), **fill}, [trade])
                for trade in step.trades
            ]
        case "liquidations":
            return [
                push({"e": "forceOrder", "E": step.ms, "o": _forced(trade)}) for trade in step.liquidations
            ]
        case "depth" if market.name == "spot":
            return [push(snapshot(market, topic.depth, step.ms))]
        case "depth":
            bids, asks = market.book(topic.depth)
            return [push({"e": "depthUpdate", **head, **_ids(market, step), "b": bids, "a": asks})]
        case "deltas":
            bids = step.bids if market.name == "spot" else step.bids[::-1]
            return [push({"e": "depthUpdate", **head, **_ids(market, step), "b": bids, "a": step.asks})]
        case "quote":
            times = {} if market.name == "spot" else {"e": "bookTicker", "E": step.ms, "T": step.ms}
            return [push({"u": market.sequence, "s": market.symbol, **_quote(market), **times})]
        case "ticker":
            return [push({"e": "24hrTicker", **head, **_ticker(market, step.ms)})]
        case "candles":
            return [push({"e": "kline", **head, "k": _candle(market, topic, step.ms)})]
    price = market.instrument.price(market.mid)
    funding = step.ms // (8 * HOUR) * 8 * HOUR + 8 * HOUR
    prices = dict.fromkeys(("p", "ap", "P", "i"), price)
    return [push({"e": "markPriceUpdate", **head, **prices, "r": "0.00010000", "T": funding})]


def snapshot(market: Market, depth: int, ms: int) -> Json:
    bids, asks = market.book(depth)
    times = {} if market.name == "spot" else {"E": ms, "T": market.changed_ms}
    return {"lastUpdateId": market.sequence, **times, "bids": bids, "asks": asks}


def aggregate(trade: SimulatedTrade) -> Json:
    """Each trade is one of its own. The two counts overlap, as they may on the venue."""
    number = int(trade.trade_id or 0)
    return {"a": number - 1, "f": number, "l": number, **_fill(trade)}


def _fill(trade: SimulatedTrade) -> Json:
    return {"p": trade.price, "q": trade.size, "T": trade.ms, "m": trade.side == "sell"}


def _forced(trade: SimulatedTrade) -> Json:
    order = {
        "s": trade.symbol,
        "S": trade.side.upper(),
        "o": "LIMIT",
        "f": "IOC",
        "X": "FILLED",
        "T": trade.ms,
    }
    return order | dict.fromkeys(("p", "ap"), trade.price) | dict.fromkeys("qlz", trade.size)


def _ids(market: Market, step: MarketStep) -> Json:
    """Spot counts each symbol's changes, and futures those of all symbols together."""
    if market.name == "spot":
        return {"U": market.previous_sequence + 1, "u": market.sequence}
    return {"T": step.ms, "U": market.sequence - 1, "u": market.sequence, "pu": market.previous_sequence}


def _quote(market: Market) -> Json:
    return dict(zip("bBaA", market.bids.best + market.asks.best, strict=True))


def _volumes(market: Market, lots: int, turnover: int, ticks: int) -> tuple[str, str]:
    text = market.instrument
    if market.name != "coin-futures":
        return text.size(lots), text.amount(turnover)
    return text.size(lots), f"{lots * contract_value(market.symbol) / float(text.price(ticks)):.8f}"


def _ticker(market: Market, ms: int) -> Json:
    text = market.instrument
    day = market.candles.day
    row: Json = dict(zip("ohlc", map(text.price, (day.open, day.high, day.low, day.close)), strict=True))
    row |= dict(zip("vq", _volumes(market, day.volume, day.turnover, day.close), strict=True))
    row |= {"p": text.price(day.close - day.open), "P": f"{100 * market.change:.3f}"}
    row |= {
        "w": text.price(day.turnover // day.volume),
        "Q": text.size(market.last.lots),
        "O": ms - DAY,
        "C": ms,
    }
    row |= {"F": market.trade_number - day.count + 1, "L": market.trade_number, "n": day.count}
    return row | {"x": row["o"], **_quote(market)} if market.name == "spot" else row


def _candle(market: Market, topic: Topic, ms: int) -> Json:
    text = market.instrument
    bar = market.candles.forming(topic.interval, ms)
    row: Json = dict(zip("ohlc", map(text.price, (bar.open, bar.high, bar.low, bar.close)), strict=True))
    row |= dict(zip("vq", _volumes(market, bar.volume, bar.turnover, bar.close), strict=True))
    row |= dict(zip("VQ", _volumes(market, bar.volume // 2, bar.turnover // 2, bar.close), strict=True))
    row |= {
        "t": bar.start,
        "T": bar.end - 1,
        "s": market.symbol,
        "i": topic.channel[6:],
        "x": False,
        "B": "0",
    }
    return row | {"f": market.trade_number - bar.count + 1, "L": market.trade_number, "n": bar.count}
