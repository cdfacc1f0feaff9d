"""Bybit's tables."""

from dataclasses import replace

from recorder.venues import schema
from recorder.venues.schema import (
    BASE,
    FRACTION,
    PRICE,
    QUOTE,
    SIZE,
    TS_SENT,
    flag,
    integer,
    number,
    text,
    time,
)

_CROSS_SEQUENCE = integer(
    "cross_sequence", "`seq` or `cs`: orders a symbol's events across channels, with jumps."
)

TRADES = schema.TRADES.plus(
    TS_SENT,
    _CROSS_SEQUENCE,
    flag("is_block", "A block trade, made off the book."),
    flag("is_rpi", "Matched against a retail price improvement order."),
)
BOOKS = schema.BOOKS.plus(
    TS_SENT,
    _CROSS_SEQUENCE,
    integer("prev_sequence", "The sequence that an update must follow: one less than its own."),
    number("rpi_size", "`orderbook.rpi`: the part of size that is RPI orders.", SIZE, per_level=True),
)
_TICKERS = schema.TICKERS.plus(
    number("open_1h", "Price an hour ago.", PRICE),
    number("usd_index_price", "Spot: the base coin's value as collateral.", "USD"),
    schema.OPEN_INTEREST,
    schema.OPEN_INTEREST_CONTRACTS,
    number("open_interest_value", "Linear: open interest.", QUOTE),
    number("single_open_interest", "Open interest of one side; the other columns count both.", BASE),
    schema.TS_NEXT_FUNDING,
    integer("funding_interval_hours", "Hours between fundings."),
    number("funding_cap", "The largest funding rate, either way.", FRACTION),
    time("ts_delivery", "Delivery time of a dated contract."),
    number("basis_rate", "Basis of a dated contract.", FRACTION),
    number("predicted_delivery_price", "Of a dated contract, shortly before delivery.", PRICE),
    _CROSS_SEQUENCE,
)
TICKERS = replace(
    _TICKERS,
    row="A ticker as it stood after an update. A value that the update left out is the last one sent.",
    carried=tuple(column.name for column in _TICKERS.columns[len(schema.LEADING) : -1]),
)
CANDLES = schema.CANDLES.plus(schema.IS_CLOSED)
LIQUIDATIONS = schema.LIQUIDATIONS.plus(TS_SENT, text("position_side", "long or short."))

TABLES = (TRADES, BOOKS, TICKERS, CANDLES, LIQUIDATIONS, schema.GAPS, schema.LOSSES, schema.INSTRUMENTS)
