"""The client's side of a connection: its requests, and what capture reads of each frame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import count
from typing import NamedTuple, Protocol

import msgspec

from recorder.base.streams import Origin, Stream

# What reading a frame can raise. msgspec reports runaway nesting as RecursionError.
UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
LONGEST_HEAD = 512  # of a frame's text before its data, to be worth remembering


@dataclass(frozen=True)
class Credentials:
    key: str = field(repr=False)
    secret: str = field(repr=False)
    passphrase: str = field(repr=False)


class Request(NamedTuple):
    text: str
    streams: Sequence[Stream]


class ControlKind(Enum):
    ACK = auto()
    REFUSAL = auto()
    TRY_AGAIN = auto()  # that subscription may succeed if repeated
    ANSWER = auto()  # send `text` at once
    LOGGED_IN = auto()
    LOGIN_FAILED = auto()  # may pass next time
    WRONG_KEY = auto()  # never will
    LOGGED_OUT = auto()
    RECONNECT = auto()  # the venue is about to close the socket
    SLOW_DOWN = auto()
    HISTORY = auto()  # the reply to a `SocketQuery`
    ERROR = auto()


@dataclass(frozen=True, slots=True)
class Control:
    """A frame that is not market data."""

    kind: ControlKind
    stream: Stream | None = None
    text: str = ""
    others: Sequence[Stream] = ()  # where one reply answers a request for several

    @property
    def streams(self) -> Sequence[Stream]:
        return (self.stream, *self.others) if self.stream else self.others


class Envelope(msgspec.Struct, gc=False):
    """What capture reads of a data frame. A Struct is made faster than a NamedTuple."""

    stream: Stream
    is_snapshot: bool = False
    sequence: int | None = None
    previous: int | None = None  # the sequence before it


class Links(Protocol):
    """Where a book's update lies in its chain."""

    sequence: int | None
    previous: int | None


class ClientProtocol(ABC):
    """The client's side of one connection, with no I/O."""

    # If set, a frame's *head* is its text before this. Capture learns the heads of the streams that have no
    # chain to check, and from then on parses none of their frames.
    head_end = b""
    # If set, a head also tells a book's update from its snapshot, and capture reads only the update's links.
    # It gives None for a frame that has to be read whole.
    read_links: Callable[[bytes], Links | None] | None = None

    def __init__(self, origin: Origin, api: str = "") -> None:
        self.origin = origin
        self.api = api

    @abstractmethod
    def read(self, payload: bytes) -> Envelope | Control | None:
        """Classify an inflated frame. May raise any of UNREADABLE."""

    def is_head_of_data(self, head: bytes) -> bool:
        """Whether this head of a data frame names its stream, so that all frames with it are its data."""
        return False

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        return []


class NumberedRequests(ClientProtocol):
    """A client that names one stream in each request, and knows a reply by the request's number."""

    def __init__(self, origin: Origin, api: str = "") -> None:
        super().__init__(origin, api)
        self._ids = count(1)
        self._asked: dict[str, Stream] = {}  # subscriptions that are not yet answered

    @abstractmethod
    def _message(self, number: str, stream: Stream, *, subscribe: bool) -> object: ...

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        numbered = {str(next(self._ids)): stream for stream in streams}
        if subscribe:
            self._asked |= numbered
        requests = []
        for number, stream in numbered.items():
            message = self._message(number, stream, subscribe=subscribe)
            requests.append(Request(msgspec.json.encode(message).decode(), [stream]))
        return requests
