"""Table schemas: each column's type, unit and meaning, and the columns that all exchanges share."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, cached_property

import pyarrow as pa

from recorder.arrays.types import DECIMAL as DECIMAL
from recorder.base.settings import Numbers
from recorder.base.streams import PRIVATE

PARQUET_FORMAT = 1
# Until a row is published, a bit for each `carried` column that its frame left out. Null if none can be.
ABSENT = "absent"
TIMESTAMP = pa.timestamp("ns", "UTC")


class Type(StrEnum):
    TIME = "timestamp[ns, UTC]"
    NUMBER = "number"
    INTEGER = "int64"
    TEXT = "string"
    FLAG = "bool"

    def arrow(self, numbers: Numbers) -> pa.DataType:
        if self is Type.NUMBER:
            return DECIMAL if numbers == "decimal" else pa.float64()
        others: dict[Type, pa.DataType] = {
            Type.TIME: TIMESTAMP,
            Type.INTEGER: pa.int64(),
            Type.TEXT: pa.string(),
        }
        return others.get(self, pa.bool_())


@dataclass(frozen=True)
class Column:
    name: str
    type: Type
    meaning: str
    unit: str = ""
    required: bool = False  # a frame without it is undecodable
    per_level: bool = False  # of a book table: differs between the rows of one frame


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    row: str  # what one row is
    columns: tuple[Column, ...]
    private: bool = False
    carried: tuple[str, ...] = ()  # columns that a partial frame leaves out where they are unchanged
    unpublished: tuple[Column, ...] = ()  # decoded for the roll alone

    def plus(self, *columns: Column) -> "Table":
        return replace(self, columns=self.columns + columns)

    def extends(self, common: "Table") -> bool:
        return self.name == common.name and self.columns[: len(common.columns)] == common.columns

    @cached_property
    def has_levels(self) -> bool:
        return any(column.per_level for column in self.columns)

    def journal(self, exchange: str) -> str:
        return exchange + PRIVATE if self.private else exchange

    def arrow(self, numbers: Numbers) -> pa.Schema:
        return _arrow_schema(self, numbers)


@cache
def _arrow_schema(table: Table, numbers: Numbers) -> pa.Schema:
    return pa.schema([(column.name, column.type.arrow(numbers)) for column in table.columns])


def time(name: str, meaning: str, *, required: bool = False) -> Column:
    return Column(name, Type.TIME, meaning, required=required)


def number(name: str, meaning: str, unit: str, *, required: bool = False, per_level: bool = False) -> Column:
    return Column(name, Type.NUMBER, meaning, unit, required, per_level)


def integer(name: str, meaning: str, *, per_level: bool = False) -> Column:
    return Column(name, Type.INTEGER, meaning, per_level=per_level)


def text(name: str, meaning: str, *, required: bool = False) -> Column:
    return Column(name, Type.TEXT, meaning, required=required)


def flag(name: str, meaning: str, *, required: bool = False) -> Column:
    return Column(name, Type.FLAG, meaning, required=required)


# Units
PRICE = "quote per base"
BASE = "base"
QUOTE = "quote"
FRACTION = "fraction: 0.01 is 1%"
SIZE = "base, or contracts where `instruments` gives a contract_size other than 1 or is_inverse"

LEADING = (
    time("ts_recv", "When the frame was read from the socket. Identifies the frame.", required=True),
    time("ts_event", "The venue's time of the event; null where it gives none."),
    text("exchange", "The config's word for the venue."),
    text("market", "The config's word for the market."),
    text("symbol", "In the venue's spelling."),
    text("channel", "In the venue's spelling, with any depth or interval after a colon."),
)
IDENTITY = ("exchange", "market", "symbol", "channel")
TS_SENT = time("ts_sent", "When the venue sent the frame.")
IS_HISTORY = flag(
    "is_history",
    "Sent on subscribing, or fetched later. From a history file if ts_recv equals ts_event.",
    required=True,
)


def table(name: str, row: str, *columns: Column, private: bool = False) -> Table:
    return Table(name, row, LEADING + columns, private)


TRADES = table(
    "trades",
    "A trade. Those of one frame run oldest first.",
    text("trade_id", "The venue's id; null if it gives none."),
    number("price", "Trade price.", PRICE, required=True),
    number("size", "Trade size.", SIZE, required=True),
    text("side", "The taker's side: buy or sell.", required=True),
    IS_HISTORY,
)

OFF_BOOK_TRADES = table(
    "off_book_trades",
    "A fill that did not touch the book, or a placeholder. It takes an id from the count of `trades`.",
    text("trade_id", "The venue's id.", required=True),
    number("price", "Trade price; 0 in a placeholder.", PRICE),
    number("size", "Trade size; 0 in a placeholder.", SIZE),
    text("side", "The taker's side: buy or sell."),
    text("kind", "The venue's word for it."),
)

BOOKS = table(
    "books",
    "A price level. Snapshots run best first, bids then asks; an empty one is a row with a null side.",
    flag("is_snapshot", "The frame's rows replace the whole book.", required=True),
    flag("is_keyframe", "A snapshot made by the recorder, not sent by the venue.", required=True),
    Column("side", Type.TEXT, "bid or ask.", per_level=True),
    number("price", "Price of the level.", PRICE, per_level=True),
    number("size", "New size of the level. In an update, 0 deletes it.", SIZE, per_level=True),
    integer("sequence", "The venue's sequence number; null where it gives none."),
    flag("in_gap", "An update to a book that is unknown, so applying it gives a wrong book.", required=True),
)

BOOK_REACH = table(
    "book_reach",
    "How far the snapshot or keyframe with this ts_recv vouches for its book. Beyond, levels may be missing.",
    number("bid_reach", "The lowest price down to which the bids are complete; null if they all are.", PRICE),
    number("ask_reach", "The highest price up to which the asks are complete; null if they all are.", PRICE),
    integer("sequence", "The sequence of that snapshot or keyframe."),
)
SNAPSHOT_LIMIT = integer("limit", "The most levels a side that were asked for, if that is known.")

TICKERS = table(
    "tickers",
    "A ticker, best-quote, last-price or mark-price update; null where the channel lacks a value.",
    number("last", "Last trade price.", PRICE),
    number("bid", "Best bid.", PRICE),
    number("bid_size", "Size at the best bid.", SIZE),
    number("ask", "Best ask.", PRICE),
    number("ask_size", "Size at the best ask.", SIZE),
    number("open_24h", "Price 24 hours ago.", PRICE),
    number("high_24h", "Highest price in 24 hours.", PRICE),
    number("low_24h", "Lowest price in 24 hours.", PRICE),
    number("volume_24h", "Volume in 24 hours.", BASE),
    number("quote_volume_24h", "Turnover in 24 hours.", QUOTE),
    number("change_24h", "Price change in 24 hours.", FRACTION),
    number("mark_price", "Mark price.", PRICE),
    number("index_price", "Index price.", PRICE),
    number("funding_rate", "Current funding rate.", FRACTION),
)
# For the tickers of venues with contracts.
OPEN_INTEREST = number("open_interest", "Open interest.", BASE)
OPEN_INTEREST_CONTRACTS = number("open_interest_contracts", "Where sizes count contracts.", "contracts")
TS_NEXT_FUNDING = time("ts_next_funding", "Next funding time; null for dated contracts.")

LIQUIDATIONS = table(
    "liquidations",
    "An order by which the venue closed a position. Its fills are in `trades` as well.",
    text("side", "The forced order's side: sell closes a long, and buy a short.", required=True),
    number("price", "Price of the order; the venue's page says which one it gives.", PRICE, required=True),
    number("size", "Size of the order.", SIZE, required=True),
)

CANDLES = table(
    "candles",
    "An update of a bar, as it stood at ts_recv. The last one per ts_open is the final bar.",
    text("interval", "1m, 1h, 1d, 1w, 1M and so on.", required=True),
    time("ts_open", "Start of the bar.", required=True),
    number("open", "First price.", PRICE, required=True),
    number("high", "Highest price.", PRICE, required=True),
    number("low", "Lowest price.", PRICE, required=True),
    number("close", "Latest price.", PRICE, required=True),
    number("volume", "Volume so far.", BASE),
    number("quote_volume", "Turnover so far.", QUOTE),
    IS_HISTORY,
)
IS_CLOSED = flag("is_closed", "The venue says that the bar is final.")

INSTRUMENTS = table(
    "instruments",
    "An entry of the venue's list, each time that it is fetched. The rows of one list share their ts_recv.",
    text("base", "The coin that is priced."),
    text("quote", "The coin that it is priced in."),
    text("settlement", "The coin in which a contract is settled; null for spot."),
    text("kind", "spot, perpetual or future.", required=True),
    number("tick_size", "The step of prices; null where the venue does not say.", PRICE),
    number("lot_size", "The step of sizes; null where the venue does not say.", SIZE),
    number(
        "contract_size", "What a size of 1 is; null where that is unknown.", "base, or quote if is_inverse"
    ),
    flag("is_inverse", "Its value is fixed in the quote coin, and it is settled in the base.", required=True),
    text("status", "The venue's word or code for its state."),
    flag("is_trading", "It trades, if only for some users or in one direction.", required=True),
)

GAPS = table(
    "gaps",
    "A hole in one stream, stamped when it ended. Symbol and channel are null if the stream is not known.",
    time("ts_start", "The last moment at which the stream is known to have been whole.", required=True),
    time("ts_end", "When it was whole again. Equal to ts_start for a gap with no length."),
    text("reason", "disconnect, stall, not_running, sequence_gap and so on.", required=True),
    text("detail", "The cause, in words."),
)
LOSSES = table(
    "losses",
    "The start of a gap in a public stream, stamped when the recorder knew of it.",
    time("ts_start", "The last moment at which the stream is known to have been whole.", required=True),
    text("reason", "As in gaps.", required=True),
    text("detail", "The cause, in words."),
)
PRIVATE_GAPS = Table("private_gaps", "As in gaps, for private feeds.", GAPS.columns, private=True)
GAP_TABLES = (GAPS.name, LOSSES.name, PRIVATE_GAPS.name)  # their rows tell of data that did not come
