"""The states of one stream on one connection, and every transition between them.

Three rules hold, and tests/capture/test_subscription.py checks them on random histories:

1. The journal is told `Live` exactly when a stream enters the LIVE states, and `Down` when it leaves them.
   So the archive has a gap wherever a stream was in no live state on any connection.
2. A stream that is neither live nor closed has a deadline or a request on its way. None waits for ever.
3. A stream that failed to send what it owed becomes live by a frame, and never by an ack alone.

An event that the table does not list for a state changes nothing.
"""

from enum import Enum, auto


class StreamState(Enum):
    WAITING = auto()  # to be asked for at its deadline
    QUEUED = auto()  # its request waits its turn within the venue's rates
    ASKED = auto()  # it awaits the venue's answer
    ACCEPTED = auto()  # passed through at once: what the stream owes decides its next state
    OPENING = auto()  # it owes the snapshot that opens it
    JOINING = auto()  # its book waits for a snapshot that is fetched
    QUIET = auto()  # it sends nothing, and is not known to owe anything
    FLOWING = auto()
    SILENT = auto()  # it owed data and sent none; it is asked for again at its deadline
    RESTARTING = auto()  # it needs a new snapshot; it is asked for again at its deadline
    REQUEUED = auto()  # as QUEUED, but it is unsubscribed first
    REFUSED = auto()
    UNANSWERED = auto()
    CLOSED = auto()  # it was removed, or its connection has ended


class StreamEvent(Enum):
    DUE = auto()  # the time has come to ask
    SENT = auto()
    ACK = auto()
    TRY_AGAIN = auto()  # no answer came, or an error that passes, and there are tries left
    GIVE_UP = auto()  # the same, with none left
    REFUSAL = auto()
    FRAME = auto()  # one that shows that the venue serves the stream
    SNAPSHOT = auto()  # the frame that opens the stream, or that its book's updates follow
    LULL = auto()  # a busy stream has been silent for far longer than ever before
    STALL = auto()  # data that is owed is overdue
    FORGIVE = auto()  # the trading that put the stream in debt has long stopped
    BREAK = auto()  # only a new snapshot can make the stream whole
    CLOSE = auto()
    # What an accepted stream owes.
    IN_DEBT = auto()
    NEEDS_FETCH = auto()
    OWES_SNAPSHOT = auto()
    NEVER_SENT = auto()
    OWES_NOTHING = auto()


LIVE = frozenset({StreamState.OPENING, StreamState.JOINING, StreamState.QUIET, StreamState.FLOWING})

# These hold in every state but ACCEPTED and CLOSED.
FROM_ANY = {StreamEvent.REFUSAL: StreamState.REFUSED, StreamEvent.CLOSE: StreamState.CLOSED}

_ANSWERED = {StreamEvent.ACK: StreamState.ACCEPTED, StreamEvent.FRAME: StreamState.ACCEPTED}
_ASKED_LATER = {StreamEvent.DUE: StreamState.QUEUED, StreamEvent.SENT: StreamState.ASKED, **_ANSWERED}
_LOST = {StreamEvent.STALL: StreamState.SILENT, StreamEvent.BREAK: StreamState.RESTARTING}

TRANSITIONS: dict[StreamState, dict[StreamEvent, StreamState]] = {
    StreamState.WAITING: _ASKED_LATER,
    StreamState.QUEUED: {StreamEvent.SENT: StreamState.ASKED, **_ANSWERED},
    StreamState.ASKED: {
        **_ANSWERED,
        StreamEvent.TRY_AGAIN: StreamState.WAITING,
        StreamEvent.GIVE_UP: StreamState.UNANSWERED,
        StreamEvent.STALL: StreamState.SILENT,
    },
    StreamState.ACCEPTED: {
        StreamEvent.IN_DEBT: StreamState.SILENT,
        StreamEvent.NEEDS_FETCH: StreamState.JOINING,
        StreamEvent.OWES_SNAPSHOT: StreamState.OPENING,
        StreamEvent.NEVER_SENT: StreamState.QUIET,
        StreamEvent.OWES_NOTHING: StreamState.FLOWING,
    },
    StreamState.OPENING: {StreamEvent.SNAPSHOT: StreamState.FLOWING, **_LOST},
    StreamState.JOINING: {
        StreamEvent.SNAPSHOT: StreamState.FLOWING,
        StreamEvent.BREAK: StreamState.RESTARTING,
    },
    StreamState.QUIET: {StreamEvent.FRAME: StreamState.FLOWING, **_LOST},
    StreamState.FLOWING: {StreamEvent.LULL: StreamState.QUIET, **_LOST},
    StreamState.SILENT: {
        StreamEvent.DUE: StreamState.REQUEUED,
        StreamEvent.FRAME: StreamState.ACCEPTED,
        StreamEvent.FORGIVE: StreamState.ACCEPTED,
        StreamEvent.BREAK: StreamState.RESTARTING,
    },
    StreamState.RESTARTING: {StreamEvent.DUE: StreamState.REQUEUED, StreamEvent.FRAME: StreamState.ACCEPTED},
    StreamState.REQUEUED: {StreamEvent.SENT: StreamState.ASKED},
    StreamState.REFUSED: _ASKED_LATER,
    StreamState.UNANSWERED: _ASKED_LATER,
    StreamState.CLOSED: {},
}


def next_state(state: StreamState, event: StreamEvent) -> StreamState | None:
    if event in FROM_ANY and state not in (StreamState.ACCEPTED, StreamState.CLOSED):
        return FROM_ANY[event]
    return TRANSITIONS[state].get(event)
