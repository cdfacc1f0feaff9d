"""Turns frames and events into blocks and segments, in memory. It does no I/O and reads no clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from recorder.base.streams import Origin
from recorder.base.times import DAY
from recorder.journal.blocks import FORMAT, DraftRun, Kind, Likeness, Payloads, encode_block
from recorder.journal.events import Closed, Event, Header, OpenConnections, Opened, Sealed, encode_event
from recorder.journal.segments import new_source

BLOCK_BYTES = 2**20
SEGMENT_BYTES = 128 * 2**20
# What holding a record costs beyond its payload, so that tiny frames cannot outgrow the buffer.
RECORD_COST = 40
RUN_COST = 200

# Is told of records as they are added: the time of the first, connection, kind, origin and payloads.
Tap: TypeAlias = Callable[[int, int, int, Origin | None, list[bytes]], None]


@dataclass(slots=True)
class Draft:
    """A block that is not yet compressed."""

    source: str
    runs: list[DraftRun]
    after: int
    last: int
    spacing: int
    origins: dict[int, Origin]
    size: int
    begins: bool  # the first block of a segment
    seals: bool  # the last
    ends: bool  # the last of its source

    def encode(self, likeness: Likeness | None = None) -> bytes:
        return encode_block(self.runs, self.after, self.spacing, self.origins, likeness)


class Composer:
    """Segments are cut at multiples of `every`, at UTC midnight, and when they grow large."""

    def __init__(self, source: str, every: int, spacing: int, emit: Callable[[Draft], None]) -> None:
        self.source = source
        self.last = 0  # time of the newest record
        self.size = 0  # of what has not been emitted
        self.shedding = False
        self.tap: Tap | None = None
        self._every = every
        self._spacing = spacing
        self._emit = emit
        self._connections = OpenConnections()
        self._origins: dict[int, Origin] = {}
        self._closed: list[int] = []
        self._runs: list[DraftRun] = []
        self._after = 0
        self._cut_at = 0  # 0 until the first record
        self._segment_size = 0

    def add(self, now: int, conn: int, kind: int, payloads: Payloads, size: int) -> int:
        """Add records of `size` bytes in all, which arrived together. Returns the first one's time."""
        spacing = self._spacing
        span = (len(payloads) - 1) * spacing
        ts = max(now, self.last + spacing)
        if ts + span >= self._cut_at - 2:  # the last ns of a segment is kept for its `Sealed`
            self.advance(ts + span + 2, ts)
            ts = max(ts, self.last + 1)
        self._runs.append((ts, conn, kind, payloads))
        if self.tap:
            self.tap(ts, conn, kind, self._origins.get(conn), list(payloads))
        self.last = ts + span
        self.size += size + RUN_COST + RECORD_COST * len(payloads)
        if self.size >= BLOCK_BYTES:
            self.flush()
        return ts

    def add_each(self, times: list[int], conn: int, kind: int, payloads: list[bytes]) -> int:
        """As `add` for each payload by itself. Returns the last one's time."""
        for now, payload in zip(times, payloads, strict=True):
            if self.last + self._spacing <= now < self._cut_at - 2:
                self._runs.append((now, conn, kind, [payload]))
                self.last = ts = now
                self.size += len(payload) + RUN_COST + RECORD_COST
                if self.size >= BLOCK_BYTES:
                    self.flush()
            else:
                ts = self.add(now, conn, kind, [payload], len(payload))
        return ts

    def note(self, now: int, event: Event) -> int:
        payload = encode_event(event)
        ts = self.add(now, 0, Kind.EVENT, [payload], len(payload))
        self.remember(event)
        return ts

    def remember(self, event: Event) -> None:
        """Take account of an event without recording it."""
        self._connections.apply(event)
        if isinstance(event, Opened):
            self._origins[event.conn] = event.origin
        elif isinstance(event, Closed):
            self._closed.append(event.conn)

    def cut_every(self, every: int) -> None:
        self._every = every
        self._cut_at = min(self._cut_at, (self.last + 3) // every * every + every)

    def advance(self, now: int, start: int | None = None) -> None:
        """Cut the segment if its time is up. A new source begins just before `start`."""
        start = now if start is None else start
        if self._cut_at and now - self._cut_at > 2 * DAY:
            # Segments tile time, and a leap of the clock should not be tiled with empty days.
            self.close()
            self.source = new_source(self.source.rpartition("-")[0])
        if not self._cut_at:
            self._begin(max(start - 1, start - start % DAY, self.last + 1), now)
        while now >= self._cut_at:
            self._seal(max(self._cut_at - 1, self.last + 1))
            self._begin(self.last + 1, now)

    def flush(self) -> None:
        if self._runs:
            self._draft()
            if self._segment_size >= SEGMENT_BYTES:
                self.cut(self.last + 1)

    def cut(self, ts: int) -> None:
        """End the segment at `ts`, unless it is about to end anyway."""
        if self.last < ts < self._cut_at - 3:
            self._seal(ts)
            self._begin(ts + 1, ts + 1)

    def close(self) -> None:
        if self._cut_at:
            self._seal(self.last + 1, ends=True)
            self._cut_at = 0

    def _begin(self, ts: int, now: int) -> None:
        midnight = ts - ts % DAY + DAY
        now = max(now, ts + 2)
        self._cut_at = min(now - now % self._every + self._every, midnight)
        self._after = ts - 1
        self._segment_size = 0
        self._place(ts, Header(FORMAT, self.source, self._connections.connections(), self.shedding))
        self._draft(begins=True)

    def _seal(self, ts: int, *, ends: bool = False) -> None:
        self._place(ts, Sealed())
        self._draft(seals=True, ends=ends)

    def _place(self, ts: int, event: Event) -> None:
        payload = encode_event(event)
        self._runs.append((ts, 0, Kind.EVENT, [payload]))
        if self.tap:
            self.tap(ts, 0, Kind.EVENT, None, [payload])
        self.last = ts
        self.size += len(payload)

    def _draft(self, *, begins: bool = False, seals: bool = False, ends: bool = False) -> None:
        draft = Draft(
            source=self.source,
            runs=self._runs,
            after=self._after,
            last=self.last,
            spacing=self._spacing,
            origins=dict(self._origins),
            size=self.size,
            begins=begins,
            seals=seals,
            ends=ends,
        )
        self._segment_size += self.size
        self._runs = []
        self._after = self.last
        self.size = 0
        while self._closed:
            self._origins.pop(self._closed.pop(), None)
        self._emit(draft)
