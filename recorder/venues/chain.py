"""The continuity of one incremental book on one connection.

Capture runs it to know when to resubscribe, and the roll runs it again to know which rows and gaps to
write, so the two cannot disagree about the rule.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import msgspec

from recorder.base.times import HOUR, MINUTE, SECOND

REORDER_FRAMES = 3
REORDER_WAIT = 5 * SECOND
JOIN_FRAMES = 250  # the most updates that wait for a snapshot
_CATCH_UP = MINUTE  # for which a stream may lag behind its snapshot


class ChainRule(Enum):
    NONE = auto()
    LINKED = auto()  # each update names the sequence before it
    COUNTED = auto()  # sequences count up by one, but may come out of order or jump
    JOINED = auto()  # linked, but the snapshot is fetched apart, and may be behind or ahead of the stream


class Update(NamedTuple):
    """An update that is ready to be applied."""

    sequence: int | None
    ts: int
    item: Any  # the caller's
    jumped: int = 0  # sequences skipped just before it
    previous: int | None = None


class Broken(Exception):
    """The book is unknown until the next snapshot."""

    def __init__(self, detail: str, *, stale: bool = False) -> None:
        super().__init__(detail)
        self.stale = stale  # the update is older than the book, so it must not be applied at all


class Chain(msgspec.Struct):
    strict: bool = False
    intact: bool = False
    sequence: int | None = None
    fresh: bool = False  # no update since the snapshot
    early: list[Update] = []  # by sequence
    joined_at: int = 0

    def snapshot(self, sequence: int | None) -> None:
        self.intact, self.sequence, self.fresh = True, sequence, True
        self.early = []

    def linked(self, sequence: int | None, previous: int | None) -> None:
        """Check an update of a LINKED book. Frames from before the venue sent sequences always pass."""
        last = self.sequence
        if not self.intact:
            raise Broken("an update came before any snapshot")
        if previous is not None and last is not None and previous != last:
            covers_snapshot = self.fresh and sequence is not None and 0 < previous <= last <= sequence
            if not covers_snapshot:
                self.intact = False
                stale = previous != 0 and sequence is not None and sequence <= last
                raise Broken(f"pseq {previous} follows seq {last}", stale=stale)
        self.sequence, self.fresh = sequence, False

    def joined(self, update: Update) -> bool:
        """Take an update of a JOINED book. False if it waits for a snapshot, or the snapshot holds it."""
        if not self.intact:
            self.early.append(update)
            return False
        sequence = update.sequence or 0
        if self.fresh and sequence <= (self.sequence or 0) and update.ts < self.joined_at + _CATCH_UP:
            return False
        try:
            self.linked(update.sequence, update.previous)
        finally:
            self.sequence = sequence
        return True

    def join(self, sequence: int | None, ts: int) -> list[Update] | None:
        """Take a snapshot of a JOINED book, and return the waiting updates that it lacks.

        None if it is of no use, being older than an update that no longer waits.
        """
        number = sequence or 0
        following = [each._replace(ts=ts) for each in self.early if (each.sequence or 0) > number]
        if number < (self.sequence or 0) or (following and number < (following[0].previous or 0)):
            return None
        self.snapshot(sequence)
        self.joined_at = ts
        return following

    def stop_waiting(self, now: int, *, everything: bool = False) -> list[Update]:
        """The updates of a JOINED book that have waited too long. None waits across the hour."""
        early, oldest, count = self.early, max(now - REORDER_WAIT, now - now % HOUR), 0
        while count < len(early) and (
            everything or early[count].ts < oldest or len(early) - count > JOIN_FRAMES
        ):
            count += 1
        if count:
            self.sequence, self.early = early[count - 1].sequence, early[count:]
        return early[:count]

    def counted(self, update: Update) -> list[Update]:
        """Take an update of a COUNTED book, and return those that can now be applied, in order."""
        last = self.sequence
        if not self.intact:
            raise Broken("an update came before any snapshot")
        if update.sequence is None or last is None:
            self.sequence = update.sequence
            return [update]
        if update.sequence <= last or any(update.sequence == held.sequence for held in self.early):
            self.intact = False
            raise Broken(f"update {update.sequence} came again or too late, after {last}", stale=True)
        if update.sequence == last + 1:
            self.sequence, self.fresh = update.sequence, False
            return [update, *self._release(update.ts)] if self.early else [update]
        self.early.append(update)
        self.early.sort(key=lambda held: held.sequence or 0)
        return self.give_up() if len(self.early) > REORDER_FRAMES else []

    def is_overdue(self, now: int) -> bool:
        return bool(self.early) and now - min(held.ts for held in self.early) > REORDER_WAIT

    def give_up(self) -> list[Update]:
        """Stop waiting for the sequence that the first early update follows."""
        first, last = self.early[0], self.sequence
        assert first.sequence is not None and last is not None
        if self.strict:
            self.intact = False
            raise Broken(f"update {first.sequence} follows {last}")
        del self.early[0]
        self.sequence = first.sequence
        return [first._replace(jumped=first.sequence - last - 1), *self._release(first.ts)]

    def _release(self, ts: int) -> list[Update]:
        ready = []
        while self.early and self.sequence is not None and self.early[0].sequence == self.sequence + 1:
            update = self.early.pop(0)
            self.sequence, ts = update.sequence, max(update.ts, ts + 1)
            ready.append(update._replace(ts=ts))
        return ready
