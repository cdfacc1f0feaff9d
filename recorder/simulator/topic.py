"""What a connection can subscribe to."""

from typing import Literal, NamedTuple

from recorder.simulator.candles import Interval

Kind = Literal[
    "trades",
    "deltas",  # a book snapshot, then increments
    "depth",  # the top of the book, whole every time
    "chart",  # BGE's percent10
    "ticker",
    "quote",
    "last",
    "mark",
    "candles",
    "silent",  # accepted, with no market behind it
]


class Topic(NamedTuple):
    """Connections with equal topics get the same bytes."""

    market: str
    symbol: str
    channel: str
    kind: Kind
    depth: int = 0
    interval: Interval = Interval.of("1m")
    dialect: str = ""  # whatever else changes the bytes: an API version, or compression
