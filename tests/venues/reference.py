"""The slow reference decoder: `json.loads` and a row at a time, from the venues' documents.

It gives the columns that all exchanges share, as tuples in the order of FIELDS.
"""

import json
from decimal import Context, Decimal

FIELDS = {
    "trades": ["symbol", "ts_event", "trade_id", "price", "size", "side"],
    "books": ["symbol", "is_snapshot", "side", "price", "size"],
    "tickers": ["symbol", "last", "bid", "ask", "high_24h", "volume_24h", "change_24h", "mark_price"],
    "candles": ["symbol", "ts_open", "open", "high", "low", "close", "volume"],
}
MS, S = 10**6, 10**9
_WIDE = Context(prec=38)


def decode(exchange, market, payload, number=float):
    """(table, rows), or None for a frame that has none in these tables."""
    if not payload.startswith(b"{"):
        return None
    frame = json.loads(payload, parse_float=str)
    found = _READERS[exchange](frame, market)
    if found is None:
        return None
    table, symbol, rows = found
    first = {"trades": 2, "books": 2, "tickers": 0, "candles": 1}[table]
    last = 4 if table == "trades" else 9

    def convert(value):
        return (
            None
            if value in (None, "")
            else number(
                Decimal(value).quantize(Decimal("1e-19"), context=_WIDE) if number is Decimal else value
            )
        )

    return table, [
        (symbol, *(convert(v) if first <= at < last else v for at, v in enumerate(row))) for row in rows
    ]


def _get(row, keys):
    return next((row[key] for key in keys.split() if row.get(key) not in (None, "")), None)


def _listed(data):
    return data if isinstance(data, list) else [data]


def _percent(text):
    return None if text is None else Decimal(str(text).rstrip("%")) / 100


def _oldest_first(rows, by_id=False):
    if by_id and all(row[1] for row in rows):
        return sorted(rows, key=lambda row: (row[0], int(row[1])))
    return sorted(rows if rows and rows[0][0] < rows[-1][0] else rows[::-1], key=lambda row: row[0])


def _levels(is_snapshot, bids, asks):
    rows = []
    for side, levels in (("bid", bids), ("ask", asks)):
        levels = list(levels.items() if isinstance(levels, dict) else levels or [])
        if is_snapshot:
            levels.sort(key=lambda level: float(level[0]), reverse=side == "bid")
        rows += [(is_snapshot, side, level[0], level[1]) for level in levels]
    return rows or [(True, None, None, None)] * is_snapshot


def _bitget(frame, market):
    if "data" not in frame:
        return None
    arg, data = frame["arg"], frame["data"]
    channel, symbol = _get(arg, "channel topic"), _get(arg, "instId symbol")
    if channel in ("trade", "publicTrade"):
        keys = ("ts T", "tradeId i", "price p", "size v", "side S")
        rows = [[r[0], None, *r[1:]] if isinstance(r, list) else [_get(r, k) for k in keys] for r in data]
        return "trades", symbol, _oldest_first([(int(row[0]) * MS, *row[1:]) for row in rows])
    if channel.startswith("books"):
        return (
            "books",
            symbol,
            _levels(frame["action"] == "snapshot", _get(data[0], "bids b"), _get(data[0], "asks a")),
        )
    if channel == "ticker":
        keys = (
            *("lastPr lastPrice last", "bidPr bid1Price bestBid", "askPr ask1Price bestAsk"),
            *(
                "high24h highPrice24h",
                "baseVolume volume24h",
                "change24h price24hPcnt priceChangePercent",
                "markPrice",
            ),
        )
        return "tickers", symbol, [[_get(row, key) for key in keys] for row in data]
    if channel.startswith("candle"):
        return "candles", symbol, [(int(row[0]) * MS, *row[1:6]) for row in data]
    if channel == "kline":
        keys = ("open", "high", "low", "close", "volume")
        return "candles", symbol, [(int(row["start"]) * MS, *map(row.get, keys)) for row in data]
    return None


def _bingx(frame, market):
    if not frame.get("data"):
        return None
    (symbol, _, channel), data = frame["dataType"].partition("@"), frame["data"]
    if channel == "trade":
        rows = [(r["T"] * MS, r.get("t"), r["p"], r["q"], "sell" if r["m"] else "buy") for r in _listed(data)]
        return "trades", symbol, _oldest_first(rows, by_id=True)
    if "epth" in channel:
        sides = data.get("bids"), data.get("asks")
        if market == "coin-m":
            sides = [[(level["p"], level["v"]) for level in side] for side in sides]
        return "books", symbol, _levels(data.get("action", "all") == "all", *sides)
    if channel.startswith("kline"):
        bars = [bar.get("K", bar) for bar in _listed(data)]
        keys = "ohlca" if market == "coin-m" else "ohlcv"
        return "candles", symbol, [(_get(bar, "t T") * MS, *map(bar.get, keys)) for bar in bars]
    row = [None] * 7
    if channel == "ticker":
        row[:6] = *map(data.get, "cBAhm" if market == "coin-m" else "cBAhv"), _percent(data.get("P"))
    elif channel == "markPrice":
        row[6] = data["p"]
    else:
        row[:3] = _get(data, "c p"), data.get("b"), data.get("a")
    return "tickers", symbol, [row]


