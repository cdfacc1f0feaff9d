"""Bitget's tables."""

from recorder.venues import schema
from recorder.venues.schema import BASE, FRACTION, PRICE, QUOTE, TS_SENT, flag, integer, number, text, time

TRADES = schema.TRADES.plus(
    TS_SENT,
    text("correlation_id", "v3's `L`."),
    flag("is_rpi", "v3: matched against a retail price improvement order."),
)
BOOKS = schema.BOOKS.plus(
    TS_SENT,
    integer("prev_sequence", "`pseq`: the sequence of the frame before; 0 in a snapshot."),
    integer("checksum", "Signed CRC-32 of the best 25 levels; 0 or null where none is sent."),
    integer("max_depth", "v3: the most levels a side."),
)
TICKERS = schema.TICKERS.plus(
    TS_SENT,
    number("open_utc", "Price at 00:00 UTC.", PRICE),
    number("change_utc", "Price change since 00:00 UTC.", FRACTION),
    schema.OPEN_INTEREST,
    schema.TS_NEXT_FUNDING,
    integer("symbol_type", "1 perpetual, 2 dated."),
    number("delivery_price", "Delivery price of a dated contract.", PRICE),
    time("ts_delivery", "v3: delivery time."),
    time("ts_delivery_start", "v3: when delivery starts."),
    text("delivery_status", "v3: state of the delivery."),
    integer("label_id", "v1 spot's `labeId`, undocumented."),
)
CANDLES = schema.CANDLES.plus(number("usdt_volume", "Turnover so far.", "USDT"))
LIQUIDATIONS = schema.table(
    "liquidations",
    "The largest liquidation of a symbol and side in one second: a sample, not all of them.",
    text("side", "The position's side, as sent."),
    number("price", "Liquidation price.", PRICE, required=True),
    number("amount", "Amount liquidated.", "undocumented; it looks like quote"),
    TS_SENT,
)
AUCTIONS = schema.table(
    "auctions",
    "The state of a spot call auction.",
    text("stage", "Stage of the auction.", required=True),
    time("ts_stage_end", "When the stage ends."),
    number("estimated_price", "Estimated opening price.", PRICE),
    number("matched_volume", "Volume matched so far.", BASE),
    time("ts_auction_end", "When the auction ends."),
)

_TAIL = (TS_SENT, text("raw", "The row as JSON, with every field that the venue sent."))
_FEE = (
    number("fee", "Positive when paid; null if several coins were charged (see raw).", "fee_coin"),
    text("fee_coin", "The coin of the fee."),
)
_ORDER = (
    text("order_id", "The venue's id of the order.", required=True),
    text("client_order_id", "The client's id of the order."),
    text("side", "buy or sell."),
    text("order_type", "limit or market."),
    text("trade_side", "Futures: open, close and so on."),
    text("category", "v3: the market of the order."),
    time("ts_created", "When it was created."),
)
ORDERS = schema.table(
    "orders",
    "A change of one of the account's orders.",
    *_ORDER,
    text("status", "live, partially_filled, filled or canceled."),
    text("time_in_force", "gtc, ioc and so on."),
    number("price", "Limit price.", PRICE),
    number("size", "Order size.", "base; quote for a spot market buy"),
    number("filled_size", "Filled so far.", BASE),
    number("average_price", "Average fill price.", PRICE),
    text("trade_id", "The fill that caused this row, if any."),
    number("fill_price", "Price of that fill.", PRICE),
    number("fill_size", "Size of that fill.", BASE),
    text("position_side", "Futures: long, short or net."),
    number("leverage", "Futures: leverage.", "times"),
    *_FEE,
    *_TAIL,
    private=True,
)
FILLS = schema.table(
    "fills",
    "A fill of one of the account's orders.",
    *_ORDER,
    text("trade_id", "The venue's id of the fill.", required=True),
    number("price", "Fill price.", PRICE, required=True),
    number("size", "Fill size.", BASE, required=True),
    number("quote_size", "Value of the fill.", QUOTE),
    text("liquidity", "taker or maker."),
    number("profit", "Futures: profit realised.", "margin coin"),
    *_FEE,
    *_TAIL,
    private=True,
)
POSITIONS = schema.table(
    "positions",
    "The state of one position.",
    text("position_id", "The venue's id of the position."),
    text("side", "long or short."),
    number("size", "Size held.", BASE, required=True),
    number("available", "Size that can be closed.", BASE),
    number("entry_price", "Average opening price.", PRICE),
    number("mark_price", "Mark price.", PRICE),
    number("liquidation_price", "Estimated liquidation price.", PRICE),
    number("leverage", "Leverage.", "times"),
    text("margin_coin", "The coin of the margin."),
    text("margin_mode", "crossed or isolated."),
    number("margin", "Margin held.", "margin coin"),
    number("unrealized_pnl", "Profit not yet realised.", "margin coin"),
    number("realized_pnl", "Profit realised.", "margin coin"),
    time("ts_created", "When it was opened."),
    *_TAIL,
    private=True,
)
BALANCES = schema.table(
    "balances",
    "The state of one coin of the account; `symbol` is the coin.",
    text("coin", "The coin.", required=True),
    number("available", "Free to use.", "coin"),
    number("frozen", "Held by orders.", "coin"),
    number("locked", "Held for other reasons.", "coin"),
    number("equity", "Futures and v3: equity.", "coin"),
    number("unrealized_pnl", "Futures: profit not yet realised.", "coin"),
    *_TAIL,
    private=True,
)

TABLES = (
    *(
        TRADES,
        BOOKS,
        TICKERS,
        CANDLES,
        schema.GAPS,
        schema.LOSSES,
        schema.INSTRUMENTS,
        LIQUIDATIONS,
        AUCTIONS,
    ),
    *(ORDERS, FILLS, POSITIONS, BALANCES, schema.PRIVATE_GAPS),
)
