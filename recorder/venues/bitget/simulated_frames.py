"""Bitget's public channels: their names and their frames."""

import zlib
from itertools import chain

from recorder.venues.server import Json
from recorder.venues.simulator.candles import HOUR, Bar, Interval
from recorder.venues.simulator.market import DEPTH, Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.topic import Kind, Push, Topic

SNAPSHOT_TRADES = 50
SNAPSHOT_BARS = 100


def _interval(name: str, utc_offset: int = 0) -> Interval:
    return Interval.of(name if name.endswith("M") else name.lower(), utc_offset)


_SHORT = ("1m", "3m", "5m", "15m", "30m", "1H", "4H")
_LONG = ("6H", "12H", "1D", "3D", "1W", "1M")
_V2_INTERVALS = (
    {name: _interval(name) for name in (*_SHORT, "2H", "8H")}
    | {name: _interval(name, 8) for name in _LONG}
    | {f"{name}utc": _interval(name) for name in _LONG}
)
_V3_INTERVALS = {name: _V2_INTERVALS[name] for name in (*_SHORT, *_LONG[:3])}
_SHARED: dict[str, tuple[Kind, int]] = {
    "ticker": ("ticker", 0),
    "books": ("deltas", DEPTH),
    "books1": ("depth", 1),
    "books5": ("depth", 5),
}
_CHANNELS: dict[str, dict[str, tuple[Kind, int]]] = {
    "v2": {**_SHARED, "trade": ("trades", 0), "books15": ("depth", 15), "auction": ("silent", 0)},
    "v3": {**_SHARED, "publicTrade": ("trades", 0), "books50": ("deltas", 50)},
}


def parse_topic(api: str, market: str, symbol: str, channel: str) -> Topic | None:
    name, _, interval = channel.partition(":")
    if channel in _CHANNELS[api]:
        return Topic(market, symbol, channel, *_CHANNELS[api][channel], variant=api)
    if api == "v2" and channel.startswith("candle") and (bars := _V2_INTERVALS.get(channel[6:])):
        return Topic(market, symbol, channel, "candles", interval=bars, variant=api)
    if api == "v3" and name == "kline" and (bars := _V3_INTERVALS.get(interval)):
        return Topic(market, symbol, channel, "candles", interval=bars, variant=api)
    return None


def v3_symbol(symbol: str, market: str) -> str:
    return f"{symbol}_CM" if market == "coin-futures" else symbol


def render(
    market: Market, topic: Topic, step: MarketStep | None, ms: int, history: bool, checksums: bool
) -> list[Push]:
    v3 = topic.variant == "v3"
    is_update = step is not None and topic.kind in ("trades", "candles", "deltas")
    if step is None and not history and topic.kind in ("trades", "candles"):
        return []
    trades: list[SimulatedTrade] = []
    rows: list[Json] | list[Json | list[str]]
    if topic.kind == "trades":
        trades = step.trades if step else market.latest(SNAPSHOT_TRADES)
        rows = [_trade(trade, v3) for trade in reversed(trades)]
    elif topic.kind == "candles":
        candles = market.candles
        bars = (
            [candles.forming(topic.interval, ms)]
            if step
            else candles.between(topic.interval, 0, ms, SNAPSHOT_BARS)
        )
        rows = [_candle(market, bar, v3) for bar in bars]
    elif topic.kind == "ticker":
        rows = [_v3_ticker(market, ms) if v3 else _v2_ticker(market, ms)]
    else:
        rows = [_book(market, topic, step if is_update else None, checksums)]
    message = {"action": "update" if is_update else "snapshot", "arg": _arg(topic), "data": rows, "ts": ms}
    return [Push(message, trades)]


def _arg(topic: Topic) -> Json:
    if topic.variant == "v2":
        return {"instType": topic.market.upper(), "channel": topic.channel, "instId": topic.symbol}
    channel, _, interval = topic.channel.partition(":")
    arg = {"instType": topic.market, "topic": channel, "symbol": v3_symbol(topic.symbol, topic.market)}
    return arg | {"interval": interval} if interval else arg


