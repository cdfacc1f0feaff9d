"""Step 1: which tables, exchanges, streams and times a query is about."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias, get_args

from recorder.base.errors import UsageError, choose
from recorder.base.streams import Stream, fold_symbol
from recorder.base.symbols import Kind
from recorder.base.times import FOREVER, TimeLike, parse_time, show_time
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.schema import BOOK_REACH, GAP_TABLES, LOSSES, OFF_BOOK_TRADES
from recorder.venues.words import SymbolWords, means_channel, tables_meant

Names: TypeAlias = str | Iterable[str] | None
MARKET_TABLES = ("gaps", "trades", "books", "tickers", "candles")


def listed(names: Names) -> list[str] | None:
    """A text may hold several names, with commas between."""
    if names is None:
        return None
    if not isinstance(names, str):
        return list(names)
    return [name.strip() for name in names.split(",") if name.strip()] if "," in names else [names]


def names_one(names: Names) -> bool:
    """Whether it is a single name, and no list or pattern."""
    return isinstance(names, str) and "*" not in names and "," not in names


@cache
def all_tables() -> tuple[str, ...]:
    """In the order in which rows of the same instant are replayed: a gap ends before data resumes."""
    of_venues = (name for exchange in EXCHANGES for name in decoder_of(exchange).tables)
    return tuple(dict.fromkeys([LOSSES.name, *MARKET_TABLES, *of_venues]))


@cache
def stream_tables() -> tuple[str, ...]:
    """Those that public streams fill."""
    private = {table.name for e in EXCHANGES for table in decoder_of(e).tables.values() if table.private}
    return tuple(
        name
        for name in all_tables()
        if name not in {*GAP_TABLES, INSTRUMENTS, BOOK_REACH.name, OFF_BOOK_TRADES.name, *private}
    )


def choose_tables(names: Names, *, losses: bool = False) -> list[str]:
    """Singular or plural. None is the market's tables and `gaps`."""
    words = listed(names)
    if words is None:
        words = list(MARKET_TABLES)
    chosen = {choose_table(word, all_tables()) for word in words}
    if losses:
        chosen.add(LOSSES.name)
    return [name for name in all_tables() if name in chosen]


def choose_table(word: str, valid: Collection[str]) -> str:
    return choose("table", f"{word}s" if f"{word.lower()}s" in valid else word, valid)


@lru_cache(2**16)
def _folded(symbol: bytes) -> str:
    """One question makes many filters, and each meets the same symbols."""
    return fold_symbol(symbol.decode())


class _Candidates(NamedTuple):
    folded: set[str]
    seen: set[bytes]
    wanted: set[bytes]


@dataclass(frozen=True)
class StreamFilter:
    """Words as a user wrote them, or exact names. None selects all. `venues.words` says what words mean."""

    markets: frozenset[str] | None = None
    symbols: tuple[str, ...] | None = None
    channels: tuple[str, ...] | None = None
    kinds: frozenset[str] | None = None
    instrument: tuple[str, str] | None = None  # a market and a symbol, exactly
    streams: frozenset[Stream] | None = None
    # What has been worked out so far, by exchange:
    _verdicts: dict[str, dict[Stream, bool]] = field(default_factory=dict, init=False, compare=False)
    _candidates: dict[str, _Candidates] = field(default_factory=dict, init=False, compare=False)
    _symbol_words: dict[tuple[str, str], SymbolWords] = field(default_factory=dict, init=False, compare=False)

    @property
    def names_symbols(self) -> bool:
        return not (self.symbols is None and self.instrument is None and self.streams is None)

    @property
    def names_trades(self) -> bool:
        """Whether it has the channel word `trades`, for which aggregated trades may stand in."""
        return any(word.strip().lower() == "trades" for word in self.channels or ())

    @property
    def names_few_symbols(self) -> bool:
        """Whether `candidate_symbols` can be used."""
        return self.names_symbols and not any("*" in word for word in self.symbols or ())

    def candidate_symbols(self, exchange: str, symbols: set[bytes]) -> set[bytes]:
        """Of symbols in UTF-8, at least those that it may concern in some market."""
        if exchange not in self._candidates:
            self._candidates[exchange] = _Candidates(self._folded_symbols(exchange), set(), set())
        known = self._candidates[exchange]
        unseen = symbols - known.seen
        known.wanted.update(symbol for symbol in unseen if _folded(symbol) in known.folded)
        known.seen.update(unseen)
        return known.wanted & symbols

    def _folded_symbols(self, exchange: str) -> set[str]:
        venue = venue_of(exchange)
        if self.streams is not None:
            names = {stream.symbol for stream in self.streams}
        elif self.instrument:
            names = {self.instrument[1]}
        else:
            names = {name for market in venue.markets for name in self._words_in(exchange, market).names}
        return set(map(fold_symbol, {"", venue.all_symbols, *names}))

    def _words_in(self, exchange: str, market: str) -> SymbolWords:
        if (exchange, market) not in self._symbol_words:
            self._symbol_words[exchange, market] = SymbolWords(venue_of(exchange), market, self.symbols or ())
        return self._symbol_words[exchange, market]

    def symbol_words_for(self, exchange: str, market: str, symbol: str) -> list[str]:
        return self._words_in(exchange, market).meaning(symbol)

    def channel_words_for(self, exchange: str, stream: Stream, *, may_stand_in: bool = False) -> list[str]:
        """With `may_stand_in`, the word `trades` also means a channel that aggregates them."""
        venue = venue_of(exchange)
        stands_in = may_stand_in and venue.aggregates_trades(stream.channel)
        return [
            word
            for word in self.channels or ()
            if means_channel(venue, word, stream.market, stream.channel)
            or (stands_in and word.strip().lower() == "trades")
        ]

    def matches(self, exchange: str, stream: Stream) -> bool:
        if self.streams is not None:
            return stream in self.streams
        verdicts = self._verdicts.setdefault(exchange, {})
        if stream not in verdicts:
            has_channel = self.channels is None or bool(self.channel_words_for(exchange, stream))
            verdicts[stream] = has_channel and self.matches_instrument(exchange, stream.market, stream.symbol)
        return verdicts[stream]

    def matches_instrument(self, exchange: str, market: str, symbol: str) -> bool:
        return (
            (self.markets is None or market in self.markets)
            and (self.instrument is None or (market, symbol) == self.instrument)
            and (self.symbols is None or bool(self.symbol_words_for(exchange, market, symbol)))
            and (self.kinds is None or venue_of(exchange).terms(market, symbol).kind in self.kinds)
        )

    def may_concern(self, exchange: str, stream: Stream) -> bool:
        """As `matches`, but a gap that names no stream, or every symbol, may be a hole in any."""
        is_in_markets = self.markets is None or stream.market in self.markets
        if not stream.symbol and (is_in_markets or not stream.market):
            return True
        venue = venue_of(exchange)
        if stream.symbol == venue.all_symbols and stream.channel in venue.market_wide and is_in_markets:
            if self.streams is not None:
                return any(venue.carrier(own) == stream for own in self.streams)
            return self.channels is None or bool(self.channel_words_for(exchange, stream))
        return self.matches(exchange, stream)

    def stand_ins(self, exchange: str, trade_streams: Collection[Stream]) -> set[Stream]:
        """The aggregated trades that the word `trades` selects: those of instruments that have no others."""
        if self.channels is None:
            return set()
        aggregates = venue_of(exchange).aggregates_trades
        with_fills = {stream[:2] for stream in trade_streams if not aggregates(stream.channel)}
        return {
            stream
            for stream in trade_streams
            if stream[:2] not in with_fills
            and self.channel_words_for(exchange, stream, may_stand_in=True)
            and self.matches_instrument(exchange, stream.market, stream.symbol)
        }


