"""Accepts connections, works out which venue each expects, and puts their subscriptions on a clock."""

import logging
import math
import signal
from collections.abc import Iterable, Sequence
from contextlib import suppress
from socket import MSG_PEEK
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit
from weakref import WeakSet

import trio
import trio_websocket

from recorder.base.errors import RecorderError, describe
from recorder.base.streams import Stream
from recorder.capture.config import fields
from recorder.operate.serve.frames import SERVED_TABLES
from recorder.operate.serve.playback import Playback, ReplayClient
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.unmatched import no_match
from recorder.read.select import Selection
from recorder.venues import EXCHANGES, server_of, venue_of
from recorder.venues.server import parse_object, to_json

log = logging.getLogger(__name__)

_HANDSHAKE_SECONDS = 30


def serve_archive(
    address: str,
    index: ArchiveIndex,
    tables: Sequence[str] | None,
    selection: Selection,
    speed: float | None,
    *,
    shared_clock: bool,
) -> None:
    host, port = fields.address(address)
    served = [name for name in SERVED_TABLES if tables is None or name in tables]
    recorded: dict[str, set[Stream]] = {}
    for exchange, extent in index.extents(selection, served):
        if extent.overlaps(selection.start, selection.end):
            recorded.setdefault(exchange, set()).add(venue_of(exchange).carrier(extent.stream))
    if not recorded:
        raise RecorderError(no_match(index, served, selection))
    if not index.folder.names("journal"):
        raise RecorderError(f"{index.folder.location} has no journal, and --serve plays its frames")
    if not fields.is_loopback(host):
        log.warning("anyone who can reach %s can read the public feeds; there is no TLS or login", host)
    trio.run(ReplayServer(index, recorded, selection, speed, shared_clock).run, host, port)


def _exchange_by_path(path: str, preferred: Iterable[str]) -> str | None:
    """A word of the path may name the venue. Where venues share a path, one that is recorded comes first."""
    words = path.strip("/").split("/")
    named = (word for word in words if word in EXCHANGES)
    return next(named, None) or next(
        (e for e in (*preferred, *EXCHANGES) if server_of(e).owns_path(words)), None
    )


class _Session(NamedTuple):
    """Connections that share a clock."""

    playback: Playback
    members: set[ReplayClient]


