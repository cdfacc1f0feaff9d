"""OKX's tables."""

from recorder.venues import schema
from recorder.venues.schema import FRACTION, PRICE, SIZE, flag, integer, number, text, time

TRADES = schema.TRADES.plus(
    integer("fill_count", "Channel `trades`: the fills that the row sums up, whose ids end at trade_id."),
    integer("sequence", "Channel `trades`: the book's `seqId`. Several trades may share one."),
    flag("is_rpi", "Matched against a retail price improvement order."),
)
BOOKS = schema.BOOKS.plus(
    integer("order_count", "Orders at the level; null in a keyframe.", per_level=True),
    integer("prev_sequence", "`prevSeqId`: the sequence of the frame before; -1 in a snapshot."),
    integer("checksum", "Signed CRC-32 of the best 25 levels; 0 or null where none is sent."),
)
TICKERS = schema.TICKERS.plus(
    number("last_size", "Size of the last trade.", SIZE),
    number("contracts_24h", "Volume in 24 hours.", "contracts"),
    number("open_utc", "Price at 00:00 UTC.", PRICE),
    number("open_utc8", "Price at 00:00 UTC+8.", PRICE),
    schema.OPEN_INTEREST,
    schema.OPEN_INTEREST_CONTRACTS,
    number("open_interest_usd", "Open interest.", "USD"),
    schema.TS_NEXT_FUNDING,
    number("predicted_funding_rate", "Forecast for the period after the next funding, if any.", FRACTION),
    time("ts_following_funding", "The funding time after ts_next_funding."),
    number("settled_funding_rate", "The rate that was last paid, or is being paid.", FRACTION),
    number("premium", "Premium of the contract over its index.", FRACTION),
)
CANDLES = schema.CANDLES.plus(number("contracts", "Volume so far.", "contracts"), schema.IS_CLOSED)
LIQUIDATIONS = schema.LIQUIDATIONS.plus(
    text("position_side", "long, short, or net for an account that holds one position both ways."),
    number("bankruptcy_loss", "`bkLoss`, as sent.", "undocumented"),
)

PRICE_LIMITS = schema.table(
    "price_limits",
    "The prices beyond which the venue takes no order. Only imported captures have them.",
    number("buy_limit", "Highest price of a buy order; null while no limit is in force.", PRICE),
    number("sell_limit", "Lowest price of a sell order; null while no limit is in force.", PRICE),
    flag("is_enabled", "The limits are in force; null in older captures."),
)

TABLES = (
    TRADES,
    BOOKS,
    TICKERS,
    CANDLES,
    LIQUIDATIONS,
    PRICE_LIMITS,
    schema.GAPS,
    schema.LOSSES,
    schema.INSTRUMENTS,
)
