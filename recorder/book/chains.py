"""The continuity of one incremental book on one connection: a class for each rule that venues use.

Capture runs a chain to know when to resubscribe, and the roll runs it again to know which rows and gaps
to write. Neither tests or sets a sequence itself, so they cannot disagree.

Each rule has a plain form, `take_update`, and a shortcut for updates that come in order: `predecessor`
names the sequence that an update must follow, and works on one update or on arrays of them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import msgspec

from recorder.base.times import HOUR, MINUTE, SECOND

if TYPE_CHECKING:  # capture runs without NumPy
    from recorder.arrays.types import Indices

REORDER_FRAMES = 3  # the most updates that wait for an earlier one
REORDER_WAIT = 5 * SECOND  # the longest that an update waits, for an earlier one or for a snapshot
JOIN_FRAMES = 250  # the most updates that wait for a snapshot
_CATCH_UP = MINUTE  # the longest that a stream may lag behind its snapshot

Sequences = TypeVar("Sequences", int, "Indices")


class Update(NamedTuple):
    """The place of a book frame in its chain."""

    sequence: int | None
    ts: int
    item: Any  # whatever the caller needs to find the frame again
    jumped: int = 0  # how many sequences were skipped just before it
    previous: int | None = None


class Broken(Exception):
    """The book is unknown until the next snapshot."""

    def __init__(self, detail: str, *, stale: bool = False) -> None:
        super().__init__(detail)
        self.stale = stale  # the update is older than the book, so it must not be applied at all


class Chain(msgspec.Struct):
    """What all rules share. The fields are part of the checkpoint format, so no rule adds any."""

    fetches_snapshot: ClassVar[bool] = False  # the snapshot comes by REST, apart from the updates
    may_restart_count: ClassVar[bool] = False  # a later update can have a lower sequence
    least_step: ClassVar[int] = 0  # from one update's sequence to the next

    strict: bool = False  # a jump in a count breaks the chain
    intact: bool = False
    sequence: int | None = None
    fresh: bool = False  # no update has come since the snapshot
    early: list[Update] = []  # the updates that wait, by sequence
    joined_at: int = 0

    @classmethod
    def resumed(cls, stored: "Chain") -> Self:
        """A chain from a checkpoint, which does not record its rule."""
        return cls(*msgspec.structs.astuple(stored))

    def take_snapshot(self, sequence: int | None, ts: int) -> list[Update] | None:
        """Start again. Returns the waiting updates to take after it, or None if the snapshot is of no use."""
        self.intact = True
        self.sequence = sequence
        self.fresh = True
        self.early = []
        return []

    def take_update(self, update: Update) -> list[Update]:
        """Returns the updates that can now be applied, in order. Raises Broken."""
        raise TypeError("a stored chain must be resumed under its rule")

    def lose(self) -> None:
        """Frames may be missing from here on."""
        self.intact = False

    def has_reached(self, sequence: int | None) -> bool:
        """Whether the updates taken so far include that one."""
        return (self.sequence or 0) >= (sequence or 0)

    def drop_waiting(self) -> list[Update]:
        """Remove and return all the updates that wait."""
        dropped = self.early
        self.early = []
        return dropped

    def skip_overdue(self, now: int, *, everything: bool = False) -> Iterator[Update]:
        """Stop waiting for updates that have not come, and yield those that waited. Raises Broken."""
        return iter(())

    def stop_waiting(self, now: int, *, everything: bool = False) -> list[Update]:
        """Remove and return the updates that have waited too long for a snapshot."""
        return []

    # The shortcut

    @staticmethod
    def predecessor(sequence: Sequences, previous: Sequences) -> Sequences:
        """The sequence that an update must follow. An absent number is given as 0."""
        return previous

    @property
    def is_steady(self) -> bool:
        """Whether the next update in order needs no more than to be counted."""
        return self.intact and not self.fresh and not self.early

    def expects(self, predecessor: int) -> bool:
        """Whether an update with that `predecessor` is simply the next one."""
        return self.is_steady and predecessor == (self.sequence or 0)

    def skip_to(self, sequence: int | None) -> None:
        """Take a run of updates, of which the first was expected and each other follows the one before."""
        self.sequence = sequence

    def advance(self, sequence: int | None, previous: int | None) -> bool:
        """Take one update if it is simply the next. If not, nothing changes: call `take_update`."""
        if previous == self.sequence and self.intact and not self.fresh and not self.early:
            self.sequence = sequence
            return True
        return False


class LinkedChain(Chain):
    """Each update names the sequence before it. Frames from before a venue sent sequences always pass."""

    may_restart_count: ClassVar[bool] = True

    def take_update(self, update: Update) -> list[Update]:
        if not self.intact:
            raise Broken("an update came before any snapshot")
        last = self.sequence
        is_checkable = update.previous is not None and last is not None
        if is_checkable and update.previous != last and not self._spans_snapshot(update):
            self.intact = False
            raise Broken(f"pseq {update.previous} follows seq {last}", stale=self._is_stale(update))
        self.sequence = update.sequence
        self.fresh = False
        return [update]

    def _spans_snapshot(self, update: Update) -> bool:
        """The first update may hold changes from both before and after its snapshot."""
        if not self.fresh or update.previous is None or update.sequence is None or self.sequence is None:
            return False
        return 0 < update.previous <= self.sequence <= update.sequence

    def _is_stale(self, update: Update) -> bool:
        """A `previous` of 0 marks a count that starts again, and not an old update."""
        if update.previous == 0 or update.sequence is None or self.sequence is None:
            return False
        return update.sequence <= self.sequence


class JoinedChain(LinkedChain):
    """Linked, but the snapshot is fetched apart, and may be behind or ahead of the stream."""

    fetches_snapshot: ClassVar[bool] = True
    may_restart_count: ClassVar[bool] = False

    def take_snapshot(self, sequence: int | None, ts: int) -> list[Update] | None:
        """A snapshot is of no use if it is older than an update that no longer waits."""
        number = sequence or 0
        following = [update._replace(ts=ts) for update in self.early if (update.sequence or 0) > number]
        if number < (self.sequence or 0):
            return None
        if following and number < (following[0].previous or 0):
            return None
        super().take_snapshot(sequence, ts)
        self.joined_at = ts
        return following

    def take_update(self, update: Update) -> list[Update]:
        if not self.intact:
            self.early.append(update)
            return []
        sequence = update.sequence or 0
        is_in_snapshot = self.fresh and sequence <= (self.sequence or 0)
        if is_in_snapshot and update.ts < self.joined_at + _CATCH_UP:
            return []
        try:
            return super().take_update(update)
        finally:
            self.sequence = sequence  # after a break too, so that no older snapshot is joined

    def stop_waiting(self, now: int, *, everything: bool = False) -> list[Update]:
        """No update waits across the hour, where the keyframe falls."""
        oldest = max(now - REORDER_WAIT, now - now % HOUR)
        count = len(self.early) if everything else max(0, len(self.early) - JOIN_FRAMES)
        while count < len(self.early) and self.early[count].ts < oldest:
            count += 1
        expired = self.early[:count]
        if expired:
            self.sequence = expired[-1].sequence
            self.early = self.early[count:]
        return expired


class CountedChain(Chain):
    """Sequences count up by one, but may come out of order or jump."""

    least_step: ClassVar[int] = 1

    @staticmethod
    def predecessor(sequence: Sequences, previous: Sequences) -> Sequences:
        return sequence - 1

    def advance(self, sequence: int | None, previous: int | None) -> bool:
        return sequence is not None and super().advance(sequence, sequence - 1)

    def take_update(self, update: Update) -> list[Update]:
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
            self.sequence = update.sequence
            self.fresh = False
            return [update, *self._release(update.ts)]
        self.early.append(update)
        self.early.sort(key=lambda held: held.sequence or 0)
        return self._skip_missing() if len(self.early) > REORDER_FRAMES else []

    def skip_overdue(self, now: int, *, everything: bool = False) -> Iterator[Update]:
        while self.early and (everything or now - min(held.ts for held in self.early) > REORDER_WAIT):
            yield from self._skip_missing()

    def _skip_missing(self) -> list[Update]:
        """Stop waiting for the sequence that the first early update follows."""
        first = self.early[0]
        last = self.sequence
        assert first.sequence is not None and last is not None
        if self.strict:
            self.intact = False
            raise Broken(f"update {first.sequence} follows {last}")
        del self.early[0]
        self.sequence = first.sequence
        return [first._replace(jumped=first.sequence - last - 1), *self._release(first.ts)]

    def _release(self, ts: int) -> list[Update]:
        """The waiting updates that now follow on, each stamped after the one before."""
        ready = []
        while self.early and self.sequence is not None and self.early[0].sequence == self.sequence + 1:
            update = self.early.pop(0)
            self.sequence = update.sequence
            ts = max(update.ts, ts + 1)
            ready.append(update._replace(ts=ts))
        return ready
