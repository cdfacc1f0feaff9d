"""What the connections of one feed share."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from recorder.base.streams import Stream
from recorder.capture.address import AddressLimits
from recorder.capture.config.model import Feed
from recorder.capture.delay import UsualOffset
from recorder.capture.liveness import Trading
from recorder.capture.rest import Rest
from recorder.capture.status import Sample
from recorder.capture.transport.failures import ConnectFailed, Step
from recorder.capture.transport.sockets import Poller
from recorder.capture.wakeup import Wakeup
from recorder.journal.writer import Journal
from recorder.venues.protocol import Venue

# What may wait to be decoded as samples, which bounds their cost whatever the feed's size.
_SAMPLES = 16
_SAMPLE_BYTES = 2**17


class Samples:
    """Frames that the roll process is to decode, to find within seconds those that make no rows."""

    def __init__(self) -> None:
        self.suspects: set[Stream] = set()  # to be sampled often, since a sample of theirs failed
        self._kept: list[Sample] = []
        self._size = 0

    def keep(self, sample: Sample) -> None:
        if len(self._kept) < _SAMPLES and self._size < _SAMPLE_BYTES:
            self._kept.append(sample)
            self._size += len(sample.payload)

    def take(self) -> list[Sample]:
        samples = self._kept
        self._kept = []
        self._size = 0
        return samples


@dataclass
class FeedContext:
    feed: Feed
    venue: Venue
    journal: Journal
    poller: Poller
    limits: AddressLimits
    # Told when no connection has a stream any more, and since when; and when one has it again.
    on_loss: Callable[[Stream, int], None] = lambda stream, since: None
    on_recovery: Callable[[Stream], None] = lambda stream: None
    # What the venue's list says against a symbol; nothing if it trades, or if there is no list.
    absence: Callable[[str], str] = lambda symbol: ""
    trading_of: Callable[[str], Trading] = lambda symbol: Trading()
    changed: Wakeup = field(default_factory=Wakeup)  # by a refusal or a new name
    samples: Samples = field(default_factory=Samples)
    usual_offset: UsualOffset = field(default_factory=UsualOffset)
    live_copies: Counter[Stream] = field(default_factory=Counter)  # how many connections have each live
    renamed: dict[str, str] = field(default_factory=dict)  # the new name of a symbol
    frames: int = 0
    last_data: int = 0
    reconnects: int = 0
    resyncs: int = 0
    error: str = ""  # why a connection last ended or failed
    step: Step | None = None  # of the latest attempt to connect
    failure: ConnectFailed | None = None  # of the latest attempt that is over
    login_fails: bool = False
    stopped: bool = False  # until a reload: its keys are missing or wrong
    has_connected: bool = False
    has_joined: bool = False  # some book has had its fetched snapshot

    @property
    def rest(self) -> Rest:
        return Rest(self.venue, self.feed.endpoint, self.limits)

    def gained(self, streams: Iterable[Stream]) -> None:
        for stream in streams:
            self.live_copies[stream] += 1
            if self.live_copies[stream] == 1:
                self.on_recovery(stream)

    def lost(self, streams: Iterable[Stream], since: int) -> None:
        for stream in streams:
            self.live_copies[stream] -= 1
            if not self.live_copies[stream]:
                del self.live_copies[stream]
                self.on_loss(stream, since)

    def missed(self, streams: Iterable[Stream], since: int) -> None:
        """They are live, but the connection that had them lacked their frames from `since` on."""
        for stream in streams:
            self.on_loss(stream, since)
            self.on_recovery(stream)
