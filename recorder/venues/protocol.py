"""What capture needs to know about a venue."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

from recorder.base.egress import Egress
from recorder.base.errors import UsageError
from recorder.base.streams import Origin, Stream, fold_symbol
from recorder.base.symbols import Kind, Perpetual, named_settlement, parse_perpetual
from recorder.book.chains import Chain, LinkedChain
from recorder.venues.client import ClientProtocol
from recorder.venues.contracts import ContractName, Terms, named_terms
from recorder.venues.instruments import Instrument
from recorder.venues.names import choose_channel, parse_dated
from recorder.venues.subscribing import Login, Renames, Subscribing

if TYPE_CHECKING:
    from recorder.venues.fetched import Polls, Snapshots
    from recorder.venues.history import History


@dataclass(frozen=True)
class Endpoint:
    """Where a feed's connections go."""

    market: str
    api: str = ""
    private: bool = False
    url: str | None = None
    rest_url: str | None = None
    egress: Egress = field(default_factory=Egress, repr=False)
    files_url: str | None = None  # of the daily files


class Rate(NamedTuple):
    times: int
    seconds: float


_CAUTIOUS_REST = Rate(5, 1.1)  # half of the strictest published limit


@dataclass(frozen=True)
class Limits:
    """The venue's caps, with a margin where network jitter could otherwise breach them."""

    streams_preferred: int  # per connection
    streams_most: int
    connections: int | None  # per address
    connects: Rate  # per address
    messages: Rate  # per connection
    subscribes: Rate | None = None  # per connection
    rest: Rate = _CAUTIOUS_REST  # per address, in the weights of `RestRequest`
    lifetime: float = math.inf  # seconds after which the venue ends a connection


@dataclass(frozen=True)
class Heartbeat:
    dead_after: float  # seconds without a byte
    ping: str | None = None  # what the client sends, if anything
    ping_every: float = 0


class Pace(NamedTuple):
    """When a channel is bound to send. Both are in seconds, and None where the venue promises nothing."""

    every: float | None = None  # at least this often, whatever the market does
    after_trade: float | None = None  # within this time of a trade of its symbol


FOLLOWS_TRADES = Pace(after_trade=5)


class RestRequest(NamedTuple):
    path: str
    params: Mapping[str, str | int] = {}
    weight: int = 1


class ClockRequest(NamedTuple):
    request: RestRequest
    time_mark: re.Pattern[bytes]  # where the reply has the venue's time, in ms


