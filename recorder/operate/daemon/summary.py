"""What a bounded run recorded, by what can be read back, and whether that is a failure."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.capture.feed import RunningFeed
from recorder.capture.status import Condition, FeedStatus

_READ_TRIES = 5


class Recording(NamedTuple):
    folder: LocalFolder
    started: int
    feeds: list[tuple[RunningFeed, FeedStatus]]  # with the status just before the stop
    is_rolled: bool
    roll_problems: list[str]


class FeedSummary(NamedTuple):
    status: FeedStatus
    frames: int
    rows: int
    gaps: int
    failures: list[str]


def summarise(recording: Recording) -> Iterator[FeedSummary]:
    journals = {feed.context.feed.journal for feed, _ in recording.feeds}
    landed = {journal: _read_back(recording, journal) for journal in journals}
    for feed, status in recording.feeds:
        context, (rows, gaps) = feed.context, landed[feed.context.feed.journal]
        by_channel: Counter[str] = Counter()
        for stream in filter(feed.records, rows):
            by_channel[stream.channel] += rows[stream]
        own = [gap for gap in gaps if feed.records(gap[0])]
        failures = []
        if not context.has_subscribed and (status.streams or status.state != "live"):
            failures.append(f"was never subscribed: {status.error or 'the run ended before it could be'}")
        bookless = next((each for each in status.faults if each.condition is Condition.BROKEN_BOOK), None)
        if bookless and context.venue.joins_books and not context.has_joined and status.state != "live":
            failures.append(f"got no snapshot of a book: {bookless.detail}")
        causes = {stream.channel: detail for stream, reason, detail in own if reason == Reason.UNDECODABLE}
        for fault in feed.findings.faults:
            if fault.condition is Condition.NO_ROWS:
                causes |= {stream.channel: fault.detail for stream in fault.streams}
        for channel, detail in causes.items() if recording.is_rolled else ():
            if not (by_channel[channel] if channel else by_channel.total()):
                failures.append(f"sent {channel or 'data'} of which nothing became a row: {detail}")
        yield FeedSummary(status, context.frames, by_channel.total(), len(own), failures)


def _read_back(recording: Recording, journal: str) -> tuple[Counter[Stream], list[tuple[Stream, str, str]]]:
    """The rows, and the gaps other than the time before and after this run."""
    from recorder.operate.daemon.landed import (
        Landed,  # pyarrow stays out of the process until capture is over
    )

    for tries_left in reversed(range(_READ_TRIES)):
        try:
            landed = Landed(recording.folder, journal, recording.started)
            gaps = [*landed.gaps(), *(gap for gap in landed.open_gaps() if gap.start > recording.started)]
            own = [(gap.stream, gap.reason, gap.detail) for gap in gaps if gap.reason != Reason.NOT_RUNNING]
            return landed.rows(), own
        except FileNotFoundError:  # another shard is compacting
            if not tries_left:
                raise
            time.sleep(0.5)
    raise AssertionError
