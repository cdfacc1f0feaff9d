"""Data that a venue does not stream: book snapshots, and channels that are polled.

Each reply is wrapped as a frame of its stream, and journalled among the stream's other frames.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from recorder.base.streams import Stream
from recorder.venues.protocol import RestRequest


class Depth(NamedTuple):
    """A size of snapshot that can be asked for."""

    levels: int  # a side
    weight: int


class Sides(NamedTuple):
    """The prices at which a snapshot or an update has orders, in any order."""

    bids: list[float]
    asks: list[float]


class Snapshots(ABC):
    """For books under `JoinedChain`."""

    @abstractmethod
    def depths(self, stream: Stream) -> Sequence[Depth]:
        """The usual one first, and the deepest last."""

    @abstractmethod
    def request(self, stream: Stream, depth: Depth) -> RestRequest: ...

    @abstractmethod
    def frame(self, stream: Stream, depth: Depth, reply: bytes) -> bytes: ...

    @abstractmethod
    def prices(self, frame: bytes) -> Sides:
        """Of a snapshot's frame or an update. May raise any of UNREADABLE."""


class Polls(ABC):
    channels: tuple[str, ...]
    every: float  # seconds between two polls of a stream, where the weight allows

    @abstractmethod
    def request(self, stream: Stream) -> RestRequest: ...

    @abstractmethod
    def frame(self, stream: Stream, reply: bytes) -> bytes: ...
