"""One symbol's seeded market. Prices are whole ticks and sizes whole lots, so that nothing rounds.

After every step the book has DEPTH levels a side and is not crossed, and each trade has taken size
from the best level of its time.
"""

from bisect import insort
from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from random import Random
from typing import Literal, NamedTuple

from recorder.venues.simulator.candles import Candles

# The deepest book that every venue can send, so that each one's fullest channel shows all of it.
DEPTH = 50
_FORCED_SHARE = 0.15

Level = tuple[str, str]
Book = tuple[list[Level], list[Level]]
Taker = Literal["buy", "sell"]


@dataclass(frozen=True, slots=True)
class SimulatedTrade:
    market: str
    symbol: str
    trade_id: str | None
    ts_ns: int  # as coarse as the venue reports it
    made_ns: int
    price: str
    size: str
    side: Taker
    serial: int  # tells twins apart
    backdated: bool  # made up as the market's past, for the first snapshot or window

    @property
    def ms(self) -> int:
        return self.ts_ns // 1_000_000


class SimulatedFill(NamedTuple):
    price: int
    lots: int
    side: Taker


@dataclass(slots=True)
class MarketStep:
    """What one step did. Levels run best first, and a zero size deletes."""

    ms: int
    trades: list[SimulatedTrade]
    bids: list[Level]
    asks: list[Level]
    liquidations: list[
        SimulatedTrade
    ]  # those of `trades` that were forced: the taker's side is the forced order's


@dataclass(frozen=True, slots=True)
class Scale:
    anchor: int  # the price that the market wanders around, in ticks
    lot: int  # a typical trade, in lots
    price_places: int
    size_places: int
    padded: bool = True  # whether numbers keep their trailing zeros

    @classmethod
    def named(cls, symbol: str, padded: bool) -> "Scale":
        match symbol[:3]:
            case "BTC":
                return cls(7_365_000, 300, 2, 4, padded)
            case "ETH":
                return cls(298_000, 700, 2, 3, padded)
            case "SOL":
                return cls(148_000, 900, 3, 2, padded)
        random = Random(symbol)
        return cls(random.randrange(100_000, 900_000), 500, random.randint(4, 7), 1, padded)

    def price(self, ticks: int) -> str:
        return _decimal(ticks, self.price_places, self.padded)

    def size(self, lots: int) -> str:
        return _decimal(lots, self.size_places, self.padded)

    def amount(self, turnover: int) -> str:
        return _decimal(turnover, self.price_places + self.size_places, self.padded)


# Prices and sizes keep recurring, and formatting them is the largest single cost of a step.
@lru_cache(maxsize=1 << 15)
def _decimal(units: int, places: int, padded: bool) -> str:
    if not places:
        return str(units)
    digits = str(abs(units)).zfill(places + 1)
    text = f"{'-' if units < 0 else ''}{digits[:-places]}.{digits[-places:]}"
    return text if padded else text.rstrip("0").removesuffix(".")


class SimulatedSide:
    def __init__(self, instrument: Scale, outward: int) -> None:
        self.outward = outward  # the direction of worse prices
        self.prices: list[int] = []  # best first
        self.lots: dict[int, int] = {}
        self._instrument = instrument
        self._text: dict[int, Level] = {}
        self._changed: set[int] = set()

    def put(self, price: int, lots: int) -> None:
        self._changed.add(price)
        if not lots:
            self.prices.remove(price)
            del self.lots[price], self._text[price]
            return
        if price not in self.lots:
            insort(self.prices, price, key=self.outward.__mul__)
        self.lots[price] = lots
        self._text[price] = (self._instrument.price(price), self._instrument.size(lots))

    def top(self, depth: int = DEPTH) -> list[Level]:
        return [self._text[price] for price in self.prices[:depth]]

    @property
    def best(self) -> Level:
        return self._text[self.prices[0]]

    def take_changes(self) -> list[Level]:
        prices = sorted(self._changed, reverse=self.outward < 0)
        self._changed.clear()
        return [self._text.get(p) or (self._instrument.price(p), self._instrument.size(0)) for p in prices]


