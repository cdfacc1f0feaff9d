"""One accepted socket. Writing never waits: what the kernel will not take now is sent later.

It is a plain non-blocking socket because faults and steps are synchronous calls, and their bytes should be
on the wire, and their trades counted, when they return.
"""

import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import trio

from recorder.venues.simulator.market import SimulatedTrade

_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


class ServerSocket:
    def __init__(
        self,
        sock: socket.socket,
        on_written: Callable[[Sequence[SimulatedTrade]], None],
        tls: ssl.SSLContext | None = None,
    ) -> None:
        sock.setblocking(False)
        # With Nagle's delay a mock clock would jump ahead while bytes are still held back.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls = tls.wrap_bio(self._incoming, self._outgoing, server_side=True) if tls else None
        self._on_written = on_written
        self._pending = bytearray()
        self._written = 0
        self._receipts: deque[tuple[int, Sequence[SimulatedTrade]]] = deque()
        self._ending = False
        self._work = trio.lowlevel.ParkingLot()
        self._emptied = trio.lowlevel.ParkingLot()

    @property
    def backlog(self) -> int:
        return len(self._pending)

    def write(self, data: bytes, trades: Sequence[SimulatedTrade] = ()) -> None:
        if self._ending:
            return
        if not self._pending:
            self._work.unpark()
        self._pending += self._encrypted(data)
        if trades:
            self._receipts.append((self._written + len(self._pending), trades))

    def write_now(self, data: bytes) -> None:
        """For load tests: the writing task is woken only for what the kernel will not take."""
        if not self._ending:
            self._pending += self._encrypted(data)
            self.flush()
            if self._pending:
                self._work.unpark()

    def flush(self) -> None:
        if not self._pending:
            return
        try:
            sent = self._socket.send(self._pending, _NO_SIGPIPE)
        except BlockingIOError:
            return
        except OSError:
            self.abandon()
            return
        del self._pending[:sent]
        self._written += sent
        while self._receipts and self._receipts[0][0] <= self._written:
            self._on_written(self._receipts.popleft()[1])
        self._settle()

    def end(self) -> None:
        """Send a FIN after what is already queued."""
        self._ending = True
        self.flush()
        self._settle()

    def abandon(self) -> None:
        """Send a FIN in place of what is still queued."""
        self._pending.clear()
        self._receipts.clear()
        self.end()

    async def drain(self) -> None:
        while self._pending:
            await self._emptied.park()

    async def keep_writing(self) -> None:
        while True:
            self.flush()
            if self._pending:
                await trio.lowlevel.wait_writable(self._socket)
            else:
                await self._work.park()

    async def receive(self) -> bytes:
        """The next bytes, or none once the client has gone."""
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            try:
                data = self._socket.recv(65_536)
                if not data or self._tls is None:
                    return data
                if plain := self._decrypted(self._tls, data):
                    return plain
            except BlockingIOError:
                continue
            except OSError:
                return b""

    def _encrypted(self, data: bytes) -> bytes:
        if self._tls is None:
            return data
        self._tls.write(data)
        return self._outgoing.read()

    def _decrypted(self, tls: ssl.SSLObject, data: bytes) -> bytes:
        """This also drives the handshake."""
        self._incoming.write(data)
        plain = b""
        with suppress(ssl.SSLWantReadError):
            while record := tls.read(65_536):
                plain += record
        if self._outgoing.pending:
            self._pending += self._outgoing.read()
            self._work.unpark()
        return plain

    def _settle(self) -> None:
        if self._pending:
            return
        self._emptied.unpark_all()
        if self._ending:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
