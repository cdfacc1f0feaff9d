"""Binance's history files, and its frames as other tools store them."""

import re
from collections.abc import Collection
from urllib.parse import parse_qs, urlsplit

import msgspec

from recorder.base.streams import Stream
from recorder.venues.binance.protocol import INVERSE, LINEAR, SPOT, VENUE, stream_of
from recorder.venues.history_csv import IS_BUYER_MAKER
from recorder.venues.import_rules import DailyFile, HistoryFile, ImportRules, SnapshotRequest
from recorder.venues.intervals import interval_length
from recorder.venues.protocol import Endpoint

_STREAM = re.compile(rb'\{"stream": ?"([^"@]+)@([A-Za-z]+)')
_BOOK = re.compile(rb'"stream": ?"([^"@]+@depth(?:@\d+ms)?)"')
_INVERSE_SYMBOL = re.compile(r"(?i)usd_(perp|\d{6})$")
_BARE_SNAPSHOT = re.compile(rb'\{\s*"lastUpdateId"')
_TARDIS_SNAPSHOT = re.compile(rb'\{"stream": ?"(([^"@]+)@depthSnapshot)"')
_SYMBOL = re.compile(rb'"symbol": ?"([^"]+)"')
_FUTURES_CHANNELS = (b"markPrice", b"forceOrder")
# For each channel, a key that only spot sends, or one that only futures send.
_SPOT_KEYS = {b"trade": b'"M":', b"aggTrade": b'"M":'}
_FUTURES_KEYS = {b"trade": b'"X":', b"depth": b'"pu":', b"bookTicker": b'"E":'}

_FUTURES = (LINEAR, INVERSE)
_FOLDERS = {SPOT: "spot", LINEAR: "futures/um", INVERSE: "futures/cm"}
_FILE_NAME = re.compile(r"(\w+)-(?:trades|aggTrades|(\d+(?:[smhdw]|mo)))-20\d\d-\d\d")
_OTHER_CANDLES = re.compile(r"(?i)(mark|index|premium)\w*Klines")
_TRADES = ("trade_id", "price", "size", "", "ts_event", IS_BUYER_MAKER)
_AGGREGATES = ("trade_id", "price", "size", "first_trade_id", "last_trade_id", "ts_event", IS_BUYER_MAKER)
_BAR = ("ts_open", "open", "high", "low", "close")
_CANDLES = (*_BAR, "volume", "ts_close", "quote_volume", "trade_count", "buy_volume", "buy_quote_volume", "")
_INVERSE_CANDLES = (
    *_BAR,
    "contracts",
    "ts_close",
    "volume",
    "trade_count",
    "buy_contracts",
    "buy_volume",
    "",
)
# By the number of columns, and of flags at their end. Spot's last flag is "was the best price".
_TRADE_FILES = {
    (7, 2): HistoryFile("trade", "trades", (*_TRADES, ""), (SPOT,), None),
    (8, 2): HistoryFile("aggTrade", "trades", (*_AGGREGATES, ""), (SPOT,), None),
    (6, 1): HistoryFile("trade", "trades", _TRADES, _FUTURES, None),
    (7, 1): HistoryFile("aggTrade", "trades", _AGGREGATES, _FUTURES, None),
}


