"""Replay's typed events. Each exchange's events are subclasses, with its further columns as fields.

Times are integer nanoseconds, UTC. In a decimal archive, numbers are `decimal.Decimal`.
"""

from functools import cache
from typing import Any, ClassVar

import msgspec


class Event(msgspec.Struct, gc=False, tag_field="type"):
    type: ClassVar[str]
    ts_recv: int
    ts_event: int | None
    exchange: str
    market: str
    symbol: str
    channel: str

    @property
    def stream(self) -> tuple[str, str, str, str]:
        """Exchange, market, symbol and channel: the key under which to keep a book."""
        return self.exchange, self.market, self.symbol, self.channel


class Trade(Event):
    type: ClassVar[str] = "trade"
    trade_id: str | None
    price: float
    size: float
    side: str
    is_history: bool


class Book(Event):
    """One frame. A snapshot replaces the book; in an update, size 0 deletes a level."""

    type: ClassVar[str] = "book"
    is_snapshot: bool
    is_keyframe: bool
    sequence: int | None
    in_gap: bool
    bids: list[tuple[float, float]]
    asks: list[tuple[float, float]]


class Ticker(Event):
    type: ClassVar[str] = "ticker"
    last: float | None
    bid: float | None
    bid_size: float | None
    ask: float | None
    ask_size: float | None
    open_24h: float | None
    high_24h: float | None
    low_24h: float | None
    volume_24h: float | None
    quote_volume_24h: float | None
    change_24h: float | None
    mark_price: float | None
    index_price: float | None
    funding_rate: float | None


class Candle(Event):
    type: ClassVar[str] = "candle"
    interval: str
    ts_open: int
    open: float
    high: float
    low: float
    close: float
    volume: float | None
    quote_volume: float | None
    is_history: bool


class Liquidation(Event):
    """`side` is that of the forced order: sell closes a long."""

    type: ClassVar[str] = "liquidation"
    side: str
    price: float
    size: float


class Gap(Event):
    """Comes when the gap ends. Symbol and channel are None if the stream is not known."""

    type: ClassVar[str] = "gap"
    ts_start: int
    ts_end: int | None  # None for one that is still open, which only a replay of gaps alone gives
    reason: str
    detail: str


class Loss(Event):
    """A gap has begun. It comes when the recorder knew, and only to a replay that asks for `losses`."""

    type: ClassVar[str] = "loss"
    ts_start: int
    reason: str
    detail: str


_BASES = {
    "trades": Trade,
    "books": Book,
    "tickers": Ticker,
    "candles": Candle,
    "liquidations": Liquidation,
    "gaps": Gap,
    "losses": Loss,
    "private_gaps": Gap,
}


@cache
def event_class(exchange: str, table: str) -> type[Event]:
    from recorder.venues import decoder_of

    schema = decoder_of(exchange).tables[table]
    base = _BASES.get(table, Event)
    kind = Loss.type if base is Loss else table.removesuffix("s")
    names = [column.name for column in schema.columns if not column.per_level]
    if schema.has_levels:
        names += ["bids", "asks"]
    if not set(names).issuperset(base.__struct_fields__):  # a venue's own table of that name
        base = Event
    fields: list[tuple[str, Any] | tuple[str, Any, None]] = []
    fields += [(name, Any) for name in names if name not in base.__struct_fields__]
    if base is Book and "book_reach" in decoder_of(exchange).tables:
        fields += [("bid_reach", Any, None), ("ask_reach", Any, None)]  # of a snapshot that was cut off
    made = msgspec.defstruct(
        f"{exchange.title()}_{table}",
        fields,
        omit_defaults=True,
        bases=(base,),
        module=__name__,
        namespace={"type": kind},
        tag=kind,
    )
    assert issubclass(made, Event)
    return made


def __getattr__(name: str) -> type[Event]:
    """Lets pickle find the subclasses."""
    exchange, _, table = name.partition("_")
    try:
        return event_class(exchange.lower(), table)
    except (KeyError, ValueError):
        raise AttributeError(name) from None
