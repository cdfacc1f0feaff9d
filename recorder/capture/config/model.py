"""A configuration that has been checked. Symbols and channels are in the venue's spelling."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from recorder.base.errors import UsageError
from recorder.base.retention import Retention
from recorder.base.settings import Numbers
from recorder.base.streams import PRIVATE
from recorder.base.times import HOUR, MINUTE
from recorder.journal.writer import BUFFER_BYTES
from recorder.venues import venue_of
from recorder.venues.client import Credentials
from recorder.venues.protocol import Endpoint
from recorder.venues.words import matching_symbols


@dataclass(frozen=True)
class Feed:
    name: str
    exchange: str
    endpoint: Endpoint
    symbols: tuple[str, ...] = ()
    patterns: tuple[str, ...] = ()  # such as *USDT, as `Venue.locate` gives them
    channels: tuple[str, ...] = ()
    redundancy: int = 1
    strict_sequence: bool = False
    backfill: bool = True
    stall_after: float = 30  # seconds
    dead_after: float | None = None
    refresh_every: float = HOUR / 1e9
    credentials: Credentials | None = None
    missing_keys: str = ""  # why a private feed has no credentials

    @property
    def journal(self) -> str:
        return self.exchange + PRIVATE if self.endpoint.private else self.exchange

    def matching(self, symbols: Iterable[str], patterns: Iterable[str] | None = None) -> list[str]:
        """Those of `symbols` that its patterns mean, or the ones given."""
        patterns = self.patterns if patterns is None else patterns
        return matching_symbols(venue_of(self.exchange), self.endpoint.market, patterns, symbols)

    def shares_sockets_with(self, other: "Feed") -> bool:
        """Whether one can become the other by subscribing and unsubscribing alone."""
        return other == replace(
            self, name=other.name, symbols=other.symbols, patterns=other.patterns, channels=other.channels,
            redundancy=other.redundancy,
        )  # fmt: skip


@dataclass(frozen=True)
class Config:
    data_dir: Path
    feeds: tuple[Feed, ...]
    roll_every: int = 5 * MINUTE
    numbers: Numbers | None = None  # None: whatever the archive has, or float
    buffer: int = BUFFER_BYTES
    pack_journal: bool = True
    metrics: tuple[str, int] | None = None
    store: str | None = None
    retention: Retention = field(default_factory=Retention)


@dataclass(frozen=True)
class Shard:
    index: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """`2/5`, or `2of5` and `2-5`, which fit in the name of a systemd instance."""
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:/|of|-)\s*(\d{1,4})\s*", text)
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise UsageError(f"{text!r} is not a shard; the second of five is 2/5, and they count from 1")
        return cls(int(match[1]), int(match[2]))

    @property
    def role(self) -> str:
        return "run" if self.count == 1 else f"run{self.index}of{self.count}"

    def owns(self, exchange: str, market: str, symbol: str) -> bool:
        """Rendezvous hashing: the same on every host, and a new shard only takes symbols from others."""

        def weight(index: int) -> bytes:
            return hashlib.sha256(f"{index}/{exchange}/{market}/{symbol}".encode()).digest()

        return self.count == 1 or max(range(1, self.count + 1), key=weight) == self.index