class BinanceImportRules(ImportRules):
    has_history_files = True
    files_url = "https://data.binance.vision"

    def market_of(self, frame: bytes) -> str | None:
        stream = _STREAM.match(frame)
        if stream is None or b'"generated"' in frame[:200]:
            return None
        symbol, channel = stream.groups()
        if _INVERSE_SYMBOL.search(symbol.decode(errors="replace")):
            return INVERSE
        if channel in _FUTURES_CHANNELS:
            return LINEAR
        if channel in _FUTURES_KEYS and _FUTURES_KEYS[channel] in frame:
            return LINEAR
        if channel in _SPOT_KEYS:
            return SPOT if _SPOT_KEYS[channel] in frame else None
        return SPOT if channel in _FUTURES_KEYS else None

    def snapshot_request(self, url: str) -> SnapshotRequest | None:
        parts = urlsplit(url)
        query = parse_qs(parts.query)
        if not parts.path.endswith("/depth") or "symbol" not in query:
            return None
        limit = query.get("limit", [""])[0]
        return SnapshotRequest(query["symbol"][0], int(limit) if limit.isdecimal() else None)

    def snapshot_frame(self, stream: Stream, reply: bytes, limit: int | None) -> bytes:
        name = msgspec.json.encode(_name_of(stream))
        limit_field = b"" if limit is None else b'"limit":%d,' % limit
        return b'{"stream":%s,"generated":true,%s"data":%s}' % (name, limit_field, reply)

    def has_loose_snapshots(self, frames: bytes) -> bool:
        return b'"lastUpdateId"' in frames

    def books_in(self, frames: bytes, market: str) -> set[Stream]:
        return {stream_of(market, name.decode(errors="replace")) for name in set(_BOOK.findall(frames))}

    def attach_snapshot(self, payload: bytes, books: Collection[Stream], limit: int | None) -> list[bytes]:
        if named := _TARDIS_SNAPSHOT.match(payload):
            name = named[1].decode(errors="replace")
            own = sorted(book for book in books if book.symbol == name.partition("@")[0].upper())
            if not own or own == [stream_of(own[0].market, name)]:  # the pace that its name is read as
                return [payload]
            return [payload.replace(named[1], _name_of(book).encode(), 1) for book in own]
        if not _BARE_SNAPSHOT.match(payload):
            return [payload]
        named = _SYMBOL.search(payload)
        own = sorted(book for book in books if named is None or book.symbol.encode() == named[1])
        if len({book.symbol for book in own}) > 1:
            raise ValueError("the snapshot names no symbol, and the file holds several books")
        return [self.snapshot_frame(book, payload, limit) for book in own] or [payload]

    def identities(self, frames: list[bytes]) -> list[bytes]:
        """What is put around a snapshot depends on the market given, and on the release."""
        if b'"generated"' not in b"".join(frames):
            return frames
        return [
            frame.partition(b'"data":')[2] if b'"generated"' in frame[:200] else frame for frame in frames
        ]

    def history_file(self, name: str, header: list[str] | None, row: list[str]) -> HistoryFile | None:
        names = _FILE_NAME.findall(name)
        symbol, interval = names[-1] if names else (None, "")
        flags = sum(value.lower() in ("true", "false") for value in row[-2:])
        if found := _TRADE_FILES.get((len(row), flags)):
            return found._replace(symbol=symbol)
        if len(row) != len(_CANDLES) or flags or _OTHER_CANDLES.search(name):
            return None
        interval = interval.replace("mo", "M") or _interval_of(row[0], row[6])
        if not interval:
            return None
        markets = (SPOT,) if len(row[0]) == 16 else _FUTURES if header else (SPOT, *_FUTURES)
        return HistoryFile(f"kline_{interval}", "candles", _CANDLES, markets, symbol, interval)

    def columns_in(self, file: HistoryFile, market: str) -> tuple[str, ...]:
        return _INVERSE_CANDLES if market == INVERSE and file.table == "candles" else file.columns

    def markets_of_symbol(self, symbol: str) -> Collection[str]:
        if _INVERSE_SYMBOL.search(symbol):
            return (INVERSE,)
        return (LINEAR,) if "_" in symbol else (SPOT, LINEAR)

    def market_in_path(self, words: Collection[str]) -> str | None:
        named = {
            market for market, folder in _FOLDERS.items() if {market, folder.rpartition("/")[2]} & set(words)
        }
        return named.pop() if len(named) == 1 else None

    def file_channels(self, market: str) -> dict[str, str]:
        return {"trades": "trade", "aggTrade": "aggTrade"} | VENUE.candle_words(Endpoint(market))

    def daily_file(self, stream: Stream, day: str) -> DailyFile | None:
        symbol = stream.symbol
        if stream.channel.startswith("kline_"):
            interval = stream.channel.removeprefix("kline_").replace("M", "mo")
            path = f"klines/{symbol}/{interval}/{symbol}-{interval}-{day}.zip"
        elif stream.channel in ("trade", "aggTrade"):
            path = f"{stream.channel}s/{symbol}/{symbol}-{stream.channel}s-{day}.zip"
        else:
            return None
        path = f"/data/{_FOLDERS[stream.market]}/daily/{path}"
        return DailyFile(path, f"{path}.CHECKSUM")


def _name_of(stream: Stream) -> str:
    return f"{stream.symbol.lower()}@{stream.channel}"


def _interval_of(opens: str, closes: str) -> str | None:
    if not (opens.isdecimal() and closes.isdecimal()):
        return None
    length = (int(closes) + 1 - int(opens)) * (1000 if len(opens) == 16 else 10**6)
    intervals = VENUE.candle_channels(Endpoint(SPOT))
    return next((name for name in intervals if interval_length(name) == length), None)


IMPORT_RULES = BinanceImportRules()