_EVERYTHING = StreamFilter()


@dataclass(frozen=True)
class Selection:
    """The span is [start, end) of `ts_recv`."""

    exchanges: tuple[str, ...] = EXCHANGES
    filter: StreamFilter = _EVERYTHING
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
        kind: Names = None,
    ) -> "Selection":
        exchanges = listed(exchange)
        named = EXCHANGES if exchanges is None else [venue_of(name).name for name in exchanges]
        first = 0 if start is None else parse_time(start)
        last = FOREVER if end is None else parse_time(end)
        if first > last:
            raise UsageError(f"the start, {show_time(first)}, is after the end, {show_time(last)}")
        streams = StreamFilter(
            markets=_chosen("market", market, _all_markets()),
            symbols=_words(symbol),
            channels=_words(channel),
            kinds=_chosen("kind", kind, get_args(Kind)),
        )
        return cls(tuple(name for name in EXCHANGES if name in named), streams, first, last)

    @classmethod
    def of(cls, exchange: str, streams: Iterable[Stream]) -> "Selection":
        exact = frozenset(streams)
        return cls((exchange,), StreamFilter(frozenset(stream.market for stream in exact), streams=exact))

    @property
    def is_filtered(self) -> bool:
        """Whether it can leave out some of an exchange's streams."""
        return self.filter != _EVERYTHING

    def of_instrument(self, exchange: str, market: str, symbol: str) -> "Selection":
        streams = replace(self.filter, markets=frozenset([market]), symbols=None, instrument=(market, symbol))
        return replace(self, exchanges=(exchange,), filter=streams)

    def of_whole_markets(self) -> "Selection":
        return replace(self, filter=StreamFilter(self.filter.markets))

    def channels_of(self, tables: Collection[str]) -> "Selection":
        """With only the channels that fill those tables; and with any channel, if it names none of them."""
        kept = []
        for word in self.filter.channels or ():
            filled = {
                table for exchange in self.exchanges for table in tables_meant(venue_of(exchange), word)
            }
            if not filled or not filled.isdisjoint(tables):
                kept.append(word)
        return replace(self, filter=replace(self.filter, channels=tuple(kept) or None))

    def only(self, exchange: str) -> "Selection":
        return replace(self, exchanges=(exchange,))

    def during(self, start: int, end: int) -> "Selection":
        return replace(self, start=max(start, 0), end=min(end, FOREVER))

    def matches(self, exchange: str, stream: Stream) -> bool:
        return self.filter.matches(exchange, stream)

    def may_concern(self, exchange: str, stream: Stream) -> bool:
        return self.filter.may_concern(exchange, stream)


def _words(names: Names) -> tuple[str, ...] | None:
    words = listed(names)
    return None if words is None else tuple(words)


def _chosen(what: str, names: Names, valid: Collection[str]) -> frozenset[str] | None:
    words = listed(names)
    return None if words is None else frozenset(choose(what, word, valid) for word in words)


def _all_markets() -> list[str]:
    return [
        market for venue in map(venue_of, EXCHANGES) for market in (*venue.markets, *venue.private_markets)
    ]
