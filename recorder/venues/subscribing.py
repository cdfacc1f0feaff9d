"""How streams are asked for, and what the answers prove. A venue overrides what it does otherwise."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set

from recorder.base.streams import Stream
from recorder.venues.client import ClientProtocol, Credentials, Request

ACK_SECONDS = 10


class Subscribing:
    """The usual way: requests on an open socket, each of which is acknowledged or refused."""

    tries = 3  # requests that may go unanswered before a stream is set aside
    no_answer = "no ack came"
    # Seconds that an answer may take, once another stream of the connection has had its own.
    patience_beside_others: float = ACK_SECONDS

    def asked_by_handshake(self, streams: Sequence[Stream]) -> Sequence[Stream]:
        """Those of a new connection's streams that need no request."""
        return ()

    def confirmed_by_handshake(self, streams: Sequence[Stream]) -> Sequence[Stream]:
        """Those that need no ack either."""
        return ()

    def handshake_refusal(self, status: int) -> str:
        """Why the streams were refused, if a failed handshake with this HTTP status means that they were."""
        return ""

    def requests(
        self, client: ClientProtocol, streams: Sequence[Stream], *, subscribe: bool
    ) -> list[Request] | None:
        """None if the change takes a new connection."""
        return client.requests(streams, subscribe=subscribe)

    def refusal_despite_ack(self, absence: str) -> str:
        """Why an acknowledged stream that sends nothing counts as refused, if it does.

        `absence` is what the venue's list of instruments says against the symbol.
        """
        return ""

    def keepalive_stream(self, streams: Sequence[Stream]) -> Stream | None:
        """A stream to add to a silent connection, if the venue closes those."""
        return None


class Renames(ABC):
    """For a venue that accepts a symbol's old name, and answers with frames under the new one."""

    @abstractmethod
    def old_name(self, stream: Stream, silent: Set[str]) -> str | None:
        """Which of the `silent` symbols now comes as this stream, if that can be told."""


class Login(ABC):
    """For a venue with private feeds."""

    @abstractmethod
    def message(self, credentials: Credentials, now: int) -> tuple[str, str]:
        """The login message, and the same with its secrets removed."""
