"""Step 1: which tables, exchanges, streams and times a query is about."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import TypeAlias

from recorder.base.errors import UsageError, choose
from recorder.base.streams import Stream, fold_symbol
from recorder.base.symbols import parse_perpetual
from recorder.base.times import FOREVER, TimeLike, parse_time, show_time
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.names import choose_channel
from recorder.venues.protocol import Endpoint, Venue
from recorder.venues.schema import BOOK_REACH

Names: TypeAlias = str | Iterable[str] | None
Spelling: TypeAlias = tuple[str, str]  # a market, empty for any, and a name in it
MARKET_TABLES = ("gaps", "trades", "books", "tickers", "candles")


def listed(names: Names) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def names_one(names: Names) -> bool:
    """Whether it is a single name, and no list or pattern."""
    return isinstance(names, str) and "*" not in names and "," not in names


@cache
def all_tables() -> tuple[str, ...]:
    """In the order in which rows of the same instant are replayed: a gap ends before data resumes."""
    return tuple(dict.fromkeys([*MARKET_TABLES, *(name for e in EXCHANGES for name in decoder_of(e).tables)]))


@cache
def stream_tables() -> tuple[str, ...]:
    """Those that public streams fill."""
    private = {table.name for e in EXCHANGES for table in decoder_of(e).tables.values() if table.private}
    return tuple(
        name for name in all_tables() if name not in {"gaps", INSTRUMENTS, BOOK_REACH.name, *private}
    )


def choose_tables(names: Names) -> list[str]:
    """Singular or plural. None is the market's tables and `gaps`."""
    words = listed(names)
    if words is None:
        return list(MARKET_TABLES)
    valid = all_tables()
    chosen = {choose("table", word + "s" * (f"{word.lower()}s" in valid), valid) for word in words}
    return [name for name in valid if name in chosen]


class NameFilter:
    """Words for symbols or channels as they were typed, each with the spellings that it stands for."""

    def __init__(self, fold: Callable[[str], str], spellings: dict[str, list[Spelling]]) -> None:
        self.spellings = spellings
        self.words = list(spellings)
        self._fold = fold
        self._exact: dict[Spelling, list[str]] = {}
        self._patterns: list[tuple[str, re.Pattern[str], str]] = []
        for word, own in spellings.items():
            for market, name in own:
                if "*" in word:
                    pattern = re.escape(fold(name)).replace(r"\*", ".*")
                    self._patterns.append((market, re.compile(pattern), word))
                else:
                    self._exact.setdefault((market, fold(name)), []).append(word)

    def words_for(self, market: str, name: str) -> list[str]:
        name = self._fold(name)
        words = self._exact.get(("", name)) or []
        words = words + self._exact.get((market, name), [])
        for only, pattern, word in self._patterns:
            if name and only in ("", market) and pattern.fullmatch(name):
                words.append(word)
        return words


def _symbol_spellings(word: str, venues: list[Venue]) -> list[Spelling]:
    """A perpetual's name, such as `BTC/USDT:USDT`, stands for its market alone."""
    spellings = [("", word)]
    for venue in venues:
        if parse_perpetual(word):
            with suppress(UsageError):
                spellings += filter(None, [venue.locate(word, None)])
        elif "*" not in word:
            for market in venue.markets:
                with suppress(UsageError):
                    spellings.append((market, venue.symbol(word, market)))
    return spellings


def _channel_spellings(word: str, venues: list[Venue]) -> Iterator[Spelling]:
    """A config's word, such as `trades`, stands for the channel that it would record in each market."""
    yield "", word
    for venue in venues:
        for market, api, private in product(venue.markets, venue.apis, {False, venue.has_private}):
            endpoint = Endpoint(market, api, private)
            words = venue.channels(endpoint) | venue.candle_words(endpoint) | venue.history_channels(endpoint)
            if word.strip().lower() == "candles":
                yield from ((market, name) for name in words.values() if venue.table(name) == "candles")
            with suppress(UsageError):
                yield market, choose_channel(word, words, venue.name)


def _fold_channel(channel: str) -> str:
    """`candle1m` and `candle1M` are a minute and a month."""
    channel = channel.strip()
    return channel[:-1].lower() + channel[-1] if channel[-2:-1].isdigit() else channel.lower()


