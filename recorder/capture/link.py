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

import trio
import trio_websocket

from recorder.base.errors import describe, unwrapped
from recorder.capture.framing import BINARY, BROKEN, CLOSE, OVERSIZE, TEXT, Splitter
from recorder.capture.wire import Pump, Wire

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 2
_LONGEST_HEAD = 2**16
_CONTROL_BACKLOG = 1000


class LinkFailed(Exception):
    """No WebSocket came of the attempt. `status` is the HTTP status, if it got that far."""

    def __init__(self, detail: str, status: int | None = None) -> None:
        super().__init__(detail)
        self.status = status


class Link(trio.abc.Stream):
    """To trio-websocket it is a stream of the handshake and control frames; to its user, a WebSocket."""

    def __init__(self, wire: Wire, pump: Pump) -> None:
        self.ended = trio.Event()
        self.cause = ""
        self.last_read = 0  # by the clock given to `start`
        self._wire, self._pump = wire, pump
        self._splitter = Splitter()
        self._early: bytes | None = None  # what followed the handshake's reply; None until that came
        self._to_library, self._for_library = trio.open_memory_channel[bytes](_CONTROL_BACKLOG)
        self._reading = self._closing = False
        self.socket: trio_websocket.WebSocketConnection

    def start(
        self,
        clock: Callable[[], int],
        on_frames: Callable[[int, int, list[bytes]], None],
        on_oversize: Callable[[int], None],
    ) -> None:
        """`on_frames` gets the time of the read, TEXT or BINARY, and the payloads."""
        self._clock, self._on_frames, self._on_oversize = clock, on_frames, on_oversize
        self.last_read, self._reading = clock(), True
        self._pump.add(self._wire, self._read)
        if self._early:
            self._read(self._early)

    async def send(self, text: str) -> None:
        """A socket that cannot be written ends the link; it does not raise."""
        try:
            await self.socket.send_message(text)
        except trio_websocket.ConnectionClosed:
            self.finish("the connection was lost")

    async def close(self) -> None:
        """Say goodbye, and take what was still on its way."""
        self._closing = True
        with trio.move_on_after(_CLOSE_SECONDS):
            await self.socket.aclose()

    def finish(self, cause: str) -> None:
        for _ in range(64):  # frames that have arrived are kept, whatever ended the connection
            if not self._reading or not self._read():
                break
        self._end(cause)

    def _end(self, cause: str) -> None:
        if self._reading:
            self._reading = False
            self._pump.remove(self._wire)
        self.cause = self.cause or cause
        self._to_library.close()
        self.ended.set()

    def _read(self, data: bytes | None = None) -> bool:
        try:
            data = data or self._wire.read()
            if data:
                self.last_read = self._clock()
                self._split(data)
            elif data is not None:
                self._end("the server hung up")
        except OSError as error:
            self._end(describe(error))
        except Exception as error:  # the pump serves every connection, so a bug may cost only this one
            log.exception("internal error while reading a socket")
            self._end(f"internal error: {describe(error)}")
        return self._wire.is_flooded

    def _split(self, data: bytes) -> None:
        for opcode, payloads in self._splitter.feed(data):
            if opcode in (TEXT, BINARY):
                self._on_frames(self.last_read, opcode, payloads)
            elif opcode == OVERSIZE:
                self._on_oversize(self._splitter.refused.pop(0))
            elif opcode == BROKEN:
                self._end(f"protocol error: {payloads[0].decode()}")
            else:
                with suppress(trio.WouldBlock, trio.ClosedResourceError):  # a flood of pings needs few pongs
                    self._to_library.send_nowait(payloads[0])
                if opcode == CLOSE:
                    code, reason = int.from_bytes(payloads[0][2:4]), payloads[0][4:].decode(errors="replace")
                    self.cause = f"the server closed the connection: {code} {reason}".strip()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self._early is None:
            return await self._receive_head()
        if self.cause and not self._for_library.statistics().current_buffer_used:
            self.finish(self.cause)  # the library has answered the close frame
        async for frame in self._for_library:
            # Once it has sent its close frame, the library raises on a ping.
            if not self._closing or frame[0] & 15 == CLOSE:
                return frame
        return b""

    async def _receive_head(self) -> bytes:
        data = b""
        while b"\r\n\r\n" not in data:
            more = await self._wire.receive()
            if not more or len(data) > _LONGEST_HEAD:
                raise LinkFailed("the server did not answer the WebSocket handshake")
            data += more
        head, blank, self._early = data.partition(b"\r\n\r\n")
        status = b"".join(head.split(maxsplit=2)[1:2])
        if status != b"101":
            code = int(status) if status.isdigit() else None
            raise LinkFailed(f"the handshake was answered with HTTP {code}", code)
        return head + blank

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            await self._wire.send(data)
        except ssl.SSLError as error:
            raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        self.finish("the connection was closed")
        await trio.lowlevel.checkpoint()


@asynccontextmanager
async def open_link(url: str, pump: Pump) -> AsyncIterator[Link]:
    """Raises LinkFailed if the handshake does not succeed. No frame is read before `Link.start`."""
    parts = urlsplit(url)
    host, secure = parts.hostname or "", parts.scheme == "wss"
    resource = (parts.path or "/") + (parts.query and f"?{parts.query}")
    opened = False
    try:
        with trio.move_on_after(_CONNECT_SECONDS) as patience:
            async with await trio.open_tcp_stream(host, parts.port or (443 if secure else 80)) as stream:
                wire = Wire(stream)
                if secure:
                    await wire.start_tls(host)
                link = Link(wire, pump)
                async with trio.open_nursery() as nursery:
                    # The annotation names two stream classes, but only the Stream interface is used.
                    transport = cast(trio.SocketStream, link)
                    authority = parts.netloc.removesuffix(":443" if secure else ":80")
                    link.socket = await trio_websocket.wrap_client_stream(
                        nursery, transport, authority, resource
                    )
                    patience.deadline, opened = math.inf, True
                    try:
                        yield link
                    finally:
                        link.finish("the connection was closed")
                    nursery.cancel_scope.cancel()
    except Exception as error:
        cause = unwrapped(error)
        if opened or isinstance(cause, LinkFailed):
            raise cause from cause.__cause__
        raise LinkFailed(describe(cause)) from None
    if not opened:
        raise LinkFailed(f"no answer in {_CONNECT_SECONDS} s")
