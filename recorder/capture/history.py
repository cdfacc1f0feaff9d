"""Backfills on request, as a recording process of its own."""

from collections.abc import Callable, Sequence
from pathlib import Path

from recorder.base.streams import Stream
from recorder.capture.backfill import Backfill
from recorder.capture.capture import open_capture
from recorder.capture.config.model import Config, Feed
from recorder.capture.context import FeedContext, Gate
from recorder.capture.rest import Rest, RestError
from recorder.venues.protocol import Endpoint, Venue


async def fetch_history(
    root: Path,
    venue: Venue,
    endpoint: Endpoint,
    streams: Sequence[Stream],
    start: int,
    end: int,
    progress: Callable[[int], None] = lambda count: None,
) -> list[str]:
    """Returns what went wrong. One stream's failure does not stop the others."""
    failures = []
    async with open_capture(Config(root, ()), role="backfill") as capture:
        journal, rest = await capture.open_journal(venue.name), Rest(venue)
        context = FeedContext(
            Feed("backfill", venue.name, endpoint), venue, journal, capture.pump, Gate(venue)
        )
        for stream in streams:
            try:
                await Backfill(context, rest, stream, start, end).run()
            except RestError as error:
                failures.append(f"{stream}: {error}")
            progress(1)
    return failures + ["the disk did not take all of it"] * (not capture.all_written)
