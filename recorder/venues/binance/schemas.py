"""Binance's tables."""

from dataclasses import replace

from recorder.venues import schema
from recorder.venues.schema import BASE, PRICE, QUOTE, SIZE, TS_SENT, integer, number, text, time

TRADES = schema.TRADES.plus(
    TS_SENT,
    integer("first_trade_id", "aggTrade: the first of the trades that it sums up."),
    integer("last_trade_id", "aggTrade: the last of them."),
    number(
        "normal_size", "USD-M aggTrade's `nq`; presumably the size without retail price improvement.", SIZE
    ),
    integer("buyer_order_id", "Spot trades, in older captures."),
    integer("seller_order_id", "Spot trades, in older captures."),
)
OFF_BOOK_TRADES = schema.OFF_BOOK_TRADES.plus(TS_SENT)
BOOKS = schema.BOOKS.plus(
    TS_SENT,
    integer("first_sequence", "`U`: the first change in the update; `sequence` is the last."),
    integer("prev_sequence", "The sequence of the update before: `pu`, or on spot `U` less one."),
)
BOOKS = replace(BOOKS, unpublished=(schema.SNAPSHOT_LIMIT,))
TICKERS = schema.TICKERS.plus(
    TS_SENT,
    integer("sequence", "bookTicker's `u`, on the same count as the book's sequence."),
    number("last_size", "Size of the last trade.", SIZE),
    number("price_change", "last less open_24h.", PRICE),
    number("average_24h", "Price in 24 hours, weighted by volume.", PRICE),
    number("previous_close", "Spot: the last price before the 24 hours.", PRICE),
    number("contracts_24h", "COIN-M: volume in 24 hours.", "contracts"),
    integer("trade_count", "Trades in 24 hours."),
    integer("first_trade_id", "The first of them."),
    integer("last_trade_id", "The last of them."),
    time("ts_window_open", "Start of the 24 hours."),
    time("ts_window_close", "Their end."),
    number("average_mark_price", "`ap`: a moving average of the mark price.", PRICE),
    number("settlement_price", "The estimated settlement price; of use only in the hour before.", PRICE),
    schema.TS_NEXT_FUNDING,
    schema.OPEN_INTEREST,
    schema.OPEN_INTEREST_CONTRACTS,
)
CANDLES = schema.CANDLES.plus(
    time("ts_close", "The last millisecond of the bar."),
    schema.IS_CLOSED,
    integer("trade_count", "Trades so far."),
    integer("first_trade_id", "The first of them; -1 if none."),
    integer("last_trade_id", "The last of them."),
    number("buy_volume", "Volume so far in which the taker bought.", BASE),
    number("buy_quote_volume", "Turnover so far in which the taker bought.", QUOTE),
    number("contracts", "COIN-M: volume so far.", "contracts"),
    number("buy_contracts", "COIN-M: volume so far in which the taker bought.", "contracts"),
)
LIQUIDATIONS = schema.LIQUIDATIONS.plus(
    TS_SENT,
    number("average_price", "Average price of its fills.", PRICE),
    number("filled_size", "Filled so far.", SIZE),
    number("last_size", "Size of the last fill.", SIZE),
    text("status", "FILLED, and so on."),
    text("order_type", "LIMIT."),
    text("time_in_force", "IOC."),
)

TABLES = (
    TRADES,
    BOOKS,
    TICKERS,
    CANDLES,
    LIQUIDATIONS,
    schema.GAPS,
    schema.LOSSES,
    schema.INSTRUMENTS,
    schema.BOOK_REACH,
    OFF_BOOK_TRADES,
)