@dataclass(frozen=True)
class Selection:
    """None selects all. The span is [start, end) of `ts_recv`."""

    exchanges: tuple[str, ...] = EXCHANGES
    markets: frozenset[str] | None = None
    symbols: NameFilter | None = None
    channels: NameFilter | None = None
    start: int = 0
    end: int = FOREVER
    streams: frozenset[Stream] | None = None  # in their exact spelling
    instrument: tuple[str, str] | None = None  # a market and a symbol, likewise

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
        venues = [venue_of(name) for name in EXCHANGES if name in named]
        first, last = 0 if start is None else parse_time(start), FOREVER if end is None else parse_time(end)
        if first > last:
            raise UsageError(f"the start, {show_time(first)}, is after the end, {show_time(last)}")
        selection = cls(tuple(venue.name for venue in venues), start=first, end=last)
        if markets is not None:
            valid = [
                market
                for name in EXCHANGES
                for market in (*venue_of(name).markets, *venue_of(name).private_markets)
            ]
            selection = replace(selection, markets=frozenset(choose("market", m, valid) for m in markets))
        if symbols is not None:
            spellings = {word: _symbol_spellings(word, venues) for word in symbols}
            selection = replace(selection, symbols=NameFilter(fold_symbol, spellings))
        if channels is not None:
            spellings = {word: list(_channel_spellings(word, venues)) for word in channels}
            selection = replace(selection, channels=NameFilter(_fold_channel, spellings))
        return selection

    @classmethod
    def of(cls, exchange: str, streams: Iterable[Stream]) -> "Selection":
        streams = frozenset(streams)
        markets, symbols, channels = zip(*streams, strict=True)
        return cls(
            (exchange,),
            frozenset(markets),
            NameFilter(fold_symbol, {"": list(set(zip(markets, symbols, strict=True)))}),
            NameFilter(_fold_channel, {"": list(set(zip(markets, channels, strict=True)))}),
            streams=streams,
        )

    def of_instrument(self, exchange: str, market: str, symbol: str) -> "Selection":
        symbols = NameFilter(fold_symbol, {"": [(market, symbol)]})
        markets = frozenset([market])
        return replace(self.only(exchange), markets=markets, symbols=symbols, instrument=(market, symbol))

    def channels_of(self, tables: Collection[str]) -> "Selection":
        """With only the channels that fill those tables; and with any channel, if it names none of them."""
        if self.channels is None:
            return self
        venues = list(map(venue_of, self.exchanges))
        kept = {}
        for word, spellings in self.channels.spellings.items():
            filled = {venue.table(name) for venue in venues for _, name in spellings} - {None}
            if not filled or not filled.isdisjoint(tables):
                kept[word] = spellings
        return replace(self, channels=NameFilter(_fold_channel, kept) if kept else None)

    def only(self, exchange: str) -> "Selection":
        return replace(self, exchanges=(exchange,))

    def during(self, start: int, end: int) -> "Selection":
        return replace(self, start=max(start, 0), end=min(end, FOREVER))

    def matches(self, stream: Stream) -> bool:
        if self.streams is not None:
            return stream in self.streams
        if self.instrument and stream[:2] != self.instrument:
            return False
        return (
            (self.symbols is None or bool(self.symbols.words_for(stream.market, stream.symbol)))
            and (self.markets is None or stream.market in self.markets)
            and (self.channels is None or bool(self.channels.words_for(stream.market, stream.channel)))
        )

    def may_concern(self, stream: Stream) -> bool:
        """As `matches`, but a gap that names no stream, or every symbol, may be a hole in any."""
        nameless = not stream.symbol and (not stream.market or stream.market in (self.markets or stream))
        is_wide = stream[1:] in _market_wide() and replace(
            self, symbols=None, streams=None, instrument=None
        ).matches(stream)
        return nameless or is_wide or self.matches(stream)


@cache
def _market_wide() -> set[tuple[str, str]]:
    return {
        (venue.all_symbols, channel) for venue in map(venue_of, EXCHANGES) for channel in venue.market_wide
    }
