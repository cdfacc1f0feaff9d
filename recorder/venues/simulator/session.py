"""One client's WebSocket, and the faults that can be played on it."""

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import trio
from wsproto import events
from wsproto.connection import Connection as FrameParser
from wsproto.connection import ConnectionType

from recorder.base.streams import Stream
from recorder.venues.server import Backend, Json, Message, Unavailable
from recorder.venues.simulator import framing
from recorder.venues.simulator.clock import RateLimit
from recorder.venues.simulator.market import SimulatedTrade
from recorder.venues.simulator.socket import ServerSocket
from recorder.venues.simulator.topic import EVERY_SYMBOL, Topic

if TYPE_CHECKING:
    from recorder.venues.simulator.venue import SimulatedVenue

Encoded: TypeAlias = tuple[bytes, Sequence[SimulatedTrade]]  # a frame, and the trades in it

# Room for a few injected frames of the largest size that a recorder has to survive.
MAX_BACKLOG = 64 << 20


class ClientSession(Backend):
    is_strict = True

    def __init__(self, venue: "SimulatedVenue", socket: ServerSocket, host: str, path: str) -> None:
        self.host = host
        self.market = host or None
        self.path = path
        self.received: list[str] = []
        self.topics: set[Topic] = set()
        self.is_open = True
        self.is_frozen = False
        self.is_muted = False
        self.opened_at = self.heard_at = self.pushed_at = trio.current_time()
        self.has_subscribed = False
        self.server = venue.server(self, path)
        self._venue = venue
        self._socket = socket
        self._by_stream: dict[tuple[Stream, str], Topic] = {}
        self._limits: dict[tuple[int, float], RateLimit] = {}
        self._skipping: set[Topic] = set()
        self._swapping: dict[Topic, Encoded | None] = {}
        self._lost: set[Topic] = set()
        self._lag_from = 0.0
        self._lag_rate = 0.0
        self._held: deque[tuple[float, Encoded]] = deque()  # late frames, and when each is due
        self._reading = trio.CancelScope()

    @property
    def subscriptions(self) -> set[tuple[str, str, str]]:
        return {(topic.market, topic.symbol, topic.channel) for topic in self.topics}

    def cut(self) -> None:
        """Drop the connection with no close frame. Frames already sent still arrive."""
        if self.is_open:
            self.is_open = False
            self._socket.end()
            self._reading.cancel()
            self._venue.forget(self)

    def close(self, code: int = 1001) -> None:
        self.write(framing.frame(framing.CLOSE, code.to_bytes(2)))
        self.cut()

    def freeze(self) -> None:
        """Go half-open: stay connected, and neither send nor answer anything."""
        self.is_frozen = True

    def mute(self) -> None:
        """Stop the data. Heartbeats and replies go on."""
        self.is_muted = True

    def lose_topic(self, topic: Topic) -> None:
        """Stop one topic's data, until it is subscribed to again."""
        self._lost.add(topic)

    def fall_behind(self, rate: float) -> None:
        """Hold frames back by `rate` seconds for every second from now. They go out as markets step."""
        self._lag_from = trio.current_time()
        self._lag_rate = rate

    def send(self, payload: str | bytes, text: bool | None = None) -> None:
        """Send exactly this as one frame: a text frame for a string, unless `text` says otherwise."""
        is_text = isinstance(payload, str) if text is None else text
        data = payload.encode() if isinstance(payload, str) else payload
        self.write(framing.frame(framing.TEXT if is_text else framing.BINARY, data))
        self.flush()

    def skip_book_update(self, symbol: str, market: str | None = None) -> None:
        """Withhold the symbol's next book increment from this connection."""
        self._skipping.update(self._books(symbol, market))

    def swap_book_updates(self, symbol: str, market: str | None = None) -> None:
        """Send this connection the symbol's next two book increments in the wrong order."""
        for topic in self._books(symbol, market):
            self._swapping.setdefault(topic, None)

    def now_ms(self) -> int:
        return self._venue.clock.ms()

    def reply(self, message: Message) -> None:
        self.write(framing.data_frame(message))

    def unavailable(self, stream: Stream, variant: str = "") -> Unavailable | None:
        topic = self._venue.topic(stream, variant)
        if topic and (
            topic.kind == "silent"
            or topic.symbol == EVERY_SYMBOL
            or self._venue.is_listed(topic.symbol, topic.market)
        ):
            return None
        return Unavailable(channel_exists=topic is not None)

    def subscribe(self, stream: Stream, variant: str = "") -> None:
        topic = self._venue.topic(stream, variant)
        if topic and topic not in self.topics and self.is_open:
            self.topics.add(topic)
            self._by_stream[stream, variant] = topic
            self.has_subscribed = True
            self._venue.join(self, topic)

    def unsubscribe(self, stream: Stream, variant: str = "") -> None:
        topic = self._by_stream.pop((stream, variant), None)
        if topic and self.is_open:
            self._venue.leave(self, topic)
            self.topics.discard(topic)
            # A fault left armed would hit the snapshot of the next subscription.
            self._lost.discard(topic)
            self._skipping.discard(topic)
            self._swapping.pop(topic, None)

    def has_room(self, stream: Stream, variant: str, most: int) -> bool:
        return (stream, variant) in self._by_stream or len(self.topics) < most

    def loses_request(self) -> bool:
        if not self._venue.drop_acks:
            return False
        self._venue.drop_acks -= 1
        return True

    def log_in(self, request: Json) -> tuple[int, str] | None:
        return self._venue.log_in(request)

    def query(self, stream: Stream, request: Json) -> object | None:
        return self._venue.query(stream, request)

    def breach(self, what: str) -> None:
        self._venue.breach(what)

    def within(self, count: int, seconds: float) -> bool:
        if (count, seconds) not in self._limits:
            self._limits[count, seconds] = RateLimit(count, seconds)
        return self._limits[count, seconds].admit()

    def heard(self) -> None:
        self.heard_at = trio.current_time()

    def write(self, frame: bytes) -> None:
        self._queue((frame, ()))

    def write_now(self, frames: bytes) -> None:
        self._socket.write_now(frames)

    def push(self, topic: Topic, push: Encoded) -> None:
        if self.is_muted or (self._lost and topic in self._lost):
            return
        now = self.pushed_at = trio.current_time()
        if self._lag_rate:
            self._held.append((now + (now - self._lag_from) * self._lag_rate, push))
        elif self._skipping and topic in self._skipping:
            self._skipping.remove(topic)
        elif not self._swapping or topic not in self._swapping:
            self._queue(push)
        elif (held := self._swapping[topic]) is None:
            self._swapping[topic] = push
        else:
            del self._swapping[topic]
            self._queue(push)
            self._queue(held)

    def flush(self) -> None:
        while self._held and self._held[0][0] <= trio.current_time():
            self._queue(self._held.popleft()[1])
        self._socket.flush()

    async def read(self, data: bytes) -> None:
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
                            text = "".join(parts)
                            parts = []
                            if self._venue.settings.keep_trades:
                                self.received.append(text)
                            self.server.receive(text)
                    elif isinstance(event, events.Ping):
                        self.write(framing.frame(framing.PONG, bytes(event.payload)))
                    elif isinstance(event, events.Pong) and self.server.reads_pongs:
                        self.heard()
                    elif isinstance(event, events.CloseConnection):
                        # 1005 stands for "no code" and may not be sent.
                        self.close(1000 if event.code == 1005 else event.code)
                    if not self.is_open:
                        return
                if not (data := await self._socket.receive()):
                    return

    def _books(self, symbol: str, market: str | None) -> list[Topic]:
        return [
            t for t in self.topics if t.kind == "deltas" and t.symbol == symbol and market in (None, t.market)
        ]

    def _queue(self, push: Encoded) -> None:
        if self.is_frozen or not self.is_open:
            return
        if self._socket.backlog > MAX_BACKLOG:
            self._venue.breach(f"a client left more than {MAX_BACKLOG >> 20} MiB unread")
            self._socket.abandon()
            self.cut()
            return
        self._venue.frames_sent += 1
        self._socket.write(*push)
