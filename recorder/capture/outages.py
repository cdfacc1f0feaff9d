"""The outages of one venue that are still to be backfilled.

Each is owed until it is filled, or until the venue says that it cannot be. They are kept in a file, so a
restart loses none, and one leaves the file only when what filled it is on disk.
"""

import logging
from collections import deque
from collections.abc import Callable, Container
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from recorder.base import durable
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, SECOND, show_time
from recorder.capture.backfill import Backfill
from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import Backoff
from recorder.capture.rest import RestError
from recorder.capture.wakeup import Wakeup
from recorder.journal.writer import Journal

log = logging.getLogger(__name__)

_MARGIN = 5 * SECOND  # for trades in flight, and a venue's clock that differs from ours
_DELAY = 1  # seconds, for the venue's history to catch up with its stream
_SLICE = 6 * HOUR  # fetched in one go; then the other streams get their turn
_TRIES = 3
_FORGOTTEN_AFTER = 365 * DAY  # for streams that are no longer recorded


class Outage(NamedTuple):
    stream: Stream
    start: int
    end: int  # 0 while the stream is down


class Outages:
    def __init__(self, path: Path, journal: Journal, feed_of: Callable[[Stream], FeedContext | None]) -> None:
        """`feed_of` gives a running feed that can backfill a stream."""
        self.owed: deque[Outage] = deque()
        self.error = ""  # of the latest attempt
        self.given_up: deque[tuple[Stream, str]] = deque(maxlen=20)
        self._path, self._journal, self._feed_of = path, journal, feed_of
        self._down: dict[Stream, int] = {}
        self._unwritten: deque[tuple[int, Outage]] = deque()  # filled, and when
        self._saved: list[Outage] | None = []
        self._wakeup, self._one_writer = Wakeup(), trio.CapacityLimiter(1)

    def load(self) -> None:
        try:
            self._saved = msgspec.json.decode(self._path.read_bytes(), type=list[Outage])
        except FileNotFoundError:
            return
        except (OSError, msgspec.MsgspecError) as error:
            log.warning("cannot read %s (%s); fill its outages with `recorder backfill`", self._path, error)
        for outage in self._saved or ():
            if outage.start > self._journal.opened - _FORGOTTEN_AFTER:
                self.owed.append(outage) if outage.end else self.begin(*outage[:2])

    def begin(self, stream: Stream, since: int) -> None:
        self._down.setdefault(stream, since)

    def end(self, stream: Stream) -> None:
        if since := self._down.pop(stream, 0):
            outage = Outage(stream, since - _MARGIN, self._journal.clock.now() + _MARGIN)
            self.owed.append(outage)
            self._wakeup.notify()

    def owed_of(self, streams: Container[Stream]) -> list[Outage]:
        return [outage for outage in self.owed if outage.stream in streams]

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._fill)
            while True:
                await trio.sleep(1)
                await self.save()

    async def save(self) -> None:
        while self._unwritten and self._unwritten[0][0] <= self._journal.stored_through:
            self._unwritten.popleft()
        down = (Outage(stream, since, 0) for stream, since in self._down.items())
        outages = [*self.owed, *(outage for _, outage in self._unwritten), *down]
        if outages != self._saved:
            with suppress(OSError):  # a full disk is reported by the journal
                self._saved = None  # if this is cancelled, the file may hold either
                await trio.to_thread.run_sync(
                    self._write, outages, abandon_on_cancel=True, limiter=self._one_writer
                )
                self._saved = outages

    def _write(self, outages: list[Outage]) -> None:
        durable.make_folder(self._path.parent)
        durable.write_file(self._path, msgspec.json.encode(outages))

    async def _fill(self) -> None:
        backoff = Backoff(2, 60)
        while True:
            await self._wakeup.until(lambda: self.owed)
            await trio.sleep(_DELAY)
            for _ in range(len(self.owed)):
                outage = self.owed[0]
                context = self._feed_of(outage.stream)
                filled = await self._fill_slice(context, outage) if context else outage.start
                self.owed.popleft()
                if filled < outage.end:
                    self.owed.append(outage._replace(start=filled))
                if filled > outage.start:
                    self._unwritten.append(
                        (self._journal.clock.now(), outage._replace(end=min(filled, outage.end)))
                    )
                    backoff.next(Backoff.HEALTHY)
                elif context:
                    await trio.sleep(backoff.next())

    async def _fill_slice(self, context: FeedContext, outage: Outage) -> int:
        """Returns the time up to which the outage is now dealt with."""
        (stream, start, end), name = outage, context.feed.name
        assert context.venue.history is not None
        reach = self._journal.clock.now() - context.venue.history.reach(stream)
        until = min(end, max(start, reach) + _SLICE)
        backfill = Backfill(context, stream, start, until)
        try:
            await backfill.run(_TRIES)
        except RestError as error:
            if not error.passing:
                self._give_up(name, stream, f"{stream} from {show_time(start)} to {show_time(end)}: {error}")
                return end
            if not self.error:
                log.warning("%s: cannot backfill %s yet, and will keep trying: %s", name, stream, error)
            self.error = str(error)
            return start
        except Exception as error:
            log.exception("%s: internal error in a backfill", name)
            self.error = f"internal error: {error}"
            return start
        self.error = ""
        if backfill.shortfall:
            self._give_up(name, stream, backfill.shortfall)
        return max(until, backfill.oldest)

    def _give_up(self, name: str, stream: Stream, what: str) -> None:
        log.warning("%s: cannot backfill %s", name, what)
        self.given_up.append((stream, what))
