"""`recorder.OrderBook`: what `book_at` returns, and what a replay's events keep up to date."""

from bisect import bisect_left
from dataclasses import dataclass, field

from recorder.base.errors import UsageError
from recorder.base.streams import HARMLESS
from recorder.read.present.events import Book, Event, Gap


@dataclass
class OrderBook:
    """One stream's book. Levels are (price, size), best first; there are none unless `is_known`.

    The times are those of the last frame applied, in ns. In a decimal archive, numbers are `Decimal`.
    """

    exchange: str = ""
    market: str = ""
    symbol: str = ""
    channel: str = ""
    ts_recv: int = 0
    ts_event: int | None = None
    sequence: int | None = None
    bids: list[tuple[float, float]] = field(default_factory=list)
    asks: list[tuple[float, float]] = field(default_factory=list)
    is_known: bool = field(default=False, compare=False)

    def apply(self, event: Event) -> None:
        """Takes any event of a replay. A new book belongs to the stream of its first `Book` event.

        Another stream's `Book` raises UsageError: keep a book per `event.stream`.
        """
        own = self.exchange, self.market, self.symbol, self.channel
        if isinstance(event, Gap):
            if event.stream == own and event.reason not in HARMLESS and event.ts_end > self.ts_recv:
                self._forget()
            return
        if not isinstance(event, Book):
            return
        if event.stream != own:
            if self.exchange:
                raise UsageError(
                    f"this is the book of {' '.join(own)}, and the event is of {' '.join(event.stream)}; "
                    "keep an OrderBook per `event.stream`"
                )
            self.exchange, self.market, self.symbol, self.channel = event.stream
        self.ts_recv, self.ts_event, self.sequence = event.ts_recv, event.ts_event, event.sequence
        if event.in_gap:
            self._forget()
        elif event.is_snapshot:
            self.bids = [level for level in event.bids if level[1]]
            self.asks = [level for level in event.asks if level[1]]
            self.is_known = True
        elif self.is_known:
            for level in event.bids:
                _place(self.bids, bisect_left(self.bids, -level[0], key=_negated_price), level)
            for level in event.asks:
                _place(self.asks, bisect_left(self.asks, level[:1]), level)

    def _forget(self) -> None:
        self.bids, self.asks, self.is_known = [], [], False


def _negated_price(level: tuple[float, float]) -> float:
    return -level[0]


def _place(side: list[tuple[float, float]], at: int, level: tuple[float, float]) -> None:
    exists = at < len(side) and side[at][0] == level[0]
    side[at : at + exists] = [level] if level[1] else []
