"""What every simulated venue does: listening, heartbeats, pushing, and the faults common to all."""

import socket as sockets
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import ClassVar

import msgspec
import trio

from recorder.base.streams import Stream
from recorder.venues.server import Json, Server
from recorder.venues.simulator import framing
from recorder.venues.simulator.clock import RateLimit, SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response, accept_upgrade, read_request
from recorder.venues.simulator.market import Market, MarketStep
from recorder.venues.simulator.markets import Markets, SimulatorSettings
from recorder.venues.simulator.session import ClientSession, Encoded
from recorder.venues.simulator.socket import ServerSocket
from recorder.venues.simulator.topic import EVERY_SYMBOL, Push, Topic

_LINGER = 60.0  # seconds that a client gets to read the rest and hang up


class SimulatedVenue(Markets):
    server: ClassVar[type[Server]]
    # A port each, for a venue whose markets differ only by host name. REST is served on the first.
    hosts: ClassVar[tuple[str, ...]] = ("",)
    rest_prefix: ClassVar[str] = ""

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.breaches: list[str] = []
        self.connects: list[float] = []  # Trio time of every handshake, refused ones too
        self.requests: list[str] = []  # REST targets
        self.clients: set[tuple[str, str]] = set()  # the address and User-Agent of every request
        self.frames_sent = 0
        self.refuse_connections: Response | bool = False  # True is a 503
        self.fail_rest: Response | bool = False
        self.drop_acks = 0  # this many subscriptions are lost: no reply, and no effect
        self.mute_connections = 0  # this many of the next connections never send data
        self.rewrite: Callable[[bytes], bytes | None] | None = None  # changes or withholds each data frame
        self._connections: list[ClientSession] = []
        self._sockets: set[ServerSocket] = set()
        self._ports: dict[str, int] = {}
        self._streams: dict[Market, dict[Topic, list[ClientSession]]] = {}
        self._market_wide: dict[str, dict[Topic, list[ClientSession]]] = {}
        self._limits: dict[str, RateLimit] = {}

    def url(self, market: str | None = None, api: str = "", private: bool = False) -> str:
        return self._address(self.server.path)

    @property
    def rest_url(self) -> str:
        scheme = "https" if self.settings.tls else "http"
        return f"{scheme}://127.0.0.1:{self._ports[self.hosts[0]]}{self.rest_prefix}"

    @property
    def connections(self) -> list[ClientSession]:
        """The open ones, oldest first. A copy, so they can be cut while iterating."""
        return list(self._connections)

    def forget_before(self, ns: int) -> None:
        super().forget_before(ns)
        self.connects.clear()
        self.requests.clear()
        self._streams = {market: topics for market, topics in self._streams.items() if topics}
        for connection in self._connections:
            connection.received.clear()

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
        for socket in list(self._sockets):
            await socket.drain()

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

    def forget(self, connection: ClientSession) -> None:
        self._connections.remove(connection)
        for topic in list(connection.topics):
            self.leave(connection, topic)

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        with ExitStack() as listeners:
            async with trio.open_nursery() as nursery:
                for host in self.hosts:
                    listener = listeners.enter_context(sockets.create_server(("127.0.0.1", 0), backlog=1024))
                    listener.setblocking(False)
                    self._ports[host] = listener.getsockname()[1]
                    nursery.start_soon(self._accept, listener, host, nursery)
                nursery.start_soon(self.keep_trading)
                task_status.started()

    def _address(self, path: str, host: str = "") -> str:
        scheme = "wss" if self.settings.tls else "ws"
        return f"{scheme}://127.0.0.1:{self._ports[host]}{path}"

    async def _accept(self, listener: sockets.socket, host: str, nursery: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, (peer, _) = listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                continue
            nursery.start_soon(self._serve_socket, sock, host, peer)

    async def _serve_socket(self, sock: sockets.socket, host: str, peer: str) -> None:
        with sock:
            socket = ServerSocket(sock, self._record_delivery, self.settings.tls)
            self._sockets.add(socket)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(socket.keep_writing)
                    await self._answer(socket, host, peer)
                    socket.end()
                    # Closing with unread input would send a reset, and cost the client its last frames.
                    with trio.move_on_after(_LINGER):
                        while await socket.receive():
                            pass
                    nursery.cancel_scope.cancel()
            finally:
                socket.abandon()
                self._sockets.remove(socket)

    async def _answer(self, socket: ServerSocket, host: str, peer: str) -> None:
        request = await read_request(socket)
        if request is None:
            socket.write(Response(status=400).encode())
            return
        self.clients.add((peer, request.headers.get(b"user-agent", b"").decode()))
        if request.websocket_key is None:
            self.requests.append(request.target)
            response = _failure(self.fail_rest) or self._rest(request)
            socket.write(response.encode(), response.trades)
            return
        self.connects.append(trio.current_time())
        connection = ClientSession(self, socket, host, request.target)
        status = connection.server.refusal() or self._over_caps(peer)
        if refusal := Response(status=status) if status else _failure(self.refuse_connections):
            socket.write(refusal.encode())
            return
        socket.write(accept_upgrade(request.websocket_key))
        self._connections.append(connection)
        if self.mute_connections:
            self.mute_connections -= 1
            connection.mute()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_heartbeat, connection)
                nursery.start_soon(self._watch, connection)
                connection.server.open()
                await connection.read(request.trailing)
                nursery.cancel_scope.cancel()
        finally:
            connection.cut()

    async def _keep_heartbeat(self, connection: ClientSession) -> None:
        every, patience = (
            seconds * self.settings.heartbeat_scale for seconds in connection.server.heartbeat()
        )
        next_ping = connection.opened_at + every
        while True:
            await trio.sleep_until(min(next_ping, connection.heard_at + patience))
            if connection.is_frozen or not connection.is_open:
                return
            now = trio.current_time()
            if now >= connection.heard_at + patience:
                connection.server.expel(f"no heartbeat for {patience:g} s")
                return
            if now >= next_ping:
                ping = connection.server.ping()
                connection.write(framing.frame(framing.PING) if ping is None else framing.data_frame(ping))
                next_ping = now + every

    def join(self, connection: ClientSession, topic: Topic) -> None:
        if topic.symbol == EVERY_SYMBOL:
            self._market_wide.setdefault(topic.market, {}).setdefault(topic, []).append(connection)
        elif topic.kind != "silent":
            market = self.market(topic.symbol, topic.market)
            self._start_trading(market)
            self._streams.setdefault(market, {}).setdefault(topic, []).append(connection)
            for push in self._encode(topic, self._render(market, topic, None)):
                connection.push(topic, push)

    def leave(self, connection: ClientSession, topic: Topic) -> None:
        if topic.symbol == EVERY_SYMBOL:
            streams = self._market_wide[topic.market]
        elif topic.kind != "silent":
            streams = self._streams[self.market(topic.symbol, topic.market)]
        else:
            return
        streams[topic].remove(connection)
        if not streams[topic]:
            del streams[topic]

    def _encode(self, topic: Topic, pushes: Iterable[Push]) -> Iterator[Encoded]:
        for message, trades in pushes:
            payload = msgspec.json.encode(message)
            if sent := self.rewrite(payload) if self.rewrite else payload:
                yield framing.data_frame(self.server.encode(sent, topic.variant)), trades

    def _publish(self, market: Market, step: MarketStep) -> None:
        # Copies, because a client that has stopped reading is dropped in the middle of this.
        topics = [*self._streams.get(market, {}).items(), *self._market_wide.get(market.name, {}).items()]
        for topic, subscribers in topics:
            if topic.kind == "liquidations" and not step.liquidations:
                continue
            if step.trades or topic.kind not in ("trades", "candles", "last"):
                for push in self._encode(topic, self._render(market, topic, step)):
                    for connection in tuple(subscribers):
                        connection.push(topic, push)

    def _flush(self) -> None:
        for connection in self._connections:
            connection.flush()

    @abstractmethod
    def topic(self, stream: Stream, variant: str) -> Topic | None:
        """None if there is no such channel. The symbol need not be listed."""

    @abstractmethod
    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> Iterable[Push]:
        """A topic's frames for one step or, with no step, for a new subscriber."""

    @abstractmethod
    def _rest(self, request: HttpRequest) -> Response: ...

    def log_in(self, request: Json) -> tuple[int, str] | None:
        return 0, "there is no private feed"

    def query(self, stream: Stream, request: Json) -> object | None:
        return None

    def _over_caps(self, peer: str) -> int | None:
        """The HTTP status for a handshake that is one too many."""
        return None

    async def _watch(self, connection: ClientSession) -> None:
        """Run any timers besides the heartbeat, for as long as the connection lasts."""


def _failure(setting: Response | bool) -> Response | None:
    return Response(status=503) if setting is True else setting or None
