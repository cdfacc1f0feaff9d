"""One client's WebSocket, and the faults that can be played on it."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import trio
from wsproto import events
from wsproto.connection import Connection as FrameParser
from wsproto.connection import ConnectionType

from recorder.simulator import wire
from recorder.simulator.clock import RateLimit
from recorder.simulator.link import Link
from recorder.simulator.topic import Topic

# Room for a few injected frames of the largest size that a recorder has to survive.
MAX_BACKLOG = 64 << 20


class Owner(Protocol):
    """The venue, as its connections see it."""

    frames_sent: int

    def breach(self, what: str) -> None: ...
    def forget(self, connection: "Connection") -> None: ...


class Connection:
    def __init__(self, owner: Owner, link: Link, host: str, path: str, keep_received: bool) -> None:
        self.host = host
        self.path = path
        self.received: list[str] = []
        self.topics: set[Topic] = set()
        self.is_open = True
        self.is_frozen = False
        self.is_muted = False
        self.opened_at = self.heard_at = self.pushed_at = trio.current_time()
        self.pings: deque[object] = deque(maxlen=16)  # what a pong may echo
        self.has_subscribed = False
        self.logged_in = False
        self._owner = owner
        self._link = link
        self._keep_received = keep_received
        self._limits: dict[tuple[int, float], RateLimit] = {}
        self._skipping: set[Topic] = set()
        self._swapping: dict[Topic, wire.Push | None] = {}
        self._reading = trio.CancelScope()

    @property
    def subscriptions(self) -> set[tuple[str, str, str]]:
        return {(topic.market, topic.symbol, topic.channel) for topic in self.topics}

    def cut(self) -> None:
        """Drop the connection with no close frame. Frames already sent still arrive."""
        if self.is_open:
            self.is_open = False
            self._link.end()
            self._reading.cancel()
            self._owner.forget(self)

    def close(self, code: int = 1001) -> None:
        self.write(wire.frame(wire.CLOSE, code.to_bytes(2)))
        self.cut()

    def freeze(self) -> None:
        """Go half-open: stay connected, and neither send nor answer anything."""
        self.is_frozen = True

    def mute(self) -> None:
        """Stop the data. Heartbeats and replies go on."""
        self.is_muted = True

    def send(self, payload: str | bytes, text: bool | None = None) -> None:
        """Send exactly this as one frame: a text frame for a string, unless `text` says otherwise."""
        is_text = isinstance(payload, str) if text is None else text
        data = payload.encode() if isinstance(payload, str) else payload
        self.write(wire.frame(wire.TEXT if is_text else wire.BINARY, data))
        self.flush()

    def skip_book_update(self, symbol: str, market: str | None = None) -> None:
        """Withhold the symbol's next book increment from this connection."""
        self._skipping.update(self._books(symbol, market))

    def swap_book_updates(self, symbol: str, market: str | None = None) -> None:
        """Send this connection the symbol's next two book increments in the wrong order."""
        for topic in self._books(symbol, market):
            self._swapping.setdefault(topic, None)

    def within(self, count: int, seconds: float) -> bool:
        """Count one event against this connection's limit of that size."""
        if (count, seconds) not in self._limits:
            self._limits[count, seconds] = RateLimit(count, seconds)
        return self._limits[count, seconds].admit()

    def heard(self) -> None:
        self.heard_at = trio.current_time()

    def write(self, frame: bytes) -> None:
        self._queue(wire.Push(frame))

    def push(self, topic: Topic, push: wire.Push) -> None:
        if self.is_muted:
            return
        self.pushed_at = trio.current_time()
        if self._skipping and topic in self._skipping:
            self._skipping.remove(topic)
        elif not self._swapping or topic not in self._swapping:
            self._queue(push)
        elif (held := self._swapping[topic]) is None:
            self._swapping[topic] = push
        else:
            del self._swapping[topic]
            self._queue(push)
            self._queue(held)

    def drop_topic(self, topic: Topic) -> None:
        self.topics.discard(topic)
        # A fault left armed would hit the snapshot of the next subscription.
        self._skipping.discard(topic)
        self._swapping.pop(topic, None)

    def flush(self) -> None:
        self._link.flush()

    async def read(self, data: bytes, on_text: Callable[[str], None], on_pong: Callable[[], None]) -> None:
        """Handle the client's frames, starting with `data`, until either end is done."""
        parser = FrameParser(ConnectionType.SERVER)
        parts: list[str] = []
        with self._reading:
            while True:
                if not self.is_frozen:
                    parser.receive_data(data)
                for event in parser.events():
                    if isinstance(event, events.TextMessage):
                        parts.append(event.data)
                        if event.message_finished:
                            text, parts = "".join(parts), []
                            if self._keep_received:
                                self.received.append(text)
                            on_text(text)
                    elif isinstance(event, events.Ping):
                        self.write(wire.frame(wire.PONG, bytes(event.payload)))
                    elif isinstance(event, events.Pong):
                        on_pong()
                    elif isinstance(event, events.CloseConnection):
                        # 1005 stands for "no code" and may not be sent.
                        self.close(1000 if event.code == 1005 else event.code)
                    if not self.is_open:
                        return
                if not (data := await self._link.receive()):
                    return

    def _books(self, symbol: str, market: str | None) -> list[Topic]:
        return [
            t for t in self.topics if t.kind == "deltas" and t.symbol == symbol and market in (None, t.market)
        ]

    def _queue(self, push: wire.Push) -> None:
        if self.is_frozen or not self.is_open:
            return
        if self._link.backlog > MAX_BACKLOG:
            self._owner.breach(f"a client left more than {MAX_BACKLOG >> 20} MiB unread")
            self._link.abandon()
            self.cut()
            return
        self._owner.frames_sent += 1
        self._link.write(push.frame, push.trades)
