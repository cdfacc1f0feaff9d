"""The newest records of a daemon's public journals, in memory that followers on its host can read.

The daemon writes round and round, and never looks at who reads. A follower that it overtakes notices, and
goes on from the journal. A record costs the daemon the same however many follow, and no system call.
"""

import mmap
import os
import socket
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from recorder.base.streams import Origin

RING_BYTES = 32 * 2**20
FAREWELL = b"."  # on the socket: the daemon ends the ring, and has not crashed
SOCKET_PATH = "run/run.sock"  # of a daemon that is no shard

_WRITTEN = struct.Struct("Q")  # at the start of the memory: the bytes written so far
_ENTRY_HEAD = struct.Struct("II")  # the size of an entry, and its CRC, which starts from its position
_SEAL_FUTURE_WRITE = 0x10  # Python names it from 3.13 on
_GREETING_PATIENCE = 1.0  # seconds

HAS_RING = hasattr(os, "memfd_create")  # Linux only


class RingEntry(NamedTuple):
    """Records that arrived together."""

    journal: str
    ts: int  # of the first
    conn: int
    kind: int
    origin: Origin | None
    payloads: list[bytes]


class JournalPlace(msgspec.Struct):
    source: str
    after: int  # the ring has every later record, and the others are on their way to the disk


class Greeting(msgspec.Struct):
    position: int
    journals: dict[str, JournalPlace]


class Overtaken(Exception):
    """Entries were overwritten before they were read."""


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """A socket's address has room for 107 bytes, and a data directory's path may be longer."""
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _checksum(entry: bytes, position: int) -> int:
    return zlib.crc32(entry, position & 0xFFFF_FFFF)


class RingWriter:
    def __init__(self) -> None:
        self.position = 0
        self._size = RING_BYTES
        self._encode = msgspec.msgpack.Encoder().encode
        self.descriptor = os.memfd_create("recorder-ring", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        try:
            os.ftruncate(self.descriptor, _WRITTEN.size + self._size)
            self._memory = mmap.mmap(self.descriptor, 0)
            # From here on, nobody who is given the descriptor can write to the memory or resize it.
            import fcntl  # a reader must be able to import this module on any system

            seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | _SEAL_FUTURE_WRITE | fcntl.F_SEAL_SEAL
            fcntl.fcntl(self.descriptor, fcntl.F_ADD_SEALS, seals)
        except OSError:
            os.close(self.descriptor)
            raise

    def write(
        self, journal: str, ts: int, conn: int, kind: int, origin: Origin | None, payloads: list[bytes]
    ) -> None:
        entry = self._encode((journal, ts, conn, kind, origin, payloads))
        data = _ENTRY_HEAD.pack(len(entry), _checksum(entry, self.position)) + entry
        start = _WRITTEN.size + self.position % self._size
        room = _WRITTEN.size + self._size - start
        if len(data) <= room:
            self._memory[start : start + len(data)] = data
        elif len(data) <= self._size:  # a larger one overtakes every follower
            self._memory[start:] = data[:room]
            self._memory[_WRITTEN.size : _WRITTEN.size + len(data) - room] = data[room:]
        self.position += len(data)
        self._memory[: _WRITTEN.size] = _WRITTEN.pack(self.position)

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)


class RingReader:
    """Raises OSError if no daemon on this host offers its ring."""

    def __init__(self, root: Path) -> None:
        self._decode = msgspec.msgpack.Decoder(RingEntry).decode
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        try:
            self._join(root)
        except BaseException:
            self._socket.close()
            raise

    def _join(self, root: Path) -> None:
        self._socket.settimeout(_GREETING_PATIENCE)
        with short_path(root / SOCKET_PATH) as address:
            self._socket.connect(address)
        message, descriptors, _, _ = socket.recv_fds(self._socket, 2**16, 1)
        if not descriptors:
            raise ConnectionRefusedError("the daemon offers no ring")
        try:
            self._memory = mmap.mmap(descriptors[0], 0, access=mmap.ACCESS_READ)
        finally:
            os.close(descriptors[0])
        self._socket.setblocking(False)
        greeting = msgspec.json.decode(message, type=Greeting)
        self.journals = greeting.journals
        self._position = greeting.position
        self._size = len(self._memory) - _WRITTEN.size

    def last_word(self) -> bytes | None:
        """None while the daemon writes. Then FAREWELL, or nothing if it was killed."""
        try:
            return self._socket.recv(1)
        except BlockingIOError:
            return None
        except ConnectionError:
            return b""

    def read(self) -> list[RingEntry]:
        """All that is new. Raises Overtaken."""
        (written,) = _WRITTEN.unpack_from(self._memory)
        unread = written - self._position
        if not 0 <= unread <= self._size:
            raise Overtaken
        start = _WRITTEN.size + self._position % self._size
        data = self._memory[start : start + unread]
        data += self._memory[_WRITTEN.size : _WRITTEN.size + unread - len(data)]
        entries = []
        at = 0
        while at < unread:
            if unread - at < _ENTRY_HEAD.size:
                raise Overtaken
            size, checksum = _ENTRY_HEAD.unpack_from(data, at)
            entry = data[at + _ENTRY_HEAD.size : at + _ENTRY_HEAD.size + size]
            if not entry or _checksum(entry, self._position + at) != checksum:
                raise Overtaken
            entries.append(self._decode(entry))
            at += _ENTRY_HEAD.size + size
        self._position = written
        return entries

    def close(self) -> None:
        self._memory.close()
        self._socket.close()
