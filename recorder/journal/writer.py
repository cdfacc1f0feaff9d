"""The live journal: a bounded buffer on the caller's thread, and a thread that writes it out."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from recorder.base.durable import NO_ROOM
from recorder.base.times import MINUTE
from recorder.journal.blocks import Joined, Payloads, fast_compressor
from recorder.journal.clock import Clock
from recorder.journal.composer import Composer, Draft, Tap
from recorder.journal.events import ClockStep, Event, Resumed, Shedding
from recorder.journal.files import SegmentFiles
from recorder.journal.ring import JournalPlace
from recorder.journal.segments import new_source

log = logging.getLogger(__name__)

FLUSH_EVERY = 0.5  # seconds between calls of `Journal.tick`; with the write, a crash costs under 1 s
BUFFER_BYTES = 64 * 2**20
# A run of this many frames is joined while it is in the cache, so that the writer holds the GIL far less.
_WORTH_JOINING = 16


def store(files: SegmentFiles, draft: Draft, block: bytes) -> None:
    """Write one block. It may be called again after an OSError."""
    if draft.begins:
        files.begin(draft.source, draft.after + 1, block)
    else:
        files.append(block)
    if draft.seals:
        files.finish(draft.last)


class Journal:
    """No method but `close` ever waits for the disk. All are for one thread."""

    def __init__(
        self,
        root: Path,
        name: str,
        *,
        role: str = "run",
        every: int = 5 * MINUTE,
        spacing: int = 1,
        clock: Clock | None = None,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self.name = name
        self.clock = clock or Clock()
        self.new_conn: Callable[[], int] = count(1).__next__
        self.opened = self.clock.now()
        self.frames_shed = 0
        self.bytes_written = 0
        self.stored_through = 0  # the time of the newest record on disk
        self.segments_sealed = 0
        self.overflows = 0  # counts the times that recording resumed
        self.error: OSError | None = None
        self._limit = buffer_bytes
        self._room = buffer_bytes
        self._overflow_frames = self._overflow_bytes = 0  # dropped in the current overflow
        self._queued = self._stored = 0  # each has one writing thread, so neither needs a lock
        self._busy_since: float | None = None
        self._give_up_at = float("inf")
        self._drafts: queue.SimpleQueue[Draft | None] = queue.SimpleQueue()
        self._composer = Composer(new_source(role), every, spacing, self._enqueue)
        self._files = SegmentFiles(root, name)
        self._thread = threading.Thread(target=self._write, name=f"journal-{name}", daemon=True)
        self._thread.start()

    @property
    def buffered(self) -> int:
        return self._queued - self._stored + self._composer.size

    @property
    def shedding(self) -> bool:
        return self._composer.shedding

    @property
    def is_crowded(self) -> bool:
        return self.shedding or self.buffered > self._limit // 2

    def configure(self, every: int, buffer_bytes: int) -> None:
        self._limit = buffer_bytes
        self._room = 0  # worked out anew at the next frame
        self._composer.cut_every(every)

    def add(self, now: int, conn: int, kind: int, payloads: list[bytes]) -> int:
        """Returns the time of the last record."""
        together = b"".join(payloads)
        size = len(together)
        kept: Payloads = payloads
        composer = self._composer
        if len(payloads) >= _WORTH_JOINING and not composer.tap and b"\n" not in together:
            kept = Joined(payloads)
        if composer.size > self._room and not composer.shedding:
            self._room = self._limit - self._queued + self._stored
            if composer.size > self._room:
                log.error("%s: the journal buffer is full, so frames are being dropped", self.name)
                composer.note(now, Shedding())
                composer.shedding = True
        if composer.shedding:
            self._overflow_frames += len(payloads)
            self._overflow_bytes += size
            self.frames_shed += len(payloads)
        else:
            composer.add(now, conn, kind, kept, size)
        return max(now, composer.last)

    def note(self, event: Event, now: int | None = None) -> None:
        # Events explain the gaps, so they get room of their own. If that runs out too, the header of
        # the next segment restores what matters.
        if self.buffered < self._limit * 1.25 + 2**24:
            self._composer.note(now or self.clock.now(), event)
        else:
            self._composer.remember(event)

    def tick(self) -> None:
        """Hand what has arrived to the writer. Call it every FLUSH_EVERY seconds."""
        if step := self.clock.step():
            log.warning("%s: the wall clock jumped by %+.3f s", self.name, step / 1e9)
            self.note(ClockStep(step))
        if self.shedding and self.buffered <= self._limit // 2:
            self._resume()
        self._composer.advance(self.clock.now())
        self._composer.flush()

    def tap(self, tap: Tap) -> JournalPlace:
        """Tell `tap` of every record from now on, and hand the earlier ones to the writer."""
        self._composer.flush()
        self._composer.tap = tap
        return JournalPlace(self._composer.source, self._composer.last)

    def untap(self) -> None:
        self._composer.tap = None

    def is_stuck(self, patience: float) -> bool:
        """Whether the writer is dead, or has hung or failed for `patience` seconds.

        Waiting for room on a full disk is not being stuck: a restart would only lose the buffer.
        """
        since = self._busy_since
        error = self.error
        if not self._thread.is_alive():
            return True
        if since is None or (error and error.errno in NO_ROOM):
            return False
        return time.monotonic() - since > patience

    def close(self, patience: float = 20) -> bool:
        """Write everything and seal the segment. False if the disk did not take it in time."""
        if self.shedding:
            self._resume()
        self._composer.close()
        self._give_up_at = time.monotonic() + patience
        self._drafts.put(None)
        self._thread.join(patience + 1)
        return self.buffered == 0 and self.error is None

    def _resume(self) -> None:
        log.warning("%s: recording again; %d frames were dropped", self.name, self._overflow_frames)
        self._composer.note(self.clock.now(), Resumed(self._overflow_frames, self._overflow_bytes))
        self._composer.shedding = False
        self._overflow_frames = self._overflow_bytes = 0
        self._room = 0
        self.overflows += 1

    def _enqueue(self, draft: Draft) -> None:
        self._queued += draft.size
        self._room = self._limit - self._queued + self._stored
        self._drafts.put(draft)

    def _write(self) -> None:
        compressor = fast_compressor()
        while draft := self._drafts.get():
            self._busy_since = time.monotonic()
            block = compressor.compress(draft.encode())
            if not self._persist(store, self._files, draft, block):
                return
            if draft.ends and not self._persist(self._files.rename_finished):
                return
            if draft.ends or (draft.begins and self.bytes_written):  # which renamed the segment before
                self.segments_sealed += 1
            self.bytes_written += len(block)
            self._stored += draft.size
            self.stored_through = draft.last
            self._busy_since = None

    def _persist(self, step: Callable[..., None], *args: object) -> bool:
        while True:
            try:
                step(*args)
            except OSError as error:
                if self.error is None:
                    log.error("%s: cannot write the journal, holding frames in memory: %s", self.name, error)
                self.error = error
                if time.monotonic() > self._give_up_at:
                    return False
                time.sleep(0.1)
            else:
                if self.error is not None:
                    log.warning("%s: the journal can be written again", self.name)
                self.error = None
                return True
