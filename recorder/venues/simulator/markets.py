"""A venue's markets: which are listed, when they move, and the record of what they did."""

import math
import ssl
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import ClassVar

import trio

from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.market import Book, Market, MarketStep, Scale, SimulatedFill, SimulatedTrade

_MAX_WAKEUPS = 200  # a second; a higher rate takes several steps at a time
_MAX_CATCH_UP = 0.25  # seconds; a machine that falls further behind trades less instead
_RECENT_TRADES = 1000
_PAST_NS = 700_000_000  # between backdated trades


@dataclass(frozen=True, slots=True)
class SimulatorSettings:
    seed: int
    rate: float
    extra_symbols: int
    heartbeat_scale: float
    keep_trades: bool
    keep_books: bool
    tls: ssl.SSLContext | None


class Markets(ABC):
    name: ClassVar[str]
    # For each market, the default one first, the symbol for a base coin.
    symbol_formats: ClassVar[dict[str, str]]
    trade_resolution_ns: ClassVar[int] = 1_000_000

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        self.settings = settings
        self.clock = clock
        self.produced: list[SimulatedTrade] = []
        self.delivered: list[SimulatedTrade] = []
        self.liquidated: list[SimulatedTrade] = []
        self.book_history: dict[tuple[str, str], dict[int, Book]] = {}
        bases = ["BTC", "ETH", "SOL", *(f"SIM{n:04}" for n in range(settings.extra_symbols))]
        self._listed = {
            market: dict.fromkeys(form.format(base) for base in bases)
            for market, form in self.symbol_formats.items()
        }
        self.statuses: dict[str, str] = {}  # by symbol, in place of the word for trading in the list
        self.makes_trades = True  # if not, steps only move the books
        self._markets: dict[tuple[str, str], Market] = {}
        self._trading: dict[Market, None] = {}
        self._to_cross: set[Market] = set()
        self._delivered_serials: set[int] = set()
        self._serials = count()
        self._rate = settings.rate
        self._paused = False
        self._pacing = trio.CancelScope()

    def symbols(self, market: str | None = None) -> list[str]:
        return list(self._listed[self.market_name(market)])

    def is_listed(self, symbol: str, market: str | None = None) -> bool:
        return symbol in self._listed[self.market_name(market)]

    def list_symbol(self, symbol: str, market: str | None = None) -> None:
        self._listed[self.market_name(market)][symbol] = None

    def delist_symbol(self, symbol: str, market: str | None = None) -> None:
        """New subscriptions are refused, and existing ones fall silent."""
        del self._listed[self.market_name(market)][symbol]

    def book(self, symbol: str, market: str | None = None) -> Book:
        return self.market(symbol, market).book()

    @property
    def rate(self) -> float:
        """Steps a second for each symbol that has ever been subscribed to."""
        return self._rate

    @rate.setter
    def rate(self, rate: float) -> None:
        self._rate = rate
        self._pacing.cancel()

    def pause(self) -> None:
        self._paused = True
        self._pacing.cancel()

    def resume(self) -> None:
        self._paused = False
        self._pacing.cancel()

    def step(self, n: int = 1) -> None:
        """Move every trading market `n` times, paused or not."""
        markets = [market for market in self._trading if market.symbol in self._listed[market.name]]
        for _ in range(n):
            for market in markets:
                self._advance(market, None if self.makes_trades else 0)
        self._flush()

    def cross_book(self, symbol: str, market: str | None = None) -> None:
        """Slip into the next increment a bid far above the asks, which no later one deletes."""
        self._to_cross.add(self.market(symbol, market))

    def forget_before(self, ns: int) -> None:
        """Empty the records, and drop the trades older than this from the history that REST serves."""
        self.produced.clear()
        self.delivered.clear()
        self.liquidated.clear()
        self._delivered_serials.clear()
        for key, market in list(self._markets.items()):
            while market.recent and market.recent[0].made_ns < ns:
                market.recent.popleft()
            market.candles.forget_before(ns // 10**6)
            if not market.recent and not self.is_listed(market.symbol, market.name):
                del self._markets[key]
                self._trading.pop(market, None)

    def market_name(self, market: str | None) -> str:
        if market is not None and market not in self.symbol_formats:
            raise ValueError(
                f"{self.name} has no market {market!r}: use one of {', '.join(self.symbol_formats)}"
            )
        return market or next(iter(self.symbol_formats))

    def market(self, symbol: str, market: str | None = None) -> Market:
        """The symbol's market, made on first use. It stands still until it is first subscribed to."""
        name = self.market_name(market)
        if (name, symbol) not in self._markets:
            if not self.is_listed(symbol, name):
                raise ValueError(f"{self.name} {name} does not list {symbol!r}: call list_symbol first")
            self._markets[name, symbol] = self._open_market(name, symbol)
        return self._markets[name, symbol]

    def instrument(self, symbol: str, market: str) -> Scale:
        return Scale.named(symbol, padded=True)

    async def keep_trading(self) -> None:
        while True:
            with trio.CancelScope() as self._pacing:
                # No timer runs while there is nothing to do, so an autojumping clock stays put.
                if self._paused or self._rate <= 0 or not self._trading:
                    await trio.sleep_forever()
                steps = math.ceil(self._rate / _MAX_WAKEUPS)
                period = steps / self._rate
                due = trio.current_time()
                while True:
                    due = max(due + period, trio.current_time() - _MAX_CATCH_UP)
                    await trio.sleep_until(due)
                    # The timer may have fired in the same turn of the loop as a call to pause().
                    if not self._pacing.cancel_called:
                        self.step(steps)

    def _start_trading(self, market: Market) -> None:
        if not self._trading:
            self._pacing.cancel()
        self._trading[market] = None

    def _open_market(self, name: str, symbol: str) -> Market:
        now = self.clock.ns()
        past = self._past_trades()
        seed = f"{self.settings.seed} {self.name} {name} {symbol}"
        market = Market(name, symbol, self.instrument(symbol, name), seed, (now - past * _PAST_NS) // 10**6)
        market.recent = deque(maxlen=None if self.settings.keep_trades else _RECENT_TRADES)
        for age in range(past, 0, -1):
            ns = now - age * _PAST_NS
            self._record_trades(market, market.move(ns // 10**6, 1), ns, backdated=True)
        market.bids.take_changes()
        market.asks.take_changes()
        self._number_book(market, self._next_sequence(market))
        return market

    def _advance(self, market: Market, trades: int | None = None) -> None:
        ns = self.clock.ns()
        made = self._record_trades(market, market.move(ns // 10**6, trades), ns, backdated=False)
        forced = [] if market.name == "spot" else market.forced(made)
        if self.settings.keep_trades:
            self.liquidated.extend(forced)
        step = MarketStep(ns // 10**6, made, market.bids.take_changes(), market.asks.take_changes(), forced)
        if market in self._to_cross:
            self._to_cross.remove(market)
            # Beyond where the price wanders, so that no real level replaces it.
            instrument = market.instrument
            step.bids.insert(0, (instrument.price(market.mid * 11 // 10), instrument.size(instrument.lot)))
        self._number_book(market, self._next_sequence(market))
        self._publish(market, step)

    def _number_book(self, market: Market, sequence: int) -> None:
        market.previous_sequence = market.sequence
        market.sequence = sequence
        if self.settings.keep_books:
            self.book_history.setdefault((market.name, market.symbol), {})[sequence] = market.book()

    def _record_trades(
        self, market: Market, fills: list[SimulatedFill], ns: int, backdated: bool
    ) -> list[SimulatedTrade]:
        trades = [
            SimulatedTrade(
                market.name,
                market.symbol,
                self._next_trade_id(market, ns // 10**6, index),
                ns - ns % self.trade_resolution_ns,
                ns,
                market.instrument.price(fill.price),
                market.instrument.size(fill.lots),
                fill.side,
                next(self._serials),
                backdated,
            )
            for index, fill in enumerate(fills)
        ]
        market.recent.extend(trades)
        if self.settings.keep_trades:
            self.produced.extend(trades)
        return trades

    def _record_delivery(self, trades: Sequence[SimulatedTrade]) -> None:
        if self.settings.keep_trades:
            for trade in trades:
                if trade.serial not in self._delivered_serials:
                    self._delivered_serials.add(trade.serial)
                    self.delivered.append(trade)

    def _past_trades(self) -> int:
        """How many trades a new market needs behind it, for what the venue sends on subscribing."""
        return 0

    @abstractmethod
    def _next_sequence(self, market: Market) -> int: ...

    @abstractmethod
    def _next_trade_id(self, market: Market, ms: int, index: int) -> str | None:
        """The id of the trade at `index` within its step."""

    @abstractmethod
    def _publish(self, market: Market, step: MarketStep) -> None: ...

    @abstractmethod
    def _flush(self) -> None: ...
