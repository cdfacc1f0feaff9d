"""A WebSocket whose data frames arrive in batches.

trio-websocket does the handshake, ping and close. Its path for messages is slow, stops answering pings
when its queue is full, and discards what is queued on close, so it is never shown a data frame.
"""

import logging
import math
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import cast
from urllib.parse import urlsplit

import h11
import trio
import trio_websocket

from recorder.base.egress import Egress
from recorder.base.errors import describe, unwrapped
from recorder.capture.transport.failures import (
    USER_AGENT,
    ConnectFailed,
    Step,
    describe_status,
    seconds_to_wait,
)
from recorder.capture.transport.framing import BINARY, BROKEN, CLOSE, OPCODE_BITS, OVERSIZE, TEXT, Splitter
from recorder.capture.transport.sockets import Poller, Socket, open_tcp

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 2
_LONGEST_HEAD = 2**16
_CONTROL_BACKLOG = 1000
_BODY_BYTES = 200  # of a refused handshake
_BODY_SECONDS = 2


class WebSocket(trio.abc.Stream):
    """To trio-websocket it is a stream of the handshake and control frames; to its user, a WebSocket."""

    def __init__(self, socket: Socket, poller: Poller) -> None:
        self.ended = trio.Event()
        self.cause = ""
        self.last_read = 0  # by the clock given to `start`
        self._socket = socket
        self._poller = poller
        self._splitter = Splitter()
        self._early: bytes | None = None  # what followed the handshake's reply; None until that came
        self._to_library, self._for_library = trio.open_memory_channel[bytes](_CONTROL_BACKLOG)
        self._reading = self._closing = False
        self.library: trio_websocket.WebSocketConnection

    def start(
        self,
        clock: Callable[[], int],
        on_frames: Callable[[int, int, list[bytes]], None],
        on_oversize: Callable[[int], None],
    ) -> None:
        """`on_frames` gets the time of the read, TEXT or BINARY, and the payloads."""
        self._clock = clock
        self._on_frames = on_frames
        self._on_oversize = on_oversize
        self.last_read = clock()
        self._reading = True
        self._poller.add(self._socket, self._read)
        if self._early or self._socket.at_end:
            self._read(self._early)

    async def send(self, text: str) -> None:
        """A socket that cannot be written ends the websocket; it does not raise."""
        try:
            await self.library.send_message(text)
        except trio_websocket.ConnectionClosed:
            self.finish("the connection was lost")

    async def close(self) -> None:
        """Say goodbye, and take what was still on its way."""
        self._closing = True
        with trio.move_on_after(_CLOSE_SECONDS):
            await self.library.aclose()

    def finish(self, cause: str) -> None:
        for _ in range(64):  # frames that have arrived are kept, whatever ended the connection
            if not self._reading or not self._read():
                break
        self._end(cause)

    def _end(self, cause: str) -> None:
        if self._reading:
            self._reading = False
            self._poller.remove(self._socket)
        self.cause = self.cause or cause
        self._to_library.close()
        self.ended.set()

    def _read(self, data: bytes | None = None) -> bool:
        """Whether more is waiting."""
        socket = self._socket
        try:
            if data := data or socket.read():
                now = self.last_read = self._clock()
                for opcode, payloads in self._splitter.feed(data):
                    if TEXT <= opcode <= BINARY:
                        self._on_frames(now, opcode, payloads)
                    else:
                        self._take_other(opcode, payloads)
            if data == b"" or socket.at_end:
                self._end("the server hung up")
        except OSError as error:
            self._end(describe(error))
        except Exception as error:  # the poller serves every connection, so a bug may cost only this one
            log.exception("internal error while reading a socket")
            self._end(f"internal error: {describe(error)}")
        return socket.is_flooded

    def _take_other(self, opcode: int, payloads: list[bytes]) -> None:
        if opcode == OVERSIZE:
            self._on_oversize(self._splitter.refused.pop(0))
        elif opcode == BROKEN:
            self._end(f"protocol error: {payloads[0].decode()}")
        else:
            with suppress(trio.WouldBlock, trio.ClosedResourceError):  # a flood of pings needs few pongs
                self._to_library.send_nowait(payloads[0])
            if opcode == CLOSE:
                body = payloads[0][2:]  # after the head of a short frame
                code = int.from_bytes(body[:2])
                reason = body[2:].decode(errors="replace")
                self.cause = f"the server closed the connection: {code} {reason}".strip()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self._early is None:
            return await self._receive_head()
        if self.cause and not self._for_library.statistics().current_buffer_used:
            self.finish(self.cause)  # the library has answered the close frame
        async for frame in self._for_library:
            # Once it has sent its close frame, the library raises on a ping.
            if not self._closing or frame[0] & OPCODE_BITS == CLOSE:
                return frame
        return b""

    async def _receive_head(self) -> bytes:
        data = b""
        while b"\r\n\r\n" not in data:
            more = await self._socket.receive()
            if not more or len(data) > _LONGEST_HEAD:
                raise ConnectFailed(Step.HANDSHAKE, "the server did not answer the WebSocket handshake")
            data += more
        head, blank, self._early = data.partition(b"\r\n\r\n")
        if head.split(maxsplit=2)[1:2] != [b"101"]:
            raise await self._refusal(data)
        return head + blank

    async def _refusal(self, data: bytes) -> ConnectFailed:
        parser = h11.Connection(h11.CLIENT)
        response = None
        body = b""
        parser.send(h11.Request(method="GET", target="/", headers=[("Host", "venue")]))
        parser.receive_data(data)
        with trio.move_on_after(_BODY_SECONDS), suppress(h11.ProtocolError, OSError):
            while len(body) < _BODY_BYTES:
                event = parser.next_event()
                if event is h11.NEED_DATA:
                    parser.receive_data(await self._socket.receive())
                elif isinstance(event, h11.Response):
                    response = event
                elif isinstance(event, h11.Data):
                    body += event.data
                else:
                    break
        if response is None:
            return ConnectFailed(Step.HANDSHAKE, f"the answer to the handshake is not HTTP: {data[:60]!r}")
        status = response.status_code
        retry_after = dict(response.headers).get(b"retry-after", b"")
        detail = f"the handshake was answered with {describe_status(status, body)}"
        return ConnectFailed(
            Step.HANDSHAKE, detail, status, seconds_to_wait(status, retry_after.decode("latin-1"))
        )

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            await self._socket.send(data)
        except ssl.SSLError as error:
            raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        self.finish("the connection was closed")
        await trio.lowlevel.checkpoint()


