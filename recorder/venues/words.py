"""What a user's symbol, pattern or channel means in a market. A config and a filter both ask here."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

from recorder.base.errors import UsageError
from recorder.base.streams import fold_symbol
from recorder.venues.contracts import pair_name
from recorder.venues.names import choose_channel
from recorder.venues.protocol import Endpoint, Venue


def matching_symbols(venue: Venue, market: str, patterns: Iterable[str], symbols: Iterable[str]) -> list[str]:
    """`patterns` are as `Venue.locate` gives them."""
    patterns = list(patterns)
    return [
        symbol for symbol in symbols if any(_fits(venue, market, pattern, symbol) for pattern in patterns)
    ]


class SymbolWords:
    """A filter's words in one market. Each means what a config would record for it, and its very name too."""

    def __init__(self, venue: Venue, market: str, words: Iterable[str]) -> None:
        self._venue = venue
        self._market = market
        self._by_name: dict[str, list[str]] = defaultdict(list)  # by folded symbol
        self._patterns: dict[str, str] = {}  # by word
        for word in words:
            located = word
            with suppress(UsageError):  # it is a name of some other market
                located = venue.locate(word, market)[1]
                if "*" in word:
                    self._patterns[word] = located
            if "*" not in word:
                for name in {fold_symbol(word), fold_symbol(located)}:
                    self._by_name[name].append(word)

    @property
    def names(self) -> list[str]:
        """The folded symbols that the words mean, patterns aside."""
        return list(self._by_name)

    def meaning(self, symbol: str) -> list[str]:
        """The words that mean the symbol."""
        if not symbol:
            return []
        fitting = [
            word
            for word, pattern in self._patterns.items()
            if _fits(self._venue, self._market, pattern, symbol)
        ]
        return self._by_name.get(fold_symbol(symbol), []) + fitting


def _fits(venue: Venue, market: str, pattern: str, symbol: str) -> bool:
    """A pattern fits the symbol or its pair. One that ends in `:` and a coin or `*` fits only perpetuals."""
    of_name, names_perpetual, settlement = pattern.partition(":")
    regex = wildcard(of_name)
    if not names_perpetual and regex.fullmatch(fold_symbol(symbol)):
        return True
    terms = venue.terms(market, symbol)
    if names_perpetual and (terms.kind != "perpetual" or settlement not in ("*", terms.settlement)):
        return False
    return bool(regex.fullmatch(pair_name(symbol, terms)))


@lru_cache(maxsize=2**10)
def wildcard(pattern: str) -> re.Pattern[str]:
    return re.compile(re.escape(pattern).replace(r"\*", ".*"))


def means_channel(venue: Venue, word: str, market: str, channel: str) -> bool:
    """Whether a config with that word would record the channel. Any other word is a channel's name."""
    if "*" in word:
        return bool(channel and wildcard(_fold_channel(word)).fullmatch(_fold_channel(channel)))
    if word.strip().lower() == "candles":
        return venue.table(channel) == "candles"
    return _fold_channel(channel) in (_configured_channels(venue, word, market) or {_fold_channel(word)})


@lru_cache(maxsize=2**12)
def _configured_channels(venue: Venue, word: str, market: str) -> frozenset[str]:
    """For any of the venue's APIs, public or private. What is only ever backfilled counts too."""
    found = set()
    for api in venue.apis:
        for private in {False, venue.has_private}:
            endpoint = Endpoint(market if market in venue.markets else venue.markets[0], api, private)
            words = venue.history_channels(endpoint) | venue.channels(endpoint) | venue.candle_words(endpoint)
            with suppress(UsageError):
                found.add(_fold_channel(choose_channel(word, words, venue.name)))
    return frozenset(found)


def _fold_channel(channel: str) -> str:
    """`candle1m` and `candle1M` are a minute and a month."""
    channel = channel.strip()
    return channel[:-1].lower() + channel[-1] if channel[-2:-1].isdigit() else channel.lower()


def tables_meant(venue: Venue, word: str) -> set[str]:
    """Those that the channels which a word names would fill."""
    channels = {word.strip()}
    for market in venue.markets:
        endpoint = Endpoint(market, venue.apis[0])
        with suppress(UsageError):
            channels.add(venue.channel(word, endpoint))
    return {table for channel in channels if (table := venue.table(channel))}
