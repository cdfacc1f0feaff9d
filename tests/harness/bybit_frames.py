"""Bybit frames of our own writing. `ms` counts from the start of a `Script`."""

from tests.harness.journals import NOON

MS = NOON // 10**6


def frame(channel, data, kind="snapshot", symbol="BTCUSDT", ms=0):
    return {"topic": f"{channel}.{symbol}", "type": kind, "ts": MS + ms, "data": data}


def ticker(kind="delta", symbol="BTCUSDT", ms=0, **values):
    return frame("tickers", {"symbol": symbol} | {k: str(v) for k, v in values.items()}, kind, symbol, ms)


def book(number, bids=(), asks=(), kind="delta", ms=0):
    b, a = ([[str(price), str(size)] for price, size in dict(side).items()] for side in (bids, asks))
    return frame("orderbook.50", {"s": "BTCUSDT", "b": b, "a": a, "u": number, "seq": 9}, kind, ms=ms)


def liquidation(position_side, size):
    return frame(
        "allLiquidation", [{"T": MS, "s": "BTCUSDT", "S": position_side, "v": str(size), "p": "100"}]
    )