@asynccontextmanager
async def open_websocket(
    url: str, poller: Poller, egress: Egress, on_step: Callable[[Step], None] = lambda step: None
) -> AsyncIterator[WebSocket]:
    """Raises ConnectFailed if the handshake does not succeed. No frame is read before `WebSocket.start`."""
    parts = urlsplit(url)
    host = parts.hostname or ""
    secure = parts.scheme == "wss"
    resource = parts.path or "/"
    if parts.query:
        resource += f"?{parts.query}"
    step = Step.NAME
    opened = False
    why = f"no answer in {_CONNECT_SECONDS} s"

    def begin(next_step: Step) -> None:
        nonlocal step
        step = next_step
        on_step(step)

    try:
        with trio.move_on_after(_CONNECT_SECONDS) as patience:
            async with await open_tcp(host, parts.port or (443 if secure else 80), egress, begin) as stream:
                socket = Socket(stream)
                if secure:
                    begin(Step.TLS)
                    await socket.start_tls(host)
                begin(Step.HANDSHAKE)
                websocket = WebSocket(socket, poller)
                async with trio.open_nursery() as nursery:
                    websocket.library = await trio_websocket.wrap_client_stream(
                        nursery,
                        # The annotation names two stream classes, but only the Stream interface is used.
                        cast(trio.SocketStream, websocket),
                        parts.netloc.removesuffix(":443" if secure else ":80"),
                        resource,
                        extra_headers=[(b"User-Agent", USER_AGENT.encode())],
                    )
                    patience.deadline = math.inf
                    opened = True
                    try:
                        yield websocket
                    finally:
                        websocket.finish("the connection was closed")
                    nursery.cancel_scope.cancel()
    except Exception as error:
        cause = unwrapped(error)
        if opened or isinstance(cause, ConnectFailed):
            raise cause from cause.__cause__
        why = describe(cause)
    if not opened:
        where = egress.proxy if step is Step.PROXY else parts.netloc
        raise ConnectFailed(step, f"{step} failed ({where}): {why}")
