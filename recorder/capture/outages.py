"""The outages of one venue that are still to be backfilled.

Each is owed until it is filled, or until the venue says that it cannot be. They are kept in a file, so a
restart loses none, and one leaves the file only when what filled it is on disk.
"""

import logging
from collections import deque
from collections.abc import Callable, Container
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from recorder.base import durable
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, SECOND, show_time
from recorder.capture.backfill import Backfill
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
from recorder.capture.internal_errors import report_internal_error
from recorder.capture.rest import RestError
from recorder.capture.wakeup import Wakeup
from recorder.journal.writer import Journal

log = logging.getLogger(__name__)

_MARGIN = 5 * SECOND  # for trades in flight, and a venue's clock that differs from ours
_DELAY = 1  # seconds, for the venue's history to catch up with its stream
_SAVE_EVERY = 1  # seconds, at most
_SLICE = 6 * HOUR  # fetched in one go; then the other streams get their turn
_TRIES = 3
_MOST_SPANS = 4  # of one stream; beyond that, the two that are nearest are fetched as one
_FORGOTTEN_AFTER = 7 * DAY  # for streams that are no longer recorded
_FORGET_EVERY = 3600  # seconds; by then the feeds' patterns have been resolved


class Outage(NamedTuple):
    stream: Stream
    start: int
    end: int  # 0 while the stream is down


class _Filled(NamedTuple):
    ts: int  # of the journal, when the last reply was added
    outage: Outage


def merged(outages: list[Outage]) -> list[Outage]:
    """One stream's outages in order, with no overlap, and at most _MOST_SPANS of them."""
    spans: list[Outage] = []
    for outage in sorted(outages):
        if spans and outage.start <= spans[-1].end:
            spans[-1] = spans[-1]._replace(end=max(spans[-1].end, outage.end))
        else:
            spans.append(outage)
    while len(spans) > _MOST_SPANS:
        distances = [later.start - earlier.end for earlier, later in pairwise(spans)]
        at = distances.index(min(distances))
        spans[at : at + 2] = [spans[at]._replace(end=spans[at + 1].end)]
    return spans


