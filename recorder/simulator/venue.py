"""What the four servers share: listening, heartbeats, subscriptions, and the faults common to all."""

import socket
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import ClassVar, NamedTuple

import trio

from recorder.simulator.clock import Clock, RateLimit
from recorder.simulator.connection import Connection
from recorder.simulator.exchange import Exchange, Settings
from recorder.simulator.http import Request, Response, accept_upgrade, read_request
from recorder.simulator.link import Link
from recorder.simulator.market import Market, Step
from recorder.simulator.topic import Topic
from recorder.simulator.wire import Push

_LINGER = 60.0  # seconds that a client gets to read the rest and hang up


class Heartbeat(NamedTuple):
    every: float  # seconds between the server's pings; infinite where the client pings
    patience: float  # seconds without a heartbeat from the client before it is dropped


class Venue(Exchange):
    # A port each, for a venue whose markets differ only by host name. REST is served on the first.
    hosts: ClassVar[tuple[str, ...]] = ("",)
    rest_prefix: ClassVar[str] = ""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.breaches: list[str] = []
        self.connects: list[float] = []  # Trio time of every handshake, refused ones too
        self.requests: list[str] = []  # REST targets
        self.frames_sent = 0
        self.refuse_connections = False
        self.fail_rest = False
        self.drop_acks = 0  # this many subscriptions are lost: no reply, and no effect
        self._connections: list[Connection] = []
        self._links: set[Link] = set()
        self._ports: dict[str, int] = {}
        self._streams: dict[Market, dict[Topic, list[Connection]]] = {}
        self._limits: dict[str, RateLimit] = {}

    @abstractmethod
    def url(self, market: str | None = None, api: str = "v2", private: bool = False) -> str: ...

    @property
    def rest_url(self) -> str:
        return f"http://127.0.0.1:{self._ports[self.hosts[0]]}{self.rest_prefix}"

    @property
    def connections(self) -> list[Connection]:
        """The open ones, oldest first. A copy, so they can be cut while iterating."""
        return list(self._connections)

    def cut_all(self) -> None:
        for connection in self.connections:
            connection.cut()

    def skip_book_update(self, symbol: str, market: str | None = None) -> None:
        """Withhold the symbol's next book increment from all its subscribers."""
        for connection in self._connections:
            connection.skip_book_update(symbol, self.market_name(market))

    async def drain(self) -> None:
        """Wait until the kernel has every queued byte. That is for ever if a client never reads."""
        await trio.lowlevel.checkpoint()
        for link in list(self._links):
            await link.drain()

    def breach(self, what: str) -> None:
        self.breaches.append(f"{self.name}: {what}")

    def within(self, what: str, count: int, seconds: float) -> bool:
        """Count one event against a limit for the whole address, and note it if that is a breach."""
        if what not in self._limits:
            self._limits[what] = RateLimit(count, seconds)
        if admitted := self._limits[what].admit():
            return admitted
        self.breach(f"more than {count} {what} in {seconds:g} s")
        return False

    def forget(self, connection: Connection) -> None:
        self._connections.remove(connection)
        for topic in list(connection.topics):
            self._leave_stream(connection, topic)

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        with ExitStack() as listeners:
            async with trio.open_nursery() as nursery:
                for host in self.hosts:
                    listener = listeners.enter_context(socket.create_server(("127.0.0.1", 0), backlog=1024))
                    listener.setblocking(False)
                    self._ports[host] = listener.getsockname()[1]
                    nursery.start_soon(self._accept, listener, host, nursery)
                nursery.start_soon(self.keep_trading)
                task_status.started()

    def _address(self, path: str, host: str = "") -> str:
        return f"ws://127.0.0.1:{self._ports[host]}{path}"

    async def _accept(self, listener: socket.socket, host: str, nursery: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, _ = listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                continue
            nursery.start_soon(self._serve_socket, sock, host)

    async def _serve_socket(self, sock: socket.socket, host: str) -> None:
        with sock:
            link = Link(sock, self._record_delivery)
            self._links.add(link)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(link.keep_writing)
                    await self._answer(link, host)
                    link.end()
                    # Closing with unread input would send a reset, and cost the client its last frames.
                    with trio.move_on_after(_LINGER):
                        while await link.receive():
                            pass
                    nursery.cancel_scope.cancel()
            finally:
                link.abandon()
                self._links.remove(link)

    async def _answer(self, link: Link, host: str) -> None:
        request = await read_request(link)
        if request is None:
            link.write(Response(status=400).encode())
        elif request.websocket_key is None:
            self.requests.append(request.target)
            response = Response(status=503) if self.fail_rest else self._rest(request)
            link.write(response.encode(), response.trades)
        else:
            self.connects.append(trio.current_time())
            refusal = self._refusal(request, host) or (503 if self.refuse_connections else None)
            if refusal:
                link.write(Response(status=refusal).encode())
                return
            link.write(accept_upgrade(request.websocket_key))
            await self._converse(
                Connection(self, link, host, request.target, self.settings.keep_trades), request
            )

    async def _converse(self, connection: Connection, request: Request) -> None:
        self._connections.append(connection)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_heartbeat, connection)
                nursery.start_soon(self._watch, connection)
                self._on_open(connection, request)
                on_text, on_pong = partial(self._on_text, connection), partial(self._on_pong, connection)
                await connection.read(request.trailing, on_text, on_pong)
                nursery.cancel_scope.cancel()
        finally:
            connection.cut()

    async def _keep_heartbeat(self, connection: Connection) -> None:
        every, patience = (seconds * self.settings.heartbeat_scale for seconds in self._heartbeat(connection))
        next_ping = connection.opened_at + every
        while True:
            await trio.sleep_until(min(next_ping, connection.heard_at + patience))
            if connection.is_frozen or not connection.is_open:
                return
            now = trio.current_time()
            if now >= connection.heard_at + patience:
                self._expel(connection, f"no heartbeat for {patience:g} s")
                return
            if now >= next_ping:
                self._ping(connection)
                next_ping = now + every

    def _expel(self, connection: Connection, what: str) -> None:
        self.breach(what)
        connection.cut()

    def _loses_request(self) -> bool:
        if self.drop_acks <= 0:
            return False
        self.drop_acks -= 1
        return True

    def _subscribe(self, connection: Connection, topic: Topic) -> None:
        if topic in connection.topics or not connection.is_open:
            return
        connection.topics.add(topic)
        connection.has_subscribed = True
        if topic.kind != "silent":
            market = self.market(topic.symbol, topic.market)
            self._start_trading(market)
            self._streams.setdefault(market, {}).setdefault(topic, []).append(connection)
            for push in self._render(market, topic, None):
                connection.push(topic, push)

    def _unsubscribe(self, connection: Connection, topic: Topic) -> None:
        if topic in connection.topics and connection.is_open:
            self._leave_stream(connection, topic)
            connection.drop_topic(topic)

    def _leave_stream(self, connection: Connection, topic: Topic) -> None:
        if topic.kind != "silent":
            streams = self._streams[self.market(topic.symbol, topic.market)]
            streams[topic].remove(connection)
            if not streams[topic]:
                del streams[topic]

    def _publish(self, market: Market, step: Step) -> None:
        # Copies, because a client that has stopped reading is dropped in the middle of this.
        for topic, subscribers in list(self._streams.get(market, {}).items()):
            if step.trades or topic.kind not in ("trades", "candles", "last"):
                for push in self._render(market, topic, step):
                    for connection in tuple(subscribers):
                        connection.push(topic, push)

    def _flush(self) -> None:
        for connection in self._connections:
            connection.flush()

    @abstractmethod
    def _refusal(self, request: Request, host: str) -> int | None:
        """The HTTP status with which this handshake is turned away, if it is."""

    @abstractmethod
    def _heartbeat(self, connection: Connection) -> Heartbeat: ...

    @abstractmethod
    def _render(self, market: Market, topic: Topic, step: Step | None) -> Iterable[Push]:
        """A topic's frames for one step or, with no step, for a new subscriber."""

    @abstractmethod
    def _rest(self, request: Request) -> Response: ...

    def _ping(self, connection: Connection) -> None:
        """Send one heartbeat, where it is the server that does."""

    def _on_open(self, connection: Connection, request: Request) -> None:
        """Act on the URL."""

    def _on_text(self, connection: Connection, text: str) -> None:
        """Act on a client's message."""

    def _on_pong(self, connection: Connection) -> None:
        """Act on a WebSocket-level pong."""

    async def _watch(self, connection: Connection) -> None:
        """Run any timers besides the heartbeat, for as long as the connection lasts."""
