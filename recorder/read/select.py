"""Which exchanges, streams and times a query is about."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

from recorder.base.errors import UsageError, choose
from recorder.base.streams import Stream, fold_symbol
from recorder.base.times import FOREVER, TimeLike, parse_time, show_time
from recorder.roll.catalog.row_groups import Where
from recorder.venues import EXCHANGES, decoder_of, venue_of

Names: TypeAlias = str | Iterable[str] | None
MARKET_TABLES = ("gaps", "trades", "books", "tickers", "candles")


def listed(names: Names) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def _fold_channel(channel: str) -> str:
    """`candle1m` and `candle1M` are a minute and a month."""
    channel = channel.strip()
    return channel[:-1].lower() + channel[-1] if channel[-2:-1].isdigit() else channel.lower()


@dataclass(frozen=True)
class Selection:
    """None selects all. Symbols and channels are folded. The span is [start, end) of `ts_recv`."""

    exchanges: tuple[str, ...] = EXCHANGES
    markets: frozenset[str] | None = None
    symbols: frozenset[str] | None = None
    channels: frozenset[str] | None = None
    start: int = 0
    end: int = FOREVER

    @classmethod
    def parse(
        cls,
        exchange: Names = None,
        symbol: Names = None,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        market: Names = None,
        channel: Names = None,
    ) -> "Selection":
        exchanges, markets, symbols, channels = map(listed, (exchange, market, symbol, channel))
        named = EXCHANGES if exchanges is None else [venue_of(name).name for name in exchanges]
        valid = [market for name in EXCHANGES for market in venue_of(name).markets] + ["uta"]
        first, last = 0 if start is None else parse_time(start), FOREVER if end is None else parse_time(end)
        if first > last:
            raise UsageError(f"the start, {show_time(first)}, is after the end, {show_time(last)}")
        return cls(
            tuple(name for name in EXCHANGES if name in named),
            None if markets is None else frozenset(choose("market", word, valid) for word in markets),
            # ccxt writes a future as BTC/USDT:USDT.
            None if symbols is None else frozenset(fold_symbol(s.partition(":")[0]) for s in symbols)
            | frozenset(map(fold_symbol, symbols)),
            None if channels is None else frozenset(map(_fold_channel, channels)),
            first,
            last,
        )  # fmt: skip

    @classmethod
    def of(cls, exchange: str, streams: Iterable[Stream]) -> "Selection":
        """Covers the streams, and may cover others that share their names."""
        markets, symbols, channels = zip(*streams, strict=True)
        folded = frozenset(map(fold_symbol, symbols)), frozenset(map(_fold_channel, channels))
        return cls((exchange,), frozenset(markets), *folded)

    def only(self, exchange: str) -> "Selection":
        return replace(self, exchanges=(exchange,))

    def during(self, start: int, end: int) -> "Selection":
        return replace(self, start=max(start, 0), end=min(end, FOREVER))

    def matches(self, stream: Stream) -> bool:
        return (
            (self.symbols is None or fold_symbol(stream.symbol) in self.symbols)
            and (self.markets is None or stream.market in self.markets)
            and (self.channels is None or _fold_channel(stream.channel) in self.channels)
        )

    def may_concern(self, stream: Stream) -> bool:
        """As `matches`, but a gap that names no stream may be a hole in any."""
        nameless = not stream.symbol and (not stream.market or stream.market in (self.markets or stream))
        return nameless or self.matches(stream)

    def where(self, streams: Iterable[Stream]) -> Where:
        """The same in the exact spellings of the streams that it matched."""
        filters = self.markets, self.symbols, self.channels
        spellings = map(set, zip(*streams, strict=True))
        markets, symbols, channels = (given and own for given, own in zip(filters, spellings, strict=True))
        return Where(markets, symbols, channels, self.start, self.end)


@cache
def all_tables() -> tuple[str, ...]:
    """In the order in which rows of the same instant are replayed: a gap ends before data resumes."""
    return tuple(dict.fromkeys([*MARKET_TABLES, *(name for e in EXCHANGES for name in decoder_of(e).tables)]))


def choose_tables(names: Names) -> list[str]:
    """Singular or plural. None is the market's tables and `gaps`."""
    words = listed(names)
    if words is None:
        return list(MARKET_TABLES)
    valid = all_tables()
    chosen = {choose("table", word + "s" * (f"{word.lower()}s" in valid), valid) for word in words}
    return [name for name in valid if name in chosen]
