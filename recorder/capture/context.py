"""What the connections of one exchange share, and what one feed's connections report."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import trio

from recorder.base.streams import Stream
from recorder.capture.config.model import Feed
from recorder.capture.pacing import Window
from recorder.capture.wire import Pump
from recorder.journal.writer import Journal
from recorder.venues.protocol import Venue


class Gate:
    """A venue's caps on one address: open sockets, and attempts to open them."""

    def __init__(self, venue: Venue) -> None:
        self.sockets = trio.Semaphore(venue.limits.connections or 10**6)
        self.connects = Window(venue.limits.connects)


@dataclass
class FeedContext:
    feed: Feed
    venue: Venue
    journal: Journal
    pump: Pump
    gate: Gate
    # Told of a stream that flows again, and since when no connection had it.
    on_recovery: Callable[[Stream, int], None] = lambda stream, since: None
    frames: int = 0
    last_data: int = 0
    reconnects: int = 0
    resyncs: int = 0
    error: str = ""
    stopped: bool = False  # for good: the venue refused its key
    lost_at_start: int = 0  # when the run before this one ended
    refused: set[Stream] = field(default_factory=set)
    _flowing: Counter[Stream] = field(default_factory=Counter)
    _lost_at: dict[Stream, int] = field(default_factory=dict)

    def is_flowing(self, stream: Stream) -> bool:
        return self._flowing[stream] > 0

    def gained(self, streams: Iterable[Stream]) -> None:
        for stream in streams:
            self._flowing[stream] += 1
            self.refused.discard(stream)
            if self._flowing[stream] == 1 and (since := self._lost_at.get(stream, self.lost_at_start)):
                self.on_recovery(stream, since)

    def lost(self, streams: Iterable[Stream], since: int) -> None:
        for stream in streams:
            self._flowing[stream] -= 1
            self._lost_at[stream] = max(since, self._lost_at.get(stream, 0))
