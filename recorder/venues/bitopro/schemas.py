"""BitoPro's tables. The frames' `datetime` is left out: it repeats `timestamp`, eight hours off."""

from recorder.venues import schema
from recorder.venues.schema import BASE, TS_SENT, flag, integer, number, text

_EVENT_ID = text("event_id", "A random id of the frame; not a trade id.")

TRADES = schema.TRADES.plus(TS_SENT, flag("is_buyer", "`isBuyer` as sent; true is read as a buy."), _EVENT_ID)
BOOKS = schema.BOOKS.plus(
    integer("order_count", "Orders at the level.", per_level=True),
    number("total", "Running sum of sizes from the best level, rounded by the venue.", BASE, per_level=True),
    integer("depth", "`limit`: the depth really served."),
    integer("scale", "Undocumented; presumably price grouping, with 0 for none."),
    _EVENT_ID,
)
TICKERS = schema.TICKERS.plus(
    flag("is_buyer", "The last trade was a buy."),
    number("last_usd", "Last price, converted.", "USD"),
    number("last_twd", "Last price, converted.", "TWD"),
    number("volume_24h_usd", "Volume at the last price; not true turnover.", "USD"),
    number("volume_24h_twd", "Volume at the last price; not true turnover.", "TWD"),
    _EVENT_ID,
)
CANDLES = schema.CANDLES

TABLES = (TRADES, BOOKS, TICKERS, CANDLES, schema.GAPS, schema.LOSSES, schema.INSTRUMENTS)
