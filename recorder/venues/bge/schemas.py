"""BGE's tables."""

from recorder.venues import schema
from recorder.venues.schema import PRICE, integer, number, text

_MESSAGE_ID = text("message_id", "The frame's `id`. It repeats.")
_SEQUENCE = integer("sequence", "`seq_id`, a counter of the market's state; it may jump or repeat.")

TRADES = schema.TRADES.plus(_MESSAGE_ID)
BOOKS = schema.BOOKS.plus(_MESSAGE_ID)
TICKERS = schema.TICKERS.plus(
    number("price_change", "last less open_24h.", PRICE),
    integer("trade_count", "Trades in 24 hours."),
    _SEQUENCE,
    _MESSAGE_ID,
)
CANDLES = schema.CANDLES.plus(integer("trade_count", "Trades so far."), _SEQUENCE, _MESSAGE_ID)
PERCENT10 = schema.Table(
    "percent10",
    "A step of the depth chart within 10% of the market. Its prices are a grid, not orders.",
    tuple(column for column in BOOKS.columns if column.name not in ("is_keyframe", "in_gap")),
)

TABLES = (TRADES, BOOKS, TICKERS, CANDLES, schema.GAPS, schema.LOSSES, schema.INSTRUMENTS, PERCENT10)