def _trade(trade: SimulatedTrade, v3: bool) -> Json:
    ms = str(trade.ms)
    price = trade.price
    size = trade.size
    side = trade.side
    if v3:
        socket = str(int(trade.trade_id or 0) + 1)
        return {"i": trade.trade_id, "p": price, "v": size, "S": side, "T": ms, "L": socket, "isRPI": "no"}
    return {"ts": ms, "price": price, "size": size, "side": side, "tradeId": trade.trade_id}


def _candle(market: Market, bar: Bar, v3: bool) -> Json | list[str]:
    text = market.instrument
    prices = map(text.price, (bar.open, bar.high, bar.low, bar.close))
    row = [str(bar.start), *prices, text.size(bar.volume), text.amount(bar.turnover)]
    if v3:
        return dict(zip(("start", "open", "high", "low", "close", "volume", "turnover"), row, strict=True))
    return [*row, row[-1]]


def _book(market: Market, topic: Topic, update: MarketStep | None, checksums: bool) -> Json:
    bids, asks = (update.bids, update.asks) if update else market.book(topic.depth)
    row: Json = {"a": asks, "b": bids} if topic.variant == "v3" else {"asks": asks, "bids": bids}
    if checksums:
        row["checksum"] = _checksum(market) if update else 0
    row |= {"ts": str(market.changed_ms), "seq": market.sequence}
    row["pseq"] = market.previous_sequence if update else 0
    if topic.variant == "v3" and topic.channel == "books":
        row["maxdepth"] = "1000"
    return row


def _checksum(market: Market) -> int:
    ranks = (bid + ask for bid, ask in zip(*market.book(25), strict=True))
    crc = zlib.crc32(":".join(chain.from_iterable(ranks)).encode())
    return crc - (1 << 32) if crc >> 31 else crc


def _v2_ticker(market: Market, ms: int) -> Json:
    text = market.instrument
    day = market.candles.day
    change = f"{market.change:.5f}"
    (bid, bid_size) = market.bids.best
    (ask, ask_size) = market.asks.best
    row = {
        "instId": market.symbol,
        "lastPr": text.price(day.close),
        "open24h": text.price(day.open),
        "high24h": text.price(day.high),
        "low24h": text.price(day.low),
        "change24h": change,
        "bidPr": bid,
        "askPr": ask,
        "bidSz": bid_size,
        "askSz": ask_size,
        "baseVolume": text.size(day.volume),
        "quoteVolume": text.amount(day.turnover),
        "openUtc": text.price(day.open),
        "ts": str(ms),
    }
    if market.name == "spot":
        return row | {"changeUtc24h": change}
    contract = {"holdingAmount": text.size(day.volume // 2), "symbolType": "1", "symbol": market.symbol}
    return row | _funding(market, ms) | contract


def _v3_ticker(market: Market, ms: int) -> Json:
    text = market.instrument
    day = market.candles.day
    (bid, bid_size) = market.bids.best
    (ask, ask_size) = market.asks.best
    row = {
        "highPrice24h": text.price(day.high),
        "lowPrice24h": text.price(day.low),
        "openPrice24h": text.price(day.open),
        "lastPrice": text.price(day.close),
        "turnover24h": text.amount(day.turnover),
        "volume24h": text.size(day.volume),
        "bid1Price": bid,
        "ask1Price": ask,
        "bid1Size": bid_size,
        "ask1Size": ask_size,
        "price24hPcnt": f"{market.change:.5f}",
    }
    if market.name == "spot":
        return row
    delivery = dict.fromkeys(("deliveryTime", "deliveryStartTime", "deliveryStatus"), "")
    return row | _funding(market, ms) | {"openInterest": text.size(day.volume // 2)} | delivery


def _funding(market: Market, ms: int) -> dict[str, str]:
    return {
        "fundingRate": "0.0001",
        "nextFundingTime": str(ms - ms % (8 * HOUR) + 8 * HOUR),
        "markPrice": market.instrument.price(market.mid),
        "indexPrice": market.instrument.price(market.mid + market.mid // 5000),
    }
