"""All that is known of one stream on one connection: events and the time in, actions out.

It does no I/O and reads no clock. `now` is in seconds on any steady clock, and `ts` is a journal time.
"""

from copy import copy
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.book.chains import Broken, Chain, Update
from recorder.capture.backoff import Backoff
from recorder.capture.liveness import Activity, Debt
from recorder.capture.states import LIVE, StreamEvent, StreamState, next_state
from recorder.capture.status import Condition
from recorder.venues.client import Envelope
from recorder.venues.protocol import Pace
from recorder.venues.subscribing import ACK_SECONDS, Subscribing

# The roll stamps a frame a little later than it was read, and must never find less waiting than we do.
_JOIN_MARGIN = SECOND // 2
_LEAKED_FRAMES = 3  # a refused topic may still send a frame or two
_BETWEEN_TRIES = 0.2  # seconds, times the tries so far
_SOUND_SECONDS = 60  # for which a book must last, for its next break to count as a first one


class Action(Enum):
    """What the connection is to do for a subscription."""

    SUBSCRIBE = auto()
    UNSUBSCRIBE = auto()
    FETCH_SNAPSHOT = auto()
    NOTE_LIVE = auto()
    NOTE_LOSS = auto()  # it was live, and `setback` says why it no longer is
    NOTE_SETBACK = auto()  # the same for one that was not live
    CHECK_CHAIN = auto()  # call `check_chain` once the frames of this read are journalled


class Rules(NamedTuple):
    """What a venue does for all streams of one channel."""

    subscribing: Subscribing
    table: str | None
    pace: Pace
    opens_with_snapshot: bool
    fetches_snapshot: bool  # by REST; without a REST address, it has to come on the socket


class Setback(NamedTuple):
    """Why a stream is not live."""

    condition: Condition
    reason: str  # of the gap
    detail: str
    since: float  # when the stream last was live, or first failed


@dataclass(slots=True)
class Waits:
    """How long to wait before asking again, after each kind of setback."""

    refused: Backoff = field(default_factory=lambda: Backoff(1200, 3600))
    unanswered: Backoff = field(default_factory=lambda: Backoff(60, 3600))
    silent: Backoff = field(default_factory=lambda: Backoff(1, 900))
    broken: Backoff = field(default_factory=lambda: Backoff(0.1, 300))

    def copy(self) -> "Waits":
        return Waits(copy(self.refused), copy(self.unanswered), copy(self.silent), copy(self.broken))


