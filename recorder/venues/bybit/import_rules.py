"""Bybit's history files, and its frames as other tools store them."""

import re
from collections.abc import Collection

from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND
from recorder.venues.bybit.protocol import stream_of
from recorder.venues.history_csv import ROW_NUMBER, SECONDS
from recorder.venues.import_rules import DailyFile, HistoryFile, ImportRules

_TRADES = "publicTrade"
_CONTRACT_COLUMNS = {
    "timestamp": SECONDS,
    "symbol": "symbol",
    "side": "side",
    "size": "size",
    "price": "price",
    "trdmatchid": "trade_id",
}
# A spot file numbers its rows from 1, and does not have the trades' ids.
_SPOT_COLUMNS = {
    "id": ROW_NUMBER,
    "timestamp": "ts_event",
    "price": "price",
    "volume": "size",
    "side": "side",
}
_SPOT_NAME = re.compile(r"([A-Z0-9]+)[_-]20\d\d-\d\d")
_BOOK_FRAME = re.compile(rb'\{"topic": ?"orderbook\.[^"]+",\s*"type": ?"\w+",\s*"ts": ?(\d{13})\b')
_TOPIC = re.compile(rb'"topic": ?"([\w.-]{1,200})"')
_SPOT_MARKS = re.compile(rb'"usdIndexPrice"|"i": ?"\d{15,}"')
_CONTRACT_MARKS = re.compile(rb'"markPrice"|"allLiquidation\.|"i": ?"[0-9a-f]{8}-')


class BybitImportRules(ImportRules):
    has_history_files = True
    files_url = "https://public.bybit.com"

    def market_of(self, frame: bytes) -> str | None:
        """Any market of contracts will do: linear and inverse ones are told apart by their names."""
        if not _TOPIC.search(frame):
            return None
        if _CONTRACT_MARKS.search(frame):
            return "linear"
        return "spot" if _SPOT_MARKS.search(frame) else None

    def reads_alike(self, market: str, other: str) -> bool:
        return (market == "spot") == (other == "spot")

    def history_file(self, name: str, header: list[str] | None, row: list[str]) -> HistoryFile | None:
        titles = [title.lower() for title in header or ()]
        if set(titles) >= set(_CONTRACT_COLUMNS):
            return HistoryFile(
                _TRADES, "trades", _columns(titles, row, _CONTRACT_COLUMNS), ("linear", "inverse"), None
            )
        if set(titles) >= set(_SPOT_COLUMNS):
            symbol = next(reversed(_SPOT_NAME.findall(name)), None)
            return HistoryFile(_TRADES, "trades", _columns(titles, row, _SPOT_COLUMNS), ("spot",), symbol)
        return None

    def markets_of_symbol(self, symbol: str) -> Collection[str]:
        return "spot", stream_of(f"{_TRADES}.{symbol}", "linear").market

    def market_in_path(self, words: Collection[str]) -> str | None:
        named = {"spot", "linear", "inverse"}.intersection(words)
        return named.pop() if len(named) == 1 else None

    def time_of_bare_frame(self, frame: bytes) -> int | None:
        found = _BOOK_FRAME.match(frame)
        return int(found[1]) * MILLISECOND if found else None

    def file_channels(self, market: str) -> dict[str, str]:
        return {"trades": _TRADES}

    def daily_file(self, stream: Stream, day: str) -> DailyFile | None:
        symbol = stream.symbol
        if stream.channel != _TRADES:
            return None
        if stream.market == "spot":
            return DailyFile(f"/spot/{symbol}/{symbol}_{day}.csv.gz")
        return DailyFile(f"/trading/{symbol}/{symbol}{day}.csv.gz")


def _columns(titles: list[str], row: list[str], known: dict[str, str]) -> tuple[str, ...]:
    """Rows can have more fields than the header has titles."""
    names = [(known | {"rpi": "is_rpi"}).get(title, "") for title in titles]
    return (*names, *[""] * (len(row) - len(names)))[: len(row)]


IMPORT_RULES = BybitImportRules()
