"""OKX frames of our own writing. `ms` counts from the start of a `Script`."""

from tests.harness.journals import NOON

MS = NOON // 10**6


def frame(channel, row, symbol="BTC-USDT-SWAP", **more):
    return {"arg": {"channel": channel, "instId": symbol}, **more, "data": [row]}


def trade(number, size="1", channel="trades-all", ms=0, **more):
    row = {"tradeId": str(number), "px": "100", "sz": size, "side": "buy", "ts": str(MS + ms)}
    return frame(channel, row | more)


def book(sequence, previous=-1, bids=(), asks=(), ms=0, channel="books", **more):
    sides = {
        name: [[str(price), str(size), "0", "2"] for price, size in dict(side).items()]
        for name, side in (("bids", bids), ("asks", asks))
    }
    row = sides | {"ts": str(MS + ms), "checksum": 0, "seqId": sequence, "prevSeqId": previous} | more
    return frame(channel, row, action="snapshot" if previous == -1 else "update")


def liquidations(*orders):
    """Each is a symbol, a side and a size."""
    rows = [
        {"instId": symbol, "details": [{"bkPx": "100", "side": side, "sz": str(size), "ts": str(MS)}]}
        for symbol, side, size in orders
    ]
    return {"arg": {"channel": "liquidation-orders", "instType": "SWAP"}, "data": rows}
