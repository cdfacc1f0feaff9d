"""One clock, and the subscriptions that are played on it."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import trio
import trio_websocket

from recorder.base.streams import Stream
from recorder.base.times import SECOND, show_time
from recorder.capture.pacing import Bell
from recorder.operate.serve.act import Act, Message
from recorder.operate.serve.frames import Frame, played_frames
from recorder.read.present.book_state import known_books
from recorder.read.scan.archive_index import ArchiveIndex

log = logging.getLogger(__name__)

# Play starts once nobody has subscribed for this long. Clients pace their requests by the second.
GATHER_SECONDS = 1.25


class Client:
    def __init__(self, socket: trio_websocket.WebSocketConnection, act: Act) -> None:
        self.socket, self.act = socket, act

    async def send(self, messages: list[Message]) -> None:
        with suppress(trio_websocket.ConnectionClosed):
            for message in messages:
                await self.socket.send_message(message)


class Playback:
    def __init__(self, index: ArchiveIndex, start: int, end: int, speed: float | None) -> None:
        self.has_begun = False
        self.scope = trio.CancelScope()
        self._index, self._position, self._end, self._speed = index, start, end, speed
        # Each stream's listeners, and whether each has had a frame of it.
        self._listeners: dict[tuple[str, Stream], dict[Client, bool]] = {}
        self._bell = Bell()
        self._joined_at = 0.0
        self._origin: tuple[float, int] | None = None

    def join(self, client: Client, stream: Stream) -> None:
        self._listeners.setdefault((client.act.exchange, stream), {})[client] = False
        self._joined_at = trio.current_time()
        self._bell.ring()

    def leave(self, client: Client, stream: Stream) -> None:
        self._listeners.get((client.act.exchange, stream), {}).pop(client, None)

    async def run(self) -> None:
        with self.scope:
            await self._bell.until(lambda: self._listeners)
            while trio.current_time() < self._joined_at + GATHER_SECONDS:
                await trio.sleep_until(self._joined_at + GATHER_SECONDS)
            self.has_begun = True
            while True:
                count = len(self._listeners)
                await self._play(played_frames(self._index, list(self._listeners), self._position, self._end))
                await self._bell.until(partial(self._has_more_than, count))
                self._position = max(self._position, self._now())

    def _has_more_than(self, count: int) -> bool:
        return len(self._listeners) > count

    def _now(self) -> int:
        if self._origin is None or self._speed is None:
            return 0
        return self._origin[1] + int((trio.current_time() - self._origin[0]) * self._speed * SECOND)

    async def _play(self, frames: Iterator[Frame]) -> None:
        """Until the frames end, or a stream that they lack is wanted."""
        is_outdated = partial(self._has_more_than, len(self._listeners))
        while batch := await trio.to_thread.run_sync(
            lambda: list(islice(frames, 512)), abandon_on_cancel=True
        ):
            for frame in batch:
                self._origin = self._origin or (trio.current_time(), frame.ts)
                if self._speed and (wait := (frame.ts - self._now()) / self._speed / SECOND) > 0:
                    await self._bell.until(is_outdated, wait)
                if is_outdated() and frame.ts >= self._position and self._now() < frame.ts:
                    return
                await self._deliver(frame)
                self._position = frame.ts + 1
        if not is_outdated():
            log.info("played everything up to %s; the sockets stay open", show_time(self._position))

    async def _deliver(self, frame: Frame) -> None:
        listeners, payloads = self._listeners[frame.exchange, frame.stream], [frame.payload]
        book = None
        if frame.is_update and not all(listeners.values()):
            rebuild = partial(known_books, self._index, frame.exchange, [frame.stream], frame.ts)
            book = (await trio.to_thread.run_sync(rebuild, abandon_on_cancel=True)).get(frame.stream)
        for client in list(listeners):
            if client in listeners and (listeners[client] or book or not frame.is_update):
                opening = [] if listeners[client] or not book else [client.act.snapshot(book, frame.payload)]
                listeners[client] = True
                await client.send(
                    [m for payload in opening + payloads for m in client.act.play(frame.stream, payload)]
                )
