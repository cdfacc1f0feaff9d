"""Hands the ring of the newest records to followers on this host. It exists only while one is connected."""

import array
import logging
import socket
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec
import trio

from recorder.journal.ring import FAREWELL, SOCKET_PATH, Greeting, RingWriter, short_path
from recorder.journal.segments import is_private
from recorder.journal.writer import Journal

log = logging.getLogger(__name__)

MOST_FOLLOWERS = 64  # each takes a file descriptor; any more read the journal


class Followers:
    def __init__(self, root: Path, journals: dict[str, Journal]) -> None:
        self._path = root / SOCKET_PATH
        self._journals = journals
        self._ring: RingWriter | None = None
        self._tapped: set[str] = set()  # the journals in the ring
        self._waits: set[trio.CancelScope] = set()  # one for each follower

    async def serve(self) -> None:
        with trio.socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            try:
                await self._listen(listener)
            except OSError as error:
                log.info("followers will read the journal, as %s cannot be made: %s", self._path, error)
                return
            try:
                async with trio.open_nursery() as nursery:
                    while True:
                        follower, _ = await listener.accept()
                        nursery.start_soon(self._serve_follower, follower)
            finally:
                with suppress(OSError):
                    self._path.unlink()

    def note_new_journals(self) -> None:
        """Before their first record. The followers are sent away, and so join a ring that has those too."""
        if self._ring and self._tapped != {journal.name for journal in self._public()}:
            self._close_ring()
            for wait in self._waits:
                wait.cancel()

    async def _listen(self, listener: trio.socket.SocketType) -> None:
        self._path.unlink(missing_ok=True)  # left by a daemon that was killed
        with short_path(self._path) as address:
            await listener.bind(address)
        # To connect takes the right to write. It goes to those whom the umask lets read the journal.
        readers = self._path.stat().st_mode & 0o444
        self._path.chmod(readers | readers >> 1)
        listener.listen()

    async def _serve_follower(self, follower: trio.socket.SocketType) -> None:
        wait = trio.CancelScope()
        self._waits.add(wait)
        try:
            with wait, suppress(OSError):
                if len(self._waits) <= MOST_FOLLOWERS:
                    await self._greet(follower)
                    await follower.recv(1)  # it sends nothing, so this waits until it leaves
        finally:
            self._waits.remove(wait)
            if not self._waits:
                self._close_ring()
            with follower, suppress(OSError), trio.move_on_after(0.1, shield=True):
                await follower.send(FAREWELL)

    async def _greet(self, follower: trio.socket.SocketType) -> None:
        ring = self._ring = self._ring or RingWriter()
        places = {journal.name: journal.tap(partial(ring.write, journal.name)) for journal in self._public()}
        self._tapped = set(places)
        greeting = msgspec.json.encode(Greeting(ring.position, places))
        descriptor = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [ring.descriptor]))
        await follower.sendmsg([greeting], [descriptor])

    def _public(self) -> list[Journal]:
        return [journal for journal in self._journals.values() if not is_private(journal.name)]

    def _close_ring(self) -> None:
        if self._ring:
            for journal in self._public():
                journal.untap()
            self._ring.close()
            self._ring = None
