"""One clock, and the subscriptions that are played on it."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import islice

import trio
import trio_websocket

from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND, SECOND, show_time
from recorder.book import array_book
from recorder.book.raw_book import RawBook
from recorder.capture.wakeup import Wakeup
from recorder.operate.serve.frames import Frame, played_frames, row_of
from recorder.read.present.book_state import BookState, known_books
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.venues import server_of
from recorder.venues.server import Backend, Message, RebuiltBook, Unavailable

log = logging.getLogger(__name__)

# Play starts once nobody has subscribed for this long. Clients pace their requests by the second.
GATHER_SECONDS = 1.25


class ReplayClient(Backend):
    """One connection, behind which stands the archive."""

    def __init__(self, exchange: str, target: str, recorded: Collection[Stream]) -> None:
        self.exchange = exchange
        self._recorded = recorded
        self.server = server_of(exchange)(self, target)
        self.socket: trio_websocket.WebSocketConnection
        # For each recorded stream, those that the client asked for and it serves, with their variants.
        self.wanted: dict[Stream, dict[Stream, str]] = {}
        self._replies: list[Message] = []
        self._unrecorded: list[Stream] = []  # asked for since the last reply

    def now_ms(self) -> int:
        return time.time_ns() // MILLISECOND

    def reply(self, message: Message) -> None:
        self._replies.append(message)

    def unavailable(self, stream: Stream, variant: str = "") -> Unavailable | None:
        is_served = self.server.source(stream, self._recorded) is not None
        if is_served:
            return None
        self._unrecorded.append(stream)
        return Unavailable(True, f"{stream} is not recorded")

    def subscribe(self, stream: Stream, variant: str = "") -> None:
        if source := self.server.source(stream, self._recorded):
            self.wanted.setdefault(source, {})[stream] = variant

    def unsubscribe(self, stream: Stream, variant: str = "") -> None:
        for source, asked in list(self.wanted.items()):
            asked.pop(stream, None)
            if not asked:
                del self.wanted[source]

    def play(self, source: Stream, payload: bytes) -> None:
        asked = self.wanted.get(source, {})
        for stream, adapted in self.server.adapt(source, payload, list(asked)):
            self.reply(self.server.encode(adapted, asked[stream]))

    def _log_unrecorded(self) -> None:
        """Some venues acknowledge any name, so only the log can say it. A name can fit several markets."""
        served = {stream[1:] for asked in self.wanted.values() for stream in asked}
        for symbol, channel in dict.fromkeys(stream[1:] for stream in self._unrecorded):
            if (symbol, channel) not in served:
                log.warning(
                    "a client asked for %s %s %s, which is not recorded; it gets no frames",
                    self.exchange,
                    symbol,
                    channel,
                )
        self._unrecorded = []

    async def flush(self) -> None:
        self._log_unrecorded()
        messages = self._replies
        self._replies = []
        with suppress(trio_websocket.ConnectionClosed):
            for message in messages:
                await self.socket.send_message(message)


def _as_text(book: BookState, places: Sequence[int]) -> RawBook:
    """Prices and sizes in their shortest spelling, padded to at least `places`."""
    assert book.levels is not None
    columns = []
    for column, least in zip(array_book.from_levels(book.levels), places, strict=True):
        parts = (f"{Decimal(str(value)):f}".partition(".") for value in column.to_pylist())
        columns.append(
            [f"{whole}.{rest.rstrip('0').ljust(least, '0')}".rstrip(".") for whole, _, rest in parts]
        )
    levels = list(zip(*columns, strict=True))
    bids = array_book.bid_count(book.levels)
    return RawBook(levels[:bids], levels[bids:])


def _rebuilt(book: BookState) -> RebuiltBook:
    return RebuiltBook(book.sequence, book.event // MILLISECOND, partial(_as_text, book))


class Playback:
    def __init__(self, index: ArchiveIndex, start: int, end: int, speed: float | None) -> None:
        self.has_begun = False
        self.scope = trio.CancelScope()
        self._index = index
        self._position = start  # every frame before this time has been played
        self._end = end
        self._speed = speed
        # Each stream's listeners, and whether each has had a frame of it.
        self._listeners: dict[tuple[str, Stream], dict[ReplayClient, bool]] = {}
        self._wakeup = Wakeup()
        self._joined_at = 0.0
        self._origin: tuple[float, int] | None = None  # Trio's time and the archive's, at the first frame

    def join(self, client: ReplayClient, stream: Stream) -> None:
        self._listeners.setdefault((client.exchange, stream), {})[client] = False
        self._joined_at = trio.current_time()
        self._wakeup.notify()

    def leave(self, client: ReplayClient, stream: Stream) -> None:
        self._listeners.get((client.exchange, stream), {}).pop(client, None)

    def joined_at(self, exchange: str, stream: Stream) -> float:
        """When its latest listener came, if the stream has one here; else 0."""
        return self._joined_at if self._listeners.get((exchange, stream)) else 0

    async def book(self, exchange: str, stream: Stream) -> RebuiltBook | None:
        """As it stands now or, while it is unknown, at its next snapshot."""

        def rebuild(ts: int) -> BookState | None:
            if book := known_books(self._index, exchange, [stream], ts).get(stream):
                return book
            frame = next(played_frames(self._index, [(exchange, stream)], ts, self._end), None)
            return frame and known_books(self._index, exchange, [stream], frame.ts + 1).get(stream)

        book = await trio.to_thread.run_sync(rebuild, self._position, abandon_on_cancel=True)
        return _rebuilt(book) if book else None

    async def run(self) -> None:
        with self.scope:
            await self._wakeup.until(lambda: self._listeners)
            while trio.current_time() < self._joined_at + GATHER_SECONDS:
                await trio.sleep_until(self._joined_at + GATHER_SECONDS)
            self.has_begun = True
            while True:
                count = len(self._listeners)
                await self._play(played_frames(self._index, list(self._listeners), self._position, self._end))
                await self._wakeup.until(partial(self._has_more_than, count))
                self._position = max(self._position, self._now())

    def _has_more_than(self, count: int) -> bool:
        return len(self._listeners) > count

    def _now(self) -> int:
        if self._origin is None or self._speed is None:
            return 0
        began, first_ts = self._origin
        return first_ts + int((trio.current_time() - began) * self._speed * SECOND)

    async def _play(self, frames: Iterator[Frame]) -> None:
        """Until the frames end, or a stream that they lack is wanted."""
        is_outdated = partial(self._has_more_than, len(self._listeners))
        while batch := await trio.to_thread.run_sync(
            lambda: list(islice(frames, 512)), abandon_on_cancel=True
        ):
            for frame in batch:
                self._origin = self._origin or (trio.current_time(), frame.ts)
                if self._speed and (wait := (frame.ts - self._now()) / self._speed / SECOND) > 0:
                    await self._wakeup.until(is_outdated, wait)
                if is_outdated() and frame.ts >= self._position and self._now() < frame.ts:
                    return
                await self._deliver(frame)
                self._position = frame.ts + 1
        if not is_outdated():
            log.info("played everything up to %s; the sockets stay open", show_time(self._position))

    async def _deliver(self, frame: Frame) -> None:
        listeners = self._listeners[frame.exchange, frame.stream]
        book = None
        if frame.is_update and not all(listeners.values()):
            rebuild = partial(known_books, self._index, frame.exchange, [frame.stream], frame.ts)
            book = (await trio.to_thread.run_sync(rebuild, abandon_on_cancel=True)).get(frame.stream)
        row = None
        if frame.is_partial and not all(listeners.values()):
            row = await trio.to_thread.run_sync(row_of, self._index, frame, abandon_on_cancel=True)
        for client in list(listeners):
            if client not in listeners:  # it left while another was being served
                continue
            payload = frame.payload
            is_first_frame = not listeners[client]
            if is_first_frame:
                if frame.is_update and not book:
                    continue  # it waits for the next snapshot
                if book:
                    client.play(frame.stream, client.server.snapshot(_rebuilt(book), payload))
                if row:
                    payload = client.server.whole_frame(row, payload)
            listeners[client] = True
            client.play(frame.stream, payload)
            await client.flush()
