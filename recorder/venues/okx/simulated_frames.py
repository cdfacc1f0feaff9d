"""OKX's public channels: their names and their frames."""

import zlib
from collections.abc import Sequence
from decimal import Decimal
from itertools import groupby

from recorder.base.streams import Stream
from recorder.venues.server import Json
from recorder.venues.simulator.candles import HOUR, Interval
from recorder.venues.simulator.market import DEPTH, Level, Market, MarketStep, SimulatedTrade
from recorder.venues.simulator.topic import EVERY_SYMBOL, Kind, Push, Topic

# What one contract is: coins for the linear swaps, USD for the inverse futures.
CONTRACT_VALUES = {"swap": Decimal("0.01"), "futures": Decimal(100)}

_LONG = ("6H", "12H", "1D", "2D", "3D", "1W", "1M")
_INTERVALS = {
    f"candle{name}{zone}": Interval.of(
        name if name == "1M" else name.lower(), 8 if name in _LONG and not zone else 0
    )
    for name in ("1m", "3m", "5m", "15m", "30m", "1H", "2H", "4H", *_LONG)
    for zone in (("", "utc") if name in _LONG else ("",))
}
_CHANNELS: dict[str, tuple[Kind, int]] = {
    "trades": ("trades", 0),
    "trades-all": ("trades", 0),
    "books": ("deltas", DEPTH),
    "books5": ("depth", 5),
    "bbo-tbt": ("depth", 1),
    "tickers": ("ticker", 0),
}


def parse_topic(stream: Stream) -> Topic | None:
    market, symbol, channel = stream
    marks = ("index-tickers",) if market == "spot" else ("mark-price", "funding-rate", "open-interest")
    if channel == "liquidation-orders":
        is_valid = symbol == "ALL" and market in CONTRACT_VALUES
        return Topic(market, EVERY_SYMBOL, channel, "liquidations") if is_valid else None
    if channel in _INTERVALS:
        return Topic(*stream, "candles", interval=_INTERVALS[channel])
    if channel in marks:
        return Topic(*stream, "mark")
    return Topic(*stream, *_CHANNELS[channel]) if channel in _CHANNELS else None


def render(market: Market, topic: Topic, step: MarketStep | None, ms: int, checksums: bool) -> list[Push]:
    arg = {"channel": topic.channel, "instId": market.symbol}
    if topic.kind == "trades":
        return _trades(market, arg, step.trades if step else [])
    if topic.kind == "liquidations":
        arg = {"channel": topic.channel, "instType": market.name.upper()}
        return [Push({"arg": arg, "data": [_liquidated(market, step.liquidations)]})] if step else []
    if topic.kind == "deltas":
        action = "update" if step else "snapshot"
        return [Push({"arg": arg, "action": action, "data": [_increment(market, step, checksums)]})]
    row: Json | list[str]
    if topic.kind == "depth":
        row = _sides(*market.book(topic.depth)) | {"ts": str(market.changed_ms), "seqId": market.sequence}
    elif topic.kind == "candles":
        bar = market.candles.forming(topic.interval, ms)
        text = market.instrument
        size = text.size(bar.volume)
        amount = text.amount(bar.turnover)
        volumes = (amount, amount) if market.name == "spot" else _worth(market, size)
        row = [
            str(bar.start),
            *map(text.price, (bar.open, bar.high, bar.low, bar.close)),
            size,
            *volumes,
            "0",
        ]
    else:
        names = {"instType": market.name.upper(), "instId": market.symbol}
        row = names | _ticker(market, topic.channel, ms) | {"ts": str(ms)}
    return [Push({"arg": arg, "data": [row]})]


def fill(trade: SimulatedTrade) -> Json:
    return {
        "instId": trade.symbol,
        "tradeId": trade.trade_id,
        "px": trade.price,
        "sz": trade.size,
        "side": trade.side,
        "ts": str(trade.ms),
        "source": "0",
    }


def _trades(market: Market, arg: Json, trades: Sequence[SimulatedTrade]) -> list[Push]:
    if arg["channel"] == "trades-all":
        return [Push({"arg": arg, "data": [fill(trade)]}, [trade]) for trade in trades]
    pushes = []
    for _, run in groupby(trades, lambda trade: trade.price):
        fills = list(run)
        size = f"{sum((Decimal(fill.size) for fill in fills), Decimal()).normalize():f}"
        row = fill(fills[-1]) | {"sz": size, "count": str(len(fills)), "seqId": market.sequence}
        pushes.append(Push({"arg": arg, "data": [row]}, fills))
    return pushes


def _liquidated(market: Market, trades: Sequence[SimulatedTrade]) -> Json:
    family = market.symbol.rpartition("-")[0]
    details = [
        {
            "bkLoss": "0",
            "bkPx": trade.price,
            "ccy": "",
            "posSide": "long" if trade.side == "sell" else "short",
            "side": trade.side,
            "sz": trade.size,
            "ts": str(trade.ms),
        }
        for trade in trades
    ]
    names = {"instFamily": family, "instId": market.symbol, "instType": market.name.upper(), "uly": family}
    return {"details": details} | names


def _sides(bids: Sequence[Level], asks: Sequence[Level]) -> Json:
    return {
        name: [(price, size, "0", "0" if size == "0" else size[-1]) for price, size in side]
        for name, side in (("asks", asks), ("bids", bids))
    }


def _increment(market: Market, step: MarketStep | None, checksums: bool) -> Json:
    crc = 0
    if checksums:
        ranks = zip(*market.book(25), strict=True)
        crc = zlib.crc32(":".join(":".join(bid + ask) for bid, ask in ranks).encode())
    return _sides(*((step.bids, step.asks) if step else market.book())) | {
        "ts": str(step.ms if step else market.changed_ms),
        "checksum": crc - (crc >> 31 << 32),
        "seqId": market.sequence,
        "prevSeqId": market.previous_sequence if step else -1,
    }


def _worth(market: Market, contracts: str) -> tuple[str, str]:
    """In the base coin and in the quote."""
    value = Decimal(contracts) * CONTRACT_VALUES[market.name]
    price = Decimal(market.instrument.price(market.mid))
    base, quote = (value, value * price) if market.name == "swap" else (value / price, value)
    return f"{base:.8f}", f"{quote:.8f}"


def _ticker(market: Market, channel: str, ms: int) -> Json:
    text = market.instrument
    day = market.candles.day
    if channel == "mark-price":
        return {"markPx": text.price(market.mid)}
    if channel == "open-interest":
        held = text.size(day.volume // 2)
        return dict(zip(("oi", "oiCcy", "oiUsd"), (held, *_worth(market, held)), strict=True))
    if channel == "funding-rate":
        due = ms - ms % (8 * HOUR) + 8 * HOUR
        times = {"fundingTime": str(due), "nextFundingTime": str(due + 8 * HOUR)}
        return times | {"fundingRate": "0.0001", "nextFundingRate": "", "method": "current_period"}
    prices = {"open24h": day.open, "high24h": day.high, "low24h": day.low, "sodUtc0": day.open}
    row = {key: text.price(price) for key, price in prices.items()}
    if channel == "index-tickers":
        return row | {"idxPx": text.price(market.mid + market.mid // 5000)}
    volume = text.size(day.volume)
    return row | {
        "last": text.price(day.close),
        "lastSz": text.size(market.last.lots),
        **dict(zip(("bidPx", "bidSz", "askPx", "askSz"), market.bids.best + market.asks.best, strict=True)),
        "vol24h": volume,
        "volCcy24h": text.amount(day.turnover) if market.name == "spot" else _worth(market, volume)[0],
    }