@dataclass(slots=True, eq=False)
class Subscription:
    stream: Stream
    rules: Rules
    chain: Chain | None
    activity: Activity
    since: float  # when it entered its state
    deadline: float | None  # when `time_out` is due
    state: StreamState = StreamState.WAITING
    setback: Setback | None = None
    debt: Debt | None = None  # what it owed and has not sent
    waits: Waits = field(default_factory=Waits)
    tries: int = 0  # requests since the last answer
    stalls: int = 0  # attempts that have left its debt unpaid
    leaks: int = 0  # frames still to be ignored after a refusal
    silent_before: float = 0  # seconds, on the connection that this one replaces
    snapshot_at: int = 0
    chain_error: str = ""
    was_accepted: bool = False  # on any connection, and not refused since unless it has sent
    has_sent: bool = False  # on any connection
    is_heard: bool = False  # since it was last asked for
    wants_sample: bool = True  # its next frame is to be looked into

    @property
    def is_live(self) -> bool:
        return self.state in LIVE

    @property
    def is_refused(self) -> bool:
        """It stays so until it is live, also while it is asked for again."""
        return self.setback is not None and self.setback.reason == Reason.REJECTED

    def carry_on_from(self, earlier: "Subscription") -> None:
        """Keep what outlasts a connection, so that a new one neither hides a fault nor resets a wait."""
        self.activity = copy(earlier.activity)
        self.silent_before = earlier.activity.silent if earlier.is_live else 0
        self.waits = earlier.waits.copy()
        self.debt = earlier.debt
        self.stalls = earlier.stalls
        self.was_accepted = earlier.was_accepted
        self.has_sent = earlier.has_sent
        if earlier.is_refused or earlier.debt:
            self.setback = earlier.setback
        if earlier.is_refused and earlier.state is not StreamState.ASKED and earlier.deadline is not None:
            self.deadline = earlier.deadline

    # What the connection and the venue do

    def sent(self, now: float) -> list[Action]:
        return self._handle(StreamEvent.SENT, now)

    def acknowledge(self, now: float) -> list[Action]:
        return self._handle(StreamEvent.ACK, now)

    def refuse(self, detail: str, now: float) -> list[Action]:
        return self._handle(
            StreamEvent.REFUSAL, now, Setback(Condition.REFUSED, Reason.REJECTED, detail, now)
        )

    def try_again(self, detail: str, now: float) -> list[Action]:
        if self.tries < self.rules.subscribing.tries:
            return self._handle(StreamEvent.TRY_AGAIN, now)
        setback = Setback(Condition.UNACKNOWLEDGED, Reason.REJECTED, detail, now)
        return self._handle(StreamEvent.GIVE_UP, now, setback)

    def restart(self, reason: str, detail: str, now: float) -> list[Action]:
        """Subscribe again, to get a new snapshot."""
        if not self.is_live:
            return []
        return self._handle(StreamEvent.BREAK, now, Setback(Condition.BROKEN_BOOK, reason, detail, now))

    def stall(self, debt: Debt, now: float, detail: str = "") -> list[Action]:
        if next_state(self.state, StreamEvent.STALL):
            self.debt = debt
        setback = Setback(Condition.SILENT, Reason.STALL, detail or debt.value, now)
        return self._handle(StreamEvent.STALL, now, setback)

    def close(self, now: float) -> list[Action]:
        """Whoever closes it tells the journal, for many streams at once."""
        return self._handle(StreamEvent.CLOSE, now)

    # The passing of time

    def time_out(self, now: float) -> list[Action]:
        if self.state is StreamState.ASKED:
            return self.try_again(self.rules.subscribing.no_answer, now)
        if self.state is not StreamState.OPENING:
            return self._handle(StreamEvent.DUE, now)
        if not self.is_heard:
            return self.stall(Debt.SNAPSHOT, now)
        detail = "no snapshot followed the ack"
        if self.chain and self.chain.fetches_snapshot:
            detail += "; this venue's come by REST, so set rest_url"
        return self.restart(Reason.SEQUENCE_GAP, detail, now)

    def check_silence(self, patience: float, now: float) -> list[Action]:
        """For a stream that has sent nothing for a while. `patience` is the feed's `stall_after`."""
        activity = self.activity
        if self.state is StreamState.SILENT:
            if self.debt is Debt.TRADING and self.stalls > 1 and activity.trading.has_stopped(now):
                self.debt = None
                return self._handle(StreamEvent.FORGIVE, now)
            return []
        if self.state not in (StreamState.QUIET, StreamState.FLOWING):
            return []
        if debt := activity.overdue_debt(self.rules.pace, patience, now):
            return self.stall(debt, now)
        if not activity.is_mute_alone(patience):
            return []
        detail = f"it was mute for {activity.silent:.0f} s"
        activity.excuse()
        if self.rules.opens_with_snapshot:
            return self.restart(Reason.STALL, detail, now)
        return self._handle(StreamEvent.LULL, now)

    def check_waiting_updates(self, ts: int, now: float) -> list[Action]:
        """Stop waiting for a book's update that has not come."""
        try:
            if self.chain and self.chain.intact:
                list(self.chain.skip_overdue(ts))
        except Broken as broken:
            return self.restart(Reason.SEQUENCE_GAP, str(broken), now)
        return []

    # Frames

    def take_frame(self, frame: Envelope, ts: int, now: float) -> list[Action]:
        """While it is FLOWING, a frame that is in order changes nothing here but the chain."""
        if self.state is StreamState.REFUSED and self.leaks:
            self.leaks -= 1
            return []
        self.has_sent = self.is_heard = True
        if self.debt:
            self.debt = None
            self.stalls = 0
            self.waits.silent.reset()
        if self.chain is None:
            return self._handle(StreamEvent.FRAME, now) + self._handle(StreamEvent.SNAPSHOT, now)

        actions = self._handle(StreamEvent.FRAME, now) if frame.is_snapshot else self._notice_update(now)
        self.chain.stop_waiting(ts + _JOIN_MARGIN)
        try:
            if frame.is_snapshot:
                self._take_snapshot(self.chain, frame, ts, now)
            elif self.chain.intact or self.chain.fetches_snapshot:
                self.chain.take_update(Update(frame.sequence, ts, None, previous=frame.previous))
        except Broken as broken:
            self.chain_error = str(broken)
            actions.append(Action.CHECK_CHAIN)
        return actions

    def check_chain(self, now: float) -> list[Action]:
        """A snapshot in the same read may have mended the chain that an update broke."""
        if self.chain is None or self.chain.intact:
            return []
        return self.restart(Reason.SEQUENCE_GAP, self.chain_error, now)

    def _notice_update(self, now: float) -> list[Action]:
        if self.state is StreamState.SILENT and not self.rules.fetches_snapshot:
            detail = "it sends again, and needs a new snapshot"
            return self._handle(
                StreamEvent.BREAK, now, Setback(Condition.BROKEN_BOOK, Reason.STALL, detail, now)
            )
        # Once a book has had a snapshot, an update may be the tail of the subscription that is replaced.
        is_first_subscription = not self.snapshot_at and self.state is not StreamState.RESTARTING
        if is_first_subscription or self.state in (StreamState.SILENT, StreamState.QUIET):
            return self._handle(StreamEvent.FRAME, now)
        return []

    def _take_snapshot(self, chain: Chain, frame: Envelope, ts: int, now: float) -> None:
        following = chain.take_snapshot(frame.sequence, ts) if self.is_live else None
        if following is not None:
            self.snapshot_at = ts
            self._handle(StreamEvent.SNAPSHOT, now)
            for update in following:
                chain.take_update(update)

    # The table

    def _handle(self, event: StreamEvent, now: float, setback: Setback | None = None) -> list[Action]:
        before = self.state
        after = next_state(before, event)
        if after is StreamState.ACCEPTED:
            self.was_accepted = True
            after = next_state(after, self._what_is_owed())
        if after is None:
            return []
        self._enter(after, now)

        if after in LIVE:
            if before in LIVE:
                return []
            self.setback = None
            return (
                [Action.NOTE_LIVE, Action.FETCH_SNAPSHOT]
                if after is StreamState.JOINING
                else [Action.NOTE_LIVE]
            )
        if self.chain and (before in LIVE or setback):
            self.chain.lose()
            self.chain.stop_waiting(0, everything=True)
        if setback:
            self.setback = setback._replace(since=self.setback.since) if self.setback else setback
            return [Action.NOTE_LOSS if before in LIVE else Action.NOTE_SETBACK]
        if after is StreamState.REQUEUED:
            return [Action.UNSUBSCRIBE, Action.SUBSCRIBE]
        return [Action.SUBSCRIBE] if after is StreamState.QUEUED else []

    def _what_is_owed(self) -> StreamEvent:
        if self.debt:
            return StreamEvent.IN_DEBT
        if self.rules.fetches_snapshot:
            return StreamEvent.NEEDS_FETCH
        if self.rules.opens_with_snapshot or self.chain:
            return StreamEvent.OWES_SNAPSHOT
        return StreamEvent.OWES_NOTHING if self.has_sent else StreamEvent.NEVER_SENT

    def _enter(self, state: StreamState, now: float) -> None:
        wait = self._wait_in(state, now)
        if state is not StreamState.CLOSED:  # a refusal's deadline is for the next connection too
            self.deadline = None if wait is None else now + wait
        elif self.state is StreamState.ASKED:
            self.deadline = None
        if state is StreamState.ASKED:
            self.tries += 1
            self.is_heard = False
            self.wants_sample = True
        elif state not in (StreamState.WAITING, StreamState.QUEUED):
            self.tries = 0
        if state is StreamState.REFUSED:
            self.leaks = _LEAKED_FRAMES
            self.was_accepted = self.has_sent  # an ack that a refusal follows proved nothing
        elif state is StreamState.SILENT:
            self.stalls += 1
        elif state in LIVE and not self.is_live:
            self.activity.silent = self.silent_before
            self.silent_before = 0
            self.waits.refused.reset()
            self.waits.unanswered.reset()
        self.state = state
        self.since = now

    def _wait_in(self, state: StreamState, now: float) -> float | None:
        """How long the subscription may stay in the state that it is about to enter."""
        match state:
            case StreamState.WAITING:
                return _BETWEEN_TRIES * self.tries
            case StreamState.ASKED | StreamState.OPENING:
                return ACK_SECONDS
            case StreamState.REFUSED:
                return self.waits.refused.next()
            case StreamState.UNANSWERED:
                return self.waits.unanswered.next()
            case StreamState.SILENT:
                time_to_send = 0 if self.is_live else ACK_SECONDS
                return time_to_send + self.waits.silent.next()
            case StreamState.RESTARTING:
                # A book that keeps breaking waits ever longer, so that it does not spend the hour's requests.
                if self.state is StreamState.FLOWING and now - self.since > _SOUND_SECONDS:
                    self.waits.broken.reset()
                return self.waits.broken.next()
        return None