class Outages:
    def __init__(self, path: Path, journal: Journal, feed_of: Callable[[Stream], FeedContext | None]) -> None:
        """`feed_of` gives a running feed that can backfill a stream."""
        self.error = ""  # of the latest attempt
        self.given_up: deque[tuple[Stream, str]] = deque(maxlen=20)
        self._path = path
        self._journal = journal
        self._feed_of = feed_of
        self._owed: dict[Stream, list[Outage]] = {}
        self._down: dict[Stream, int] = {}  # since when
        self._unwritten: deque[_Filled] = deque()
        self._is_saved = True
        self._wakeup = Wakeup()
        self._one_writer = trio.CapacityLimiter(1)

    def load(self) -> None:
        try:
            saved = msgspec.json.decode(self._path.read_bytes(), type=list[Outage])
        except FileNotFoundError:
            return
        except (OSError, msgspec.MsgspecError) as error:
            log.warning("cannot read %s (%s); fill its outages with `recorder backfill`", self._path, error)
            return
        for outage in saved:
            if outage.end:
                self._owe(outage)
            else:
                self.begin(outage.stream, outage.start)

    def begin(self, stream: Stream, since: int) -> None:
        self._down.setdefault(stream, since)
        self._note_change()

    def end(self, stream: Stream) -> None:
        if since := self._down.pop(stream, 0):
            self._owe(Outage(stream, since - _MARGIN, self._journal.clock.now() + _MARGIN))

    def note_skipped(self, stream: Stream, start: int, end: int) -> None:
        """The venue left trades out while the stream was up."""
        self._owe(Outage(stream, start - _MARGIN, end + _MARGIN))

    def note_new_plan(self) -> None:
        """A stream that is owed may have a feed now."""
        self._wakeup.notify()

    def owed_of(self, streams: Container[Stream]) -> list[Outage]:
        return [outage for stream, outages in self._owed.items() if stream in streams for outage in outages]

    def _owe(self, outage: Outage) -> None:
        self._owed[outage.stream] = merged([*self._owed.get(outage.stream, ()), outage])
        self._note_change()

    def _settle(self, stream: Stream, start: int, end: int) -> None:
        """What was added while this span was being fetched stays owed."""
        left = []
        for outage in self._owed.pop(stream, ()):
            if outage.start < start:
                left.append(outage._replace(end=min(outage.end, start)))
            if outage.end > end:
                left.append(outage._replace(start=max(outage.start, end)))
        if left:
            self._owed[stream] = left
        self._unwritten.append(_Filled(self._journal.clock.now(), Outage(stream, start, end)))
        self._note_change()

    def _note_change(self) -> None:
        if self._is_saved or self._owed:
            self._wakeup.notify()
        self._is_saved = False

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._fill)
            nursery.start_soon(self._forget_unrecorded)
            while True:
                await self._wakeup.until(lambda: not self._is_saved or self._unwritten)
                await trio.sleep(_SAVE_EVERY)
                await self.save()

    async def save(self) -> None:
        while self._unwritten and self._is_on_disk(self._unwritten[0].ts):
            self._unwritten.popleft()
            self._is_saved = False
        if self._is_saved:
            return
        outages = [outage for own in self._owed.values() for outage in own]
        outages += [filled.outage for filled in self._unwritten]
        outages += [Outage(stream, since, 0) for stream, since in self._down.items()]
        self._is_saved = True  # a change during the write clears it again
        is_written = False
        try:
            with suppress(OSError):  # a full disk is reported by the journal
                await trio.to_thread.run_sync(
                    self._write, outages, abandon_on_cancel=True, limiter=self._one_writer
                )
                is_written = True
        finally:
            self._is_saved = self._is_saved and is_written

    def _is_on_disk(self, ts: int) -> bool:
        return ts <= self._journal.stored_through or self._journal.buffered == 0

    def _write(self, outages: list[Outage]) -> None:
        durable.make_folder(self._path.parent)
        durable.write_file(self._path, msgspec.json.encode(outages))

    async def _forget_unrecorded(self) -> None:
        while True:
            await trio.sleep(_FORGET_EVERY)
            horizon = self._journal.clock.now() - _FORGOTTEN_AFTER
            latest = {stream: outages[-1].end for stream, outages in self._owed.items()} | self._down
            for stream, ts in latest.items():
                if ts < horizon and self._feed_of(stream) is None:
                    log.info("%s: %s is no longer recorded, nor backfilled", self._journal.name, stream)
                    self._owed.pop(stream, None)
                    self._down.pop(stream, None)
                    self._note_change()

    async def _fill(self) -> None:
        backoff = Backoff(2, 300)
        while True:
            await self._wakeup.until(lambda: any(map(self._feed_of, self._owed)))
            await trio.sleep(_DELAY)
            for stream in list(self._owed):
                context = self._feed_of(stream)
                if context is None or stream not in self._owed:
                    continue
                outage = self._owed[stream][0]
                reached = await self._fill_slice(context, outage)
                if reached > outage.start:
                    self._settle(stream, outage.start, min(reached, outage.end))
                    backoff.reset()
                else:
                    await trio.sleep(backoff.next())

    async def _fill_slice(self, context: FeedContext, outage: Outage) -> int:
        """Returns the time up to which the outage is now dealt with."""
        stream, start, end = outage
        name = context.feed.name
        try:
            assert context.venue.history is not None
            oldest = self._journal.clock.now() - context.venue.history.reach(stream)
            until = min(end, max(start, oldest) + _SLICE)
            backfill = Backfill(context, stream, start, until, margin=_MARGIN)
            await backfill.run(1 if self.error else _TRIES)  # an address that is blocked is not hammered
        except RestError as error:
            if not error.passing:
                span = f"{show_time(start + _MARGIN)} to {show_time(end - _MARGIN)}"
                self._give_up(name, stream, f"cannot backfill {stream} from {span}: {error}")
                return end
            if not self.error:
                log.warning("%s: cannot backfill %s yet, and will keep trying: %s", name, stream, error)
            self.error = str(error)
            return start
        except Exception as error:
            self.error = report_internal_error(name, error)
            return start
        self.error = ""
        if backfill.shortfall:
            self._give_up(name, stream, backfill.shortfall)
        return max(until, backfill.oldest)

    def _give_up(self, name: str, stream: Stream, what: str) -> None:
        log.warning("%s: %s", name, what)
        self.given_up.append((stream, what))
