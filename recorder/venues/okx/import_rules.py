"""OKX's history files."""

import re
from collections.abc import Collection

from recorder.base.times import HOUR
from recorder.venues.import_rules import HistoryFile, ImportRules
from recorder.venues.okx.protocol import VENUE, market_of

_COLUMNS = {
    "trade_id": "trade_id",
    "side": "side",
    "size": "size",
    "price": "price",
    "created_time": "ts_event",
}
_FILE_NAME = re.compile(r"((?:[A-Z0-9_]+-)+[A-Z0-9_]+)-(?:agg)?trades-20\d\d-\d\d")


class OkxImportRules(ImportRules):
    has_history_files = True
    file_day_offset = 8 * HOUR

    def history_file(self, name: str, header: list[str] | None, row: list[str]) -> HistoryFile | None:
        """Older headers give each title in Chinese too, after a slash. Both kinds of file hold each fill."""
        titles = [title.partition("/")[0].lower() for title in header or ()]
        if not set(titles) >= set(_COLUMNS):
            return None
        columns = tuple((_COLUMNS | {"instrument_name": "symbol"}).get(title, "") for title in titles)
        symbol = next(reversed(_FILE_NAME.findall(name)), None)
        return HistoryFile("trades-all", "trades", columns, VENUE.markets, symbol)

    def markets_of_symbol(self, symbol: str) -> Collection[str]:
        return (market_of(symbol),)


IMPORT_RULES = OkxImportRules()