class Venue(ABC):
    name: str
    title: str  # as the venue writes its name
    kinds: Mapping[str, Kind]  # per market, the default first, what most of its instruments are
    contract_names: Mapping[str, Sequence[ContractName]] = {}  # per market of contracts
    tardis_ids: Mapping[str, str] = {}  # per market, where Tardis has the venue under another name
    private_markets: tuple[str, ...] = ()  # that only rows of private feeds name
    twin_markets: tuple[str, ...] = ()  # play-money copies of a perpetual market
    apis: tuple[str, ...] = ("",)
    # Config keys of its own. Each is a switch that selects the API of that name.
    api_switches: tuple[str, ...] = ()
    limits: Limits
    client: type[ClientProtocol]
    chain_rule: type[Chain] = LinkedChain  # of its incremental books, if it has any
    subscribing = Subscribing()
    # What only some venues have.
    history: "History | None" = None
    snapshots: "Snapshots | None" = None
    polls: "Polls | None" = None
    login: Login | None = None
    renames: Renames | None = None
    all_symbols = ""  # the symbol of a stream that covers many, whose rows name their own
    market_wide: tuple[str, ...] = ()  # the public channels that have only such a stream
    # ns between the stamps of frames that arrive together; more than 1 leaves room to reorder them.
    spacing = 1
    # Finds the part of a frame that names its stream; only compression depends on it.
    stream_mark: re.Pattern[bytes]
    time_mark: re.Pattern[bytes]  # finds the venue's times in a frame, in ms
    price_mark: re.Pattern[bytes]  # finds the last price in a ticker or a candle
    paces: Mapping[str, Pace] = {}  # by channel; trades, books and candles follow trades unless named
    # How `import` knows a capture of this venue: by a part of its addresses, or by its frames.
    domains: tuple[str, ...]
    frame_mark: re.Pattern[bytes]
    frames_name_market = True

    @property
    def joins_books(self) -> bool:
        return self.chain_rule.fetches_snapshot

    @property
    def has_private(self) -> bool:
        return self.login is not None

    @property
    def markets(self) -> tuple[str, ...]:
        return tuple(self.kinds)

    # Symbols and channels

    @abstractmethod
    def symbol(self, text: str, market: str) -> str:
        """The venue's spelling of a pair as a user wrote it."""

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        """Where such a contract trades, if anywhere."""
        return None

    def settled_symbol(self, symbol: str, settlement: str) -> str:
        """Where one pair has contracts in several settlement coins, the symbol of that one."""
        return symbol

    def dated_contract(self, named: Perpetual, expiry: date) -> tuple[str, str] | None:
        """The market and symbol of the future that is like this perpetual, if the venue has such."""
        return None

    def terms(self, market: str, symbol: str) -> Terms:
        """What the name alone says of an instrument."""
        return named_terms(symbol, self.kinds.get(market, "spot"), self.contract_names.get(market, ()))

    def locate(self, text: str, market: str | None) -> tuple[str, str]:
        """The market and the symbol that a user means. Raises UsageError.

        For a pattern it gives the form that `words.matching_symbols` takes.
        """
        settlement = named_settlement(text)
        if dated := parse_dated(text):
            market, symbol = self._locate_dated(text, *dated, market)
            return market, self._require_settlement(text, market, symbol, settlement)
        named = parse_perpetual(text)
        if named is None:
            market = market or self.markets[0]
            if "*" in text:
                return market, fold_symbol(text)
            return market, self._require_settlement(text, market, self.symbol(text, market), settlement)
        names_any_quote = "*" in named.pair and not (named.quote or settlement)
        if names_any_quote and market and self.kinds.get(market, "spot") != "spot":
            return market, f"{fold_symbol(named.pair)}:*"
        own_market = self._require_market(named, text)
        if market and market != own_market and market not in self.twin_markets:
            raise UsageError(f"{text!r} is a perpetual of the market {own_market}, not of {market}")
        market = market or own_market
        if "*" in named.pair:
            return market, f"{fold_symbol(named.pair)}:{settlement or '*'}"
        return market, self._require_settlement(text, market, self.symbol(named.pair, market), settlement)

    def _require_settlement(self, text: str, market: str, symbol: str, settlement: str | None) -> str:
        if settlement is None:
            return symbol
        symbol = self.settled_symbol(symbol, settlement)
        if self.terms(market, symbol).settlement != settlement:
            raise UsageError(
                f"{text!r} is settled in {settlement}, and {self.name} has no such contract in {market}"
            )
        return symbol

    def _locate_dated(self, text: str, named: Perpetual, expiry: date, market: str | None) -> tuple[str, str]:
        found = self.dated_contract(named, expiry)
        if found is None:
            raise UsageError(f"{text!r} names no dated future of {self.name}; write the venue's own symbol")
        if market and market != found[0]:
            raise UsageError(f"{text!r} is a future of the market {found[0]}, not of {market}")
        return found

    def _require_market(self, named: Perpetual, text: str) -> str:
        market = self.perpetual_market(named)
        if market is None:
            raise UsageError(f"{text!r} names a perpetual contract, and {self.name} has none of that kind")
        return market

    @abstractmethod
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        """Each word a config may use, candles aside, and the venue's channel for it."""

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        """The channel for each interval."""
        return {}

    def candle_words(self, endpoint: Endpoint) -> dict[str, str]:
        return {f"candles:{name}": channel for name, channel in self.candle_channels(endpoint).items()}

    def channel(self, word: str, endpoint: Endpoint) -> str:
        """The venue's channel for a word from a config."""
        candles = self.candle_words(endpoint)
        if not candles and word.strip().lower().startswith("candles"):
            advice = "build them from trades with Archive.bars"
            if "candles:1m" in self.history_channels(endpoint):
                advice += ", or fetch them with `recorder backfill`"
            raise UsageError(f"{self.name} streams no candles here; {advice}")
        return choose_channel(word, self.channels(endpoint) | candles, self.name)

    @abstractmethod
    def table(self, channel: str) -> str | None:
        """Where a channel's rows go; None if it is only journalled."""

    def streams(self, endpoint: Endpoint, symbols: Sequence[str], channels: Sequence[str]) -> list[Stream]:
        """May raise UsageError."""
        return [Stream(endpoint.market, symbol, channel) for symbol in symbols for channel in channels]

    def carrier(self, stream: Stream) -> Stream:
        """The subscription that brings a stream's rows."""
        return stream._replace(symbol=self.all_symbols) if stream.channel in self.market_wide else stream

    def opens_with_snapshot(self, channel: str) -> bool:
        """Whether a frame follows a subscription at once, however quiet the market."""
        return self.table(channel) == "books"

    def pace(self, channel: str) -> Pace:
        usual = FOLLOWS_TRADES if self.table(channel) in ("trades", "books", "candles") else Pace()
        return self.paces.get(channel, usual)

    def aggregates_trades(self, channel: str) -> bool:
        """Whether its rows sum up fills that another channel sends one by one, under other ids."""
        return False

    def trade_series(self, stream: Stream) -> Stream:
        """Streams that agree in this send the same trades under the same ids."""
        return stream if self.aggregates_trades(stream.channel) else stream._replace(channel="")

    # Books

    def is_incremental(self, channel: str) -> bool:
        return False

    def book_depth(self, channel: str) -> float:
        """Ranks a symbol's book channels: the fullest is the highest."""
        number = re.search(r"\d+", channel)
        return int(number[0]) if number else math.inf

    # Connections

    @abstractmethod
    def default_url(self, endpoint: Endpoint) -> str: ...

    def address(self, endpoint: Endpoint) -> str:
        return endpoint.url or self.default_url(endpoint)

    def url(self, endpoint: Endpoint, streams: Sequence[Stream]) -> str:
        return self.address(endpoint)

    def socket_kind(self, stream: Stream) -> str:
        """Only streams that agree in this can share a connection."""
        return ""

    def market_at(self, url: str) -> str | None:
        """The market that an address serves, where that can be told."""
        return None

    def origin(self, url: str, market: str | None = None) -> Origin:
        """What a connection to `url` implies. `market` is None for a capture made by another tool."""
        return Origin(market or self.market_at(url) or self.markets[0])

    @abstractmethod
    def heartbeat(self, endpoint: Endpoint) -> Heartbeat: ...

    def likeness(self, payload: bytes) -> bytes:
        match = self.stream_mark.search(payload)
        return match[0] if match else b""

    # REST and history

    @abstractmethod
    def default_rest_url(self, endpoint: Endpoint) -> str: ...

    def rest_url(self, endpoint: Endpoint) -> str | None:
        """None if the feed replaces the socket address but not this one."""
        return endpoint.rest_url or (None if endpoint.url else self.default_rest_url(endpoint))

    def rest_budget(self, endpoint: Endpoint) -> tuple[str, Rate]:
        """Feeds of one address that agree in the name share the rate."""
        return "", self.limits.rest

    def is_transient_error(self, reply: bytes) -> bool:
        """Whether an error in a reply is one that passes."""
        return False

    def ban_seconds(self, status: int, reply: bytes) -> float:
        """How long REST must rest after this error, where the venue has a rule but sends no Retry-After."""
        return 0

    @abstractmethod
    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        """Requests for the instrument list; later ones are fallbacks."""

    def next_page(self, request: RestRequest, page: bytes) -> RestRequest | None:
        """Where the list goes on, if it does. May raise any of UNREADABLE."""
        return None

    @abstractmethod
    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        """A list of several pages comes as a JSON array of them. May raise any of UNREADABLE."""

    def clock_request(self, endpoint: Endpoint) -> ClockRequest | None:
        return None

    def history_channels(self, endpoint: Endpoint) -> dict[str, str]:
        """Like `channels`, for what can be backfilled."""
        return self.history.channels(endpoint) if self.history else {}
