"""What the connections of one feed share, and what they report of its streams."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from recorder.base.streams import Stream
from recorder.capture.address import AddressLimits
from recorder.capture.config.model import Feed
from recorder.capture.rest import Rest
from recorder.capture.status import Condition, Sample
from recorder.capture.transport.failures import ConnectFailed, Step
from recorder.capture.transport.sockets import Poller
from recorder.capture.wakeup import Wakeup
from recorder.journal.writer import Journal
from recorder.venues.protocol import Venue

# What may wait to be decoded as samples, which bounds their cost whatever the feed's size.
_SAMPLES, _SAMPLE_BYTES = 16, 2**17


class Refusal(NamedTuple):
    condition: Condition
    detail: str
    since: float  # Trio's time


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
    changed: Wakeup = field(default_factory=Wakeup)  # by a refusal or a new name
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
    has_subscribed: bool = False
    flowing: dict[Stream, int] = field(default_factory=dict)  # how many connections have each
    heard: set[Stream] = field(default_factory=set)  # those that ever sent a frame
    unheard: dict[Stream, float] = field(
        default_factory=dict
    )  # since when a frame is awaited, by Trio's time
    refused: dict[Stream, Refusal] = field(default_factory=dict)
    resyncing: dict[Stream, str] = field(default_factory=dict)  # and why
    # Books whose snapshot is to be fetched: per connection, why the last try failed, if one has.
    unjoined: dict[Stream, dict[int, str]] = field(default_factory=dict)
    has_joined: bool = False
    renamed: dict[str, str] = field(default_factory=dict)  # the new name of a symbol
    suspects: set[Stream] = field(default_factory=set)  # to be sampled often, since a sample failed
    _samples: list[Sample] = field(default_factory=list)
    _sampled_bytes: int = 0

    @property
    def rest(self) -> Rest:
        return Rest(self.venue, self.feed.endpoint, self.limits)

    def gained(self, streams: Iterable[Stream]) -> None:
        self.has_subscribed = True
        for stream in streams:
            self.flowing[stream] = self.flowing.get(stream, 0) + 1
            self.refused.pop(stream, None)
            self.resyncing.pop(stream, None)
            if self.flowing[stream] == 1:
                self.on_recovery(stream)

    def lost(self, streams: Iterable[Stream], since: int) -> None:
        for stream in streams:
            self.flowing[stream] -= 1
            if not self.flowing[stream]:
                del self.flowing[stream]
                self.on_loss(stream, since)

    def refuse(self, stream: Stream, condition: Condition, detail: str) -> None:
        before = self.refused.get(stream)
        self.refused[stream] = Refusal(condition, detail, before.since if before else trio.current_time())
        self.changed.notify()

    def keep_sample(self, sample: Sample) -> None:
        if len(self._samples) < _SAMPLES and self._sampled_bytes < _SAMPLE_BYTES:
            self._samples.append(sample)
            self._sampled_bytes += len(sample.payload)

    def take_samples(self) -> list[Sample]:
        samples, self._samples, self._sampled_bytes = self._samples, [], 0
        return samples
