"""BingX's tables."""

from recorder.venues import schema
from recorder.venues.schema import BASE, PRICE, SIZE, TS_SENT, flag, integer, number, time

TRADES = schema.TRADES.plus(TS_SENT, flag("buyer_is_maker", "`m` as sent; true is read as a taker's sale."))
BOOKS = schema.BOOKS.plus(
    number("base_size", "Coin-M: the level's size in coins.", BASE, per_level=True),
    integer("source_sequence", "Spot incrDepth's `sourceUpdateId`."),
    number("price_step", "Coin-M: `aggPrecision`, the step to which prices are grouped.", PRICE),
)
TICKERS = schema.TICKERS.plus(
    TS_SENT,
    number("last_size", "Size of the last trade.", SIZE),
    number("price_change", "last less open_24h.", PRICE),
    number("contracts_24h", "Coin-M: volume in 24 hours.", "contracts"),
    time("ts_window_open", "`O`: nominally the first trade of the 24 hours; unreliable on swap."),
    time("ts_window_close", "`C`: nominally the last trade of the 24 hours."),
    time("ts_change", "bookTicker's `T`: when the book changed (coin-M: the last trade)."),
    integer("update_id", "bookTicker's `u`; no use for finding gaps."),
)
CANDLES = schema.CANDLES.plus(
    time("ts_close", "Spot: end of the bar, as sent."),
    integer("trade_count", "Spot and coin-M: trades so far."),
    number("contracts", "Coin-M: volume so far.", "contracts"),
)

TABLES = (TRADES, BOOKS, TICKERS, CANDLES, schema.GAPS, schema.LOSSES, schema.INSTRUMENTS)
