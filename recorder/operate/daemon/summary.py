"""What a bounded run recorded, by what can be read back, and whether that is a failure."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.capture.feed import RunningFeed
from recorder.capture.status import Condition, FeedStatus

if TYPE_CHECKING:
    from recorder.operate.daemon.landed import LandedGap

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
        rows, gaps = landed[feed.context.feed.journal]
        by_channel: Counter[str] = Counter()
        for stream in filter(feed.records, rows):
            by_channel[stream.channel] += rows[stream]
        own_gaps = [gap for gap in gaps if feed.records(gap.stream)]
        failures = list(_capture_failures(feed, status))
        if recording.is_rolled:
            failures += _rowless_channels(feed, by_channel, own_gaps)
        yield FeedSummary(status, feed.context.frames, by_channel.total(), len(own_gaps), failures)


def _capture_failures(feed: RunningFeed, status: FeedStatus) -> Iterator[str]:
    if not feed.has_subscribed and (status.streams or status.state != "live"):
        yield f"was never subscribed: {status.error or 'the run ended before it could be'}"
    if status.state == "live":
        return
    bookless = [fault for fault in status.faults if fault.condition is Condition.BROKEN_BOOK]
    if bookless and feed.context.venue.joins_books and not feed.context.has_joined:
        yield f"got no snapshot of a book: {bookless[0].detail}"
    sending = {stream.channel for stream, own in feed.subscriptions().items() if own.has_sent}
    for fault in status.faults:
        if fault.condition is Condition.SILENT and fault.failing:
            for channel in sorted({stream.channel for stream in fault.streams} - sending):
                yield f"got no frame of {channel}: {fault.detail}"


def _rowless_channels(feed: RunningFeed, rows: Counter[str], gaps: list["LandedGap"]) -> Iterator[str]:
    causes = {gap.stream.channel: gap.detail for gap in gaps if gap.reason == Reason.UNDECODABLE}
    for fault in feed.findings.faults:
        if fault.condition is Condition.NO_ROWS:
            causes |= {stream.channel: fault.detail for stream in fault.streams}
    for channel, detail in causes.items():
        if not (rows[channel] if channel else rows.total()):
            yield f"sent {channel or 'data'} of which nothing became a row: {detail}"


def _read_back(recording: Recording, journal: str) -> tuple[Counter[Stream], list["LandedGap"]]:
    """The rows, and the gaps other than the time before and after this run."""
    # Imported here, so that pyarrow stays out of the process until capture is over.
    from recorder.operate.daemon.landed import Landed

    for tries_left in reversed(range(_READ_TRIES)):
        try:
            landed = Landed(recording.folder, journal, recording.started)
            gaps = [*landed.gaps(), *(gap for gap in landed.open_gaps() if gap.start > recording.started)]
            return landed.rows(), [gap for gap in gaps if gap.reason != Reason.NOT_RUNNING]
        except FileNotFoundError:  # another shard is compacting
            if not tries_left:
                raise
            time.sleep(0.5)
    raise AssertionError
