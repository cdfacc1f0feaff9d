"""`recorder.OrderBook`: what `book_at` returns, and what a replay's events keep up to date."""

from dataclasses import dataclass, field
from typing import TypeAlias

from recorder.base.errors import UsageError
from recorder.base.streams import HARMLESS
from recorder.base.times import FOREVER
from recorder.book.plain_book import Side
from recorder.read.present.events import Book, Event, Gap, Loss

Level: TypeAlias = tuple[float, float]


@dataclass
class OrderBook:
    """One stream's book. Levels are (price, size), best first; there are none unless `is_known`.

    The times are those of the last frame applied, in ns. In a decimal archive, numbers are `Decimal`.

    `bid_reach` and `ask_reach` are the last prices of a fetched snapshot that the venue cut off, and None for
    a whole side. The venue has levels beyond them that it never sent. So levels there are left out, and the
    book is unknown while a side has no other. With `beyond_reach=True` they are kept.
    """

    exchange: str = ""
    market: str = ""
    symbol: str = ""
    channel: str = ""
    ts_recv: int = 0
    ts_event: int | None = None
    sequence: int | None = None
    bids: list[Level] = field(default_factory=list)
    asks: list[Level] = field(default_factory=list)
    is_known: bool = field(default=False, compare=False)
    bid_reach: float | None = field(default=None, compare=False, kw_only=True)
    ask_reach: float | None = field(default=None, compare=False, kw_only=True)
    beyond_reach: bool = field(default=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        # The bids and asks that updates go to. They outlast a time in which the price is beyond the reach.
        self._sides: tuple[Side[Level], Side[Level]] | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"_sides": None} | state)  # a book that an earlier release pickled has none

    def apply(self, event: Event) -> None:
        """Takes any event of a replay. A new book belongs to the stream of its first `Book` event.

        Another stream's `Book` raises UsageError: keep a book per `event.stream`.
        """
        if isinstance(event, Book):
            self._apply_frame(event)
        elif isinstance(event, Gap):
            is_own = event.stream == self._stream() and event.reason not in HARMLESS
            if is_own and (event.ts_end or FOREVER) > self.ts_recv:
                self._forget()
        elif isinstance(event, Loss) and event.stream == self._stream():
            self._forget()

    def _stream(self) -> tuple[str, str, str, str]:
        return self.exchange, self.market, self.symbol, self.channel

    def _apply_frame(self, frame: Book) -> None:
        if frame.stream != self._stream():
            if self.exchange:
                raise UsageError(
                    f"this is the book of {' '.join(self._stream())}, and the event is of "
                    f"{' '.join(frame.stream)}; keep an OrderBook per `event.stream`"
                )
            self.exchange, self.market, self.symbol, self.channel = frame.stream
        self.ts_recv = frame.ts_recv
        self.ts_event = frame.ts_event
        self.sequence = frame.sequence
        if frame.in_gap:
            self._forget()
        elif frame.is_snapshot:
            self._take_snapshot(frame)
        else:
            self._take_update(frame)

    def _take_snapshot(self, frame: Book) -> None:
        self.bid_reach = getattr(frame, "bid_reach", None)
        self.ask_reach = getattr(frame, "ask_reach", None)
        self.bids = [level for level in frame.bids if level[1]]
        self.asks = [level for level in frame.asks if level[1]]
        self.is_known = True
        self._sides = None
        if self.bid_reach is not None or self.ask_reach is not None:
            self._show(*self._make_sides())

    def _take_update(self, frame: Book) -> None:
        sides = self._sides
        if self.is_known and not (sides and sides[0].holds(self.bids) and sides[1].holds(self.asks)):
            sides = self._make_sides()
        if sides:
            bids, asks = sides
            bids.apply(frame.bids)
            asks.apply(frame.asks)
            self._show(bids, asks)

    def _make_sides(self) -> tuple[Side[Level], Side[Level]]:
        bids = Side(self.bids, is_bid=True, reach=None if self.beyond_reach else self.bid_reach)
        asks = Side(self.asks, is_bid=False, reach=None if self.beyond_reach else self.ask_reach)
        self._sides = bids, asks
        return self._sides

    def _show(self, bids: Side[Level], asks: Side[Level]) -> None:
        self.is_known = not (bids.is_exhausted or asks.is_exhausted)
        self.bids = bids.levels if self.is_known else []
        self.asks = asks.levels if self.is_known else []

    def _forget(self) -> None:
        self.bids = []
        self.asks = []
        self.is_known = False
        self._sides = None