def _bitopro(frame, market):
    if frame["event"] == "TRADE":
        rows = [
            (r["timestamp"] * S, None, r["price"], r["amount"], "buy" if r["isBuyer"] else "sell")
            for r in frame["data"]
        ]
        return "trades", frame["pair"], _oldest_first(rows)
    if frame["event"] == "ORDER_BOOK":
        sides = (
            [(level["price"], level["amount"]) for level in frame[side] or []] for side in ("bids", "asks")
        )
        return "books", frame["pair"], _levels(True, *sides)
    change = _percent(frame["priceChange24hr"])
    return (
        "tickers",
        frame["pair"],
        [(frame["lastPrice"], None, None, frame["high24hr"], frame["volume24hr"], change, None)],
    )


def _bge(frame, market):
    kind, data, symbol = frame.get("type", "").lower(), frame.get("data"), frame.get("product")
    if not data or kind == "percent10":
        return None
    if kind == "fills":
        rows = [(row["ts"] * MS, str(row["id"]), row["price"], row["vol"], row["direction"]) for row in data]
        return "trades", symbol, _oldest_first(rows, by_id=True)
    if kind == "orderbook":
        return "books", symbol, _levels(True, data["bids"], data["asks"])
    if kind == "candles":
        return (
            "candles",
            symbol,
            [(r["id"] * S, r["open"], r["high"], r["low"], r["close"], r["vol"]) for r in _listed(data)],
        )
    rows = [
        (r["close"], None, None, r["high"], r["vol"], _get(r, "change_percent changePercent"), None)
        for r in _listed(data)
    ]
    return "tickers", symbol, rows


def _binance(frame, market):
    if "@" not in frame.get("stream", ""):
        return None
    (symbol, channel, *_), data = frame["stream"].split("@"), frame["data"]
    symbol, volume = symbol.upper(), "q" if market == "coin-futures" else "v"
    if channel in ("trade", "aggTrade"):
        number, side = str(data["t" if channel == "trade" else "a"]), "sell" if data["m"] else "buy"
        return "trades", symbol, [(data["T"] * MS, number, data["p"], data["q"], side)]
    if channel.startswith("depth"):
        is_snapshot = channel != "depth" or "lastUpdateId" in data
        return "books", symbol, _levels(is_snapshot, _get(data, "b bids"), _get(data, "a asks"))
    if channel.startswith("kline"):
        return "candles", symbol, [(data["k"]["t"] * MS, *map(data["k"].get, "ohlc" + volume))]
    keys = {
        "ticker": f"cbah{volume}",
        "bookTicker": "-ba--",
        "markPrice": "-----",
        "openInterest": "-----",
    }.get(channel)
    last = _percent(data["P"]) if channel == "ticker" else None, data["p"] if channel == "markPrice" else None
    return keys and ("tickers", symbol, [(*map(data.get, keys), *last)])


def _okx(frame, market):
    if "data" not in frame or "instId" not in frame["arg"]:
        return None
    channel, symbol, data = frame["arg"]["channel"], frame["arg"]["instId"], frame["data"]
    is_spot = symbol.count("-") == 1
    if channel.startswith("trades"):
        rows = [(int(r["ts"]) * MS, r["tradeId"], r["px"], r["sz"], r["side"]) for r in data]
        return "trades", symbol, _oldest_first(rows, by_id=True)
    if "bids" in data[0]:
        return "books", symbol, _levels(frame.get("action") != "update", data[0]["bids"], data[0]["asks"])
    if channel.startswith("candle"):
        return "candles", symbol, [(int(r[0]) * MS, *r[1:5], r[5 if is_spot else 6]) for r in data]
    keys = ("last", "bidPx", "askPx", "high24h", "vol24h" if is_spot else "volCcy24h", "", "markPx")
    return "tickers", symbol, [list(map(row.get, keys)) for row in data]


def _bybit(frame, market):
    """A ticker delta is given as sent, without the values that the roll carries into it."""
    name, *variant, symbol = frame.get("topic", ".").split(".")
    data, volume = frame.get("data"), "turnover" if symbol.endswith("USD") else "volume"
    if name == "publicTrade":
        return "trades", symbol, [(r["T"] * MS, r["i"], r["p"], r["v"], r["S"].lower()) for r in data]
    if name == "orderbook":
        sides = data["b"], data["a"]
        if variant == ["rpi"]:
            sides = [[(price, str(Decimal(size) + Decimal(rpi))) for price, size, rpi in s] for s in sides]
        return "books", symbol, _levels(frame["type"] == "snapshot" or data["u"] == 1, *sides)
    if name == "kline":
        keys = ("open", "high", "low", "close", volume)
        return "candles", symbol, [(row["start"] * MS, *map(row.get, keys)) for row in data]
    keys = (
        "lastPrice",
        "bid1Price",
        "ask1Price",
        "highPrice24h",
        f"{volume}24h",
        "price24hPcnt",
        "markPrice",
    )
    return ("tickers", symbol, [list(map(data.get, keys))]) if name == "tickers" else None


_READERS = {read.__name__[1:]: read for read in (_bitget, _bingx, _bitopro, _bge, _binance, _okx, _bybit)}
