"""Sockets that are read without a task switch, and the one task that reads them all.

Waking a Trio task costs several times more than handling a frame, and `trio.SSLStream` adds locks and
checkpoints to every read. So one task polls every socket, and TLS is decrypted in memory.
"""

import io
import select
import ssl
import time
from collections.abc import Callable
from functools import cache

import trio

from recorder.base.egress import Egress
from recorder.capture.transport.failures import Step

_READ_BYTES = 2**18
_buffer = bytearray(_READ_BYTES)  # shared: reads never overlap
_view = memoryview(_buffer)
# When frames come faster than this, sockets are read once in this time, not once a frame.
_GATHER = 0.001
_TURN = 0.02  # seconds for which the other tasks may have to wait
_MOST_READY = 512
_HURRIED_WAITS = 3  # short ones in a row, after which reads are gathered


@cache
def tls_context() -> ssl.SSLContext:
    """Verifies against the system's store, or SSL_CERT_FILE."""
    return ssl.create_default_context()


async def open_tcp(host: str, port: int, egress: Egress, begin: Callable[[Step], None]) -> trio.SocketStream:
    """`begin` is told of each step. A proxy looks the name up itself."""
    if proxy := egress.proxy:
        from python_socks import ProxyType
        from python_socks.async_.trio import Proxy

        begin(Step.PROXY)
        kind = ProxyType.HTTP if proxy.scheme == "http" else ProxyType.SOCKS5
        tunnel = Proxy(kind, proxy.host, proxy.port, proxy.user or None, proxy.password, rdns=True)
        return trio.SocketStream(await tunnel.connect(host, port))
    begin(Step.NAME)
    await trio.socket.getaddrinfo(host, port, type=trio.socket.SOCK_STREAM)
    begin(Step.CONNECTION)
    return await trio.open_tcp_stream(host, port, local_address=egress.local_address)


class Socket:
    """A TCP connection, with or without TLS."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self.descriptor = stream.socket.fileno()
        self.is_flooded = False  # the last read left more behind
        self._stream = stream
        self._read_into: Callable[[bytearray], int | None] = io.FileIO(
            self.descriptor, closefd=False
        ).readinto
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls: ssl.SSLObject | None = None
        self.at_end = False  # TLS has ended, though the last read still had data

    async def start_tls(self, host: str) -> None:
        tls = tls_context().wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        while self._tls is None:
            try:
                tls.do_handshake()
                self._tls = tls
            except ssl.SSLWantReadError:
                pass
            await self._stream.send_all(self._outgoing.read())
            if self._tls is None:
                if not (data := await self._stream.receive_some()):
                    raise ConnectionError("the server hung up during the TLS handshake")
                self._incoming.write(data)

    def read(self) -> bytes | None:
        """What has arrived: None for nothing yet, and b"" at the end. Raises OSError."""
        count = self._read_into(_buffer)
        self.is_flooded = count == _READ_BYTES
        tls = self._tls
        incoming = self._incoming
        if tls is None:
            return None if count is None else bytes(_view[:count])
        if count:
            incoming.write(_view[:count])
        records = []
        try:
            while incoming.pending and not self.at_end:
                records.append(tls.read(2**14))  # the most that a record holds
                self.at_end = not records[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            if not records:
                raise
            self.at_end = True  # what came before the fault is sound
        data = b"".join(records)
        return data if data or count == 0 or self.at_end else None

    async def receive(self) -> bytes:
        while (data := self.read()) is None:
            await trio.lowlevel.wait_readable(self.descriptor)
        return data

    async def send(self, data: bytes | bytearray | memoryview) -> None:
        if self._tls is not None:
            self._tls.write(data)
            data = self._outgoing.read()
        await self._stream.send_all(data)


class Poller:
    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Callable[[], bool]] = {}

    def add(self, socket: Socket, on_readable: Callable[[], bool]) -> None:
        """`on_readable` must not raise. It returns whether more is waiting."""
        self._readers[socket.descriptor] = on_readable
        self._epoll.register(socket.descriptor, select.EPOLLIN)

    def remove(self, socket: Socket) -> None:
        del self._readers[socket.descriptor]
        self._epoll.unregister(socket.descriptor)

    async def run(self) -> None:
        """Under load it keeps the loop to itself for a while, as a turn of Trio's costs several frames."""
        with self._epoll:
            short_waits = 0  # in a row
            while True:
                if self._read_for_a_turn(is_hurried=short_waits > _HURRIED_WAITS):
                    await trio.lowlevel.checkpoint()
                    continue
                before = time.monotonic()
                await trio.lowlevel.wait_readable(self._epoll.fileno())
                short_waits = short_waits + 1 if time.monotonic() - before < _GATHER else 0

    def _read_for_a_turn(self, *, is_hurried: bool) -> bool:
        """Returns whether some socket has more waiting."""
        readers = self._readers
        turn_ends = time.monotonic() + _TURN
        is_flooded = False
        while ready := self._epoll.poll(0, _MOST_READY):
            began = time.monotonic()
            is_flooded = False
            for descriptor, _ in ready:
                is_flooded |= readers[descriptor]()
            now = time.monotonic()
            if now > turn_ends or not (is_flooded or is_hurried):
                break
            if not is_flooded:
                time.sleep(max(0, began + _GATHER - now))
        return is_flooded
