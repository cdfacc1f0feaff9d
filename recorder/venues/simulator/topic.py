"""What a connection can subscribe to, and what is pushed to it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec

from recorder.venues.server import Json
from recorder.venues.simulator.candles import Interval
from recorder.venues.simulator.market import SimulatedTrade

Kind = Literal[
    "trades",
    "deltas",  # a book snapshot, then increments
    "depth",  # the top of the book, whole every time
    "chart",  # depth on a grid of prices
    "ticker",
    "quote",
    "last",
    "mark",
    "candles",
    "liquidations",
    "silent",  # accepted, with no market behind it
]

EVERY_SYMBOL = "*"  # the symbol of a topic that covers each market that trades, and starts none trading


class Topic(NamedTuple):
    """Connections with equal topics get the same bytes."""

    market: str
    symbol: str
    channel: str
    kind: Kind
    depth: int = 0
    interval: Interval = Interval.of("1m")
    variant: str = ""  # whatever else changes the bytes: an API version, or compression


class Push(NamedTuple):
    """A data frame, and the trades in it."""

    message: Json
    trades: Sequence[SimulatedTrade] = ()


def number(text: str) -> msgspec.Raw:
    """A JSON number with exactly these digits."""
    return msgspec.Raw(text)