class Market:
    def __init__(self, name: str, symbol: str, instrument: Scale, seed: str, opened_ms: int) -> None:
        self.name = name
        self.symbol = symbol
        self.instrument = instrument
        self.candles = Candles(seed, instrument.anchor, instrument.lot, opened_ms)
        self.bids = SimulatedSide(instrument, -1)
        self.asks = SimulatedSide(instrument, 1)
        self.last = SimulatedFill(instrument.anchor, instrument.lot, "buy")
        self.lean: Taker | None = None  # the side of every trade, to make the price run
        self.recent: deque[SimulatedTrade] = deque()
        # Counters start from the time, so that a restarted simulator does not reuse their values.
        self.sequence = self.previous_sequence = self.trade_number = opened_ms
        self.changed_ms = opened_ms
        self._random = Random(seed).random
        self._forced = Random(f"{seed} liquidations").random
        self._gap = max(2, instrument.anchor // 100_000)
        for side in (self.bids, self.asks):
            side.put(self.last.price + side.outward, self._resting_size())
            self._restore_depth(side)
            side.take_changes()

    def book(self, depth: int = DEPTH) -> Book:
        return self.bids.top(depth), self.asks.top(depth)

    def latest(self, count: int) -> list[SimulatedTrade]:
        """The last `count` trades, oldest first."""
        return list(islice(reversed(self.recent), count))[::-1]

    @property
    def mid(self) -> int:
        return (self.bids.prices[0] + self.asks.prices[0]) // 2

    @property
    def change(self) -> float:
        """Over 24 hours, as a fraction."""
        return self.candles.day.close / self.candles.day.open - 1

    def move(self, ms: int, trades: int | None = None) -> list[SimulatedFill]:
        """Trade (a random number of times, unless told), then requote. The book always changes."""
        if trades is None:
            trades = (0, 0, 0, 0, 1, 1, 1, 2, 2, 3)[self._below(10)]
        fills = self._trade(trades) if trades else []
        for fill in fills:
            self.candles.add(ms, fill.price, fill.lots)
        self._quote()
        self.changed_ms = ms
        return fills

    def forced(self, trades: list[SimulatedTrade]) -> list[SimulatedTrade]:
        """Picks those of a step's trades that close a liquidated position."""
        return [trade for trade in trades if self._forced() < _FORCED_SHARE]

    def _trade(self, count: int) -> list[SimulatedFill]:
        # Takers lean against a drift, which keeps the price near its anchor however long a run is.
        buying = self._random() < 0.5 + 10 * (1 - self.mid / self.instrument.anchor)
        if self.lean:
            buying = self.lean == "buy"
        side = self.asks if buying else self.bids
        fills: list[SimulatedFill] = []
        for _ in range(count):
            price = side.prices[0]
            twin = fills and fills[-1].price == price and self._random() < 0.25
            lots = min(side.lots[price], fills[-1].lots if twin else 1 + self._below(2 * self.instrument.lot))
            side.put(price, side.lots[price] - lots)
            self._restore_depth(side)
            fills.append(SimulatedFill(price, lots, "buy" if buying else "sell"))
        self.last = fills[-1]
        return fills

    def _quote(self) -> None:
        spread = self.asks.prices[0] - self.bids.prices[0]
        if spread > self._gap:
            # Makers follow the last taker, so trades move the price.
            side = self.bids if self.last.side == "buy" else self.asks
            side.put(side.prices[0] - side.outward * (1 + self._below(spread - 1)), self._resting_size())
        for side in (self.bids, self.asks):
            price = side.prices[int(self._random() ** 3 * DEPTH)]
            action = self._random()
            if action < 0.15:
                side.put(price, 0)
            elif action < 0.45:
                side.put(price + side.outward * (1 + self._below(self._gap)), self._resting_size())
            else:
                lots = self._resting_size()
                side.put(price, lots + 1 if lots == side.lots[price] else lots)
            self._restore_depth(side)

    def _restore_depth(self, side: SimulatedSide) -> None:
        while len(side.prices) > DEPTH:
            side.put(side.prices[-1], 0)
        while len(side.prices) < DEPTH:
            side.put(side.prices[-1] + side.outward * (1 + self._below(2 * self._gap)), self._resting_size())

    def _resting_size(self) -> int:
        return 1 + self._below(8 * self.instrument.lot)

    def _below(self, bound: int) -> int:
        # Several times cheaper than randrange, which would dominate a step.
        return int(self._random() * bound)