class ReplayServer:
    def __init__(
        self,
        index: ArchiveIndex,
        recorded: dict[str, set[Stream]],
        selection: Selection,
        speed: float | None,
        shared_clock: bool,
    ) -> None:
        self._index = index
        self._recorded = recorded
        self._selection = selection
        self._speed = speed
        self._shared_clock = shared_clock
        self._sessions: dict[str, _Session] = {}
        self._playbacks: WeakSet[Playback] = WeakSet()
        self._nursery: trio.Nursery

    async def run(self, host: str, port: int) -> None:
        try:
            listeners = await trio.open_tcp_listeners(port, host=host)
        except OSError as error:
            raise RecorderError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        port = listeners[0].socket.getsockname()[1]
        address = f"ws://[{host}]:{port}" if ":" in host else f"ws://{host}:{port}"
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as self._nursery:
                await self._nursery.start(trio.serve_listeners, self._handle, listeners)
                for exchange, streams in self._recorded.items():
                    log.info(
                        "serving %d %s streams on %s%s",
                        len(streams),
                        exchange,
                        address,
                        server_of(exchange).path,
                    )
                await anext(signals)
                self._nursery.cancel_scope.cancel()

    async def _handle(self, stream: trio.SocketStream) -> None:
        """In the place of `WebSocketServer`, where an error in one client's reader ends all of them."""
        try:
            async with trio.open_nursery() as nursery:
                with trio.fail_after(_HANDSHAKE_SECONDS):
                    if await self._serve_snapshot(stream):
                        return
                    request = await trio_websocket.wrap_server_stream(
                        nursery, stream, message_queue_size=1024
                    )
                await self._greet(request)
                nursery.cancel_scope.cancel()
        except* (trio_websocket.ConnectionClosed, trio.TooSlowError):
            pass
        except* Exception as errors:  # one client's trouble must not end the others'
            log.error("a connection failed: %s", describe(errors))

    async def _serve_snapshot(self, stream: trio.SocketStream) -> bool:
        """Answers a request for a book's snapshot from the clock that was last joined for that book."""
        line = (await stream.socket.recv(2**12, MSG_PEEK)).decode("latin-1").split(maxsplit=2)
        target = line[1] if len(line) > 2 else ""
        for exchange in self._recorded:
            route = server_of(exchange).snapshot_route
            if route and (asked := route.book_of(target)):
                break
        else:
            return False
        server = self._client(exchange, "").server
        status = "400 Bad Request"
        body = to_json({"msg": f"no book of {asked.symbol} is known here"})
        if source := server.source(asked, self._recorded[exchange]):
            unplayed = Playback(self._index, self._selection.start, self._selection.end, None)
            playback = max((unplayed, *self._playbacks), key=lambda clock: clock.joined_at(exchange, source))
            if book := await playback.book(exchange, source):
                status = "200 OK"
                body = to_json(route.reply(source.market, book))
        await stream.receive_some()
        head = f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nConnection: close\r\n"
        await stream.send_all(f"{head}Content-Length: {len(body.encode())}\r\n\r\n{body}".encode())
        return True

    async def _greet(self, request: trio_websocket.WebSocketRequest) -> None:
        target = urlsplit(request.path)
        only = next(iter(self._recorded)) if len(self._recorded) == 1 else None
        exchange = _exchange_by_path(target.path, self._recorded) or only
        first = None  # the first message, if it had to be read to tell the venue
        if {"private", "auth"} & set(target.path.split("/")):
            await request.reject(403, body=b"a replay serves no private feeds\n")
            return
        client = self._client(exchange, request.path) if exchange else None
        if client and (status := client.server.refusal()):
            await request.reject(status, body=b"no such symbol is recorded\n")
            return
        socket = await request.accept()
        while client is None:
            first = await _hear(socket)
            owners = (
                e for e in (*self._recorded, *EXCHANGES) if server_of(e).owns_request(parse_object(first))
            )
            if exchange := next(owners, None):
                client = self._client(exchange, request.path)
            elif first == "ping":
                await socket.send_message("pong")
        client.socket = socket
        client.server.open()
        session = parse_qs(target.query).get("session", ["shared" if self._shared_clock else ""])[0]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_keep_pinging, client)
            await self._converse(client, first, session)

    def _client(self, exchange: str, target: str) -> ReplayClient:
        return ReplayClient(exchange, target, self._recorded.get(exchange, ()))

    async def _converse(self, client: ReplayClient, text: str | None, session: str) -> None:
        joined: set[Stream] = set()
        playbacks: dict[Stream, Playback] = {}  # a stream that is subscribed again goes on where it is
        playback, members = self._sessions.get(session) or _Session(self._start(), set())
        if session:
            self._sessions[session] = _Session(playback, members)
        members.add(client)
        try:
            while True:
                if text is not None:
                    client.server.receive(text)
                await client.flush()
                wanted = set(client.wanted)
                for stream in joined - wanted:
                    playbacks[stream].leave(client, stream)
                for stream in wanted - joined:
                    # Flat out, the clock may be at the end already, and a late subscriber would get nothing.
                    if stream not in playbacks and playback.has_begun and not session and not self._speed:
                        playback = self._start()
                    playbacks.setdefault(stream, playback).join(client, stream)
                joined = wanted
                text = await _hear(client.socket)
        finally:
            members.remove(client)
            for stream, playing in playbacks.items():
                playing.leave(client, stream)
            if not members:
                self._sessions.pop(session, None)
                for playing in {playback, *playbacks.values()}:
                    playing.scope.cancel()

    def _start(self) -> Playback:
        playback = Playback(self._index, self._selection.start, self._selection.end, self._speed)
        self._nursery.start_soon(playback.run)
        self._playbacks.add(playback)
        return playback


async def _hear(socket: trio_websocket.WebSocketConnection) -> str:
    message = await socket.get_message()
    return message if isinstance(message, str) else message.decode(errors="replace")


async def _keep_pinging(client: ReplayClient) -> None:
    while (every := client.server.heartbeat().every) < math.inf:
        await trio.sleep(every)
        if (message := client.server.ping()) is not None:
            await client.socket.send_message(message)
        else:
            with trio.move_on_after(1), suppress(ValueError):
                await client.socket.ping()
