"""A venue's side of a WebSocket, with no I/O. The simulator and `replay --serve` both speak through it.

It shares no code with the venue's client, so that a mistake in one cannot hide in the other.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import msgspec

from recorder.base.streams import Stream
from recorder.book.raw_book import RawBook

Json: TypeAlias = dict[str, Any]
Message: TypeAlias = str | bytes  # a text frame, or a binary one


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def parse_object(text: str | bytes) -> Json:
    """Empty for anything but a JSON object."""
    try:
        return msgspec.json.decode(text, type=Json)
    except (msgspec.MsgspecError, RecursionError):
        return {}


class Unavailable(NamedTuple):
    """Why a stream cannot be subscribed to."""

    channel_exists: bool
    why: str = ""  # in place of the venue's own words


class ServerHeartbeat(NamedTuple):
    every: float = math.inf  # seconds between the server's pings; infinite where the client pings
    patience: float = math.inf  # seconds without a heartbeat from the client before it is dropped


class RebuiltBook(NamedTuple):
    """A book as it stood in the middle of a recording."""

    sequence: int | None
    ms: int  # the venue's time of its last change
    text: Callable[[Sequence[int]], RawBook]  # with prices and sizes padded to so many places


class Backend(ABC):
    """What stands behind one connection. A replay enforces no limit and plays no fault, as here."""

    is_strict = False  # about how a request is spelled
    market: str | None = None  # where the address that was connected to implies one

    @abstractmethod
    def now_ms(self) -> int: ...

    @abstractmethod
    def reply(self, message: Message) -> None: ...

    @abstractmethod
    def unavailable(self, stream: Stream, variant: str = "") -> Unavailable | None:
        """`variant` is whatever else changes a stream's bytes: a version of the API, or compression."""

    @abstractmethod
    def subscribe(self, stream: Stream, variant: str = "") -> None: ...

    @abstractmethod
    def unsubscribe(self, stream: Stream, variant: str = "") -> None: ...

    def within(self, count: int, seconds: float) -> bool:
        """Counts one event against this connection's limit of that size."""
        return True

    def has_room(self, stream: Stream, variant: str, most: int) -> bool:
        return True

    def loses_request(self) -> bool:
        return False

    def log_in(self, request: Json) -> tuple[int, str] | None:
        """The error's code and text, if any. Code 0 stands for the venue's general one."""
        return 0, "a replay serves no private feeds"

    def query(self, stream: Stream, request: Json) -> object | None:
        """The data that answers a one-off request."""
        return None

    def breach(self, what: str) -> None:  # noqa: B027
        """The client has broken a limit."""

    def cut(self) -> None:  # noqa: B027
        """Ends the connection."""

    def heard(self) -> None:  # noqa: B027
        """The client has sent its heartbeat."""


class SnapshotRoute(ABC):
    """For a venue whose clients fetch a book's snapshot over HTTP."""

    @abstractmethod
    def book_of(self, target: str) -> Stream | None:
        """The book that a request asks for, if it is one for a snapshot."""

    @abstractmethod
    def reply(self, market: str, book: RebuiltBook) -> Json: ...


class Server(ABC):
    """One connection."""

    path: ClassVar[str]  # the usual one
    reads_pongs = False  # the client's heartbeat is a WebSocket pong
    snapshot_route: ClassVar[SnapshotRoute | None] = None

    def __init__(self, backend: Backend, target: str) -> None:
        self.backend = backend
        self.target = target
        self.words = target.partition("?")[0].strip("/").split("/")

    @classmethod
    @abstractmethod
    def owns_path(cls, words: list[str]) -> bool:
        """Whether a client that asks for this path expects this venue."""

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        """The same for its first message, where the path does not tell."""
        return False

    @classmethod
    def encode(cls, payload: bytes, variant: str = "") -> Message:
        return payload.decode()

    @abstractmethod
    def heartbeat(self) -> ServerHeartbeat: ...

    def ping(self) -> Message | None:
        """None for a WebSocket ping."""
        return None

    def refusal(self) -> int | None:
        """The HTTP status with which the handshake is turned away, if it is."""
        return None

    def open(self) -> None:  # noqa: B027
        """Acts on the URL."""

    def receive(self, text: str) -> None:  # noqa: B027
        """Acts on a client's message."""

    def expel(self, what: str) -> None:
        self.backend.breach(what)
        self.backend.cut()

    # A replay has only what was recorded, and a client may ask for something near it.

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        """The recorded stream from which one is served."""
        return asked if asked in recorded else None

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        """A recorded frame, for each of the streams that are served from it."""
        return ((stream, payload) for stream in asked)

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        """A frame that opens an incremental book, made in the image of the update that follows it.

        Where every frame is a whole book, that frame itself will do.
        """
        return update

    def whole_frame(self, row: Mapping[str, str], partial: bytes) -> bytes:
        """A frame with the unchanged values of its row put back, where the venue leaves them out.

        Times are in ms.
        """
        return partial
