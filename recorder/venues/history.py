"""What a venue offers of its past: which channels, how far back, and by which requests."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.venues.protocol import Endpoint, RestRequest


class SocketQuery(NamedTuple):
    """A request that is answered on a WebSocket."""

    text: str
    socket_seconds: float  # how long a socket that is used for nothing else may stay open


Pages: TypeAlias = Generator[RestRequest | SocketQuery, bytes, None]  # is sent the reply to each request


class OutOfReach(Exception):
    """Raised by `History.pages`: the venue has nothing older than `oldest`."""

    def __init__(self, oldest: int) -> None:
        self.oldest = oldest


class History(ABC):
    @abstractmethod
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        """Like `Venue.channels`, for what can be backfilled."""

    def reach(self, stream: Stream) -> int:
        """How far back the history goes, in ns."""
        return FOREVER

    @abstractmethod
    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        """Raises OutOfReach, or any of UNREADABLE for a reply that is an error."""
