"""Wire frames with made-up values."""

MS = 1772452810000  # NOON


def bitget(channel, rows, action="update", symbol="BTCUSDT", market="SPOT", ts=MS):
    arg = {"instType": market, "channel": channel, "instId": symbol}
    return {"action": action, "arg": arg, "data": rows, "ts": ts}


def bitget_trade(trade_id, ts=None, price="100.5", size="2", side="buy"):
    return {
        "ts": str(ts or MS + trade_id),
        "price": price,
        "size": size,
        "side": side,
        "tradeId": str(trade_id),
    }


def bitget_trades(*ids, action="update", **options):
    """Ids oldest first; the wire has them newest first."""
    return bitget("trade", [bitget_trade(each) for each in reversed(ids)], action, **options)


def levels(side):
    return [[str(price), str(size)] for price, size in dict(side).items()]


def bitget_book(seq, pseq=0, bids=(), asks=(), channel="books", ts=None, **options):
    """A snapshot if `pseq` is 0."""
    row = {
        "asks": levels(asks),
        "bids": levels(bids),
        "ts": str(ts or MS + seq % 10**9),
        "seq": seq,
        "pseq": pseq,
    }
    return bitget(channel, [row], "update" if pseq else "snapshot", **options)


def bitget_ticker(last, ts=MS, **options):
    return bitget("ticker", [{"lastPr": str(last), "ts": str(ts)}], "snapshot", **options)


def bitget_candle(start, close, volume, action="update", **options):
    return bitget(
        "candle1m", [[str(start), "1", "9", "1", str(close), str(volume), "5", "5"]], action, **options
    )


def bingx(channel, data, symbol="BTC-USDT", **envelope):
    return {"code": 0, "dataType": f"{symbol}@{channel}", "data": data, **envelope}


def bingx_book(update_id, bids=(), asks=(), action="update"):
    data = {"action": action, "lastUpdateId": update_id, "time": MS + update_id}
    return bingx("incrDepth", data | {"bids": levels(bids), "asks": levels(asks)})


def bitopro_window(trades, pair="BTC_TWD"):
    """Trades are (second, price, amount), oldest first."""
    rows = [
        {"timestamp": MS // 1000 + second, "price": str(price), "amount": str(amount), "isBuyer": True}
        for second, price, amount in reversed(trades)
    ]
    return {"event": "TRADE", "timestamp": MS, "pair": pair, "data": rows}
