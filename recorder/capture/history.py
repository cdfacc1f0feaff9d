"""Backfills on request, as a recording process of its own."""

from collections.abc import Callable, Sequence
from pathlib import Path

from recorder.base.streams import Stream
from recorder.capture.address import AddressLimits
from recorder.capture.backfill import Backfill
from recorder.capture.capture import open_capture
from recorder.capture.config.model import Config, Feed
from recorder.capture.context import FeedContext
from recorder.capture.rest import RestError
from recorder.venues.protocol import Endpoint, Venue

_TRIES = 8  # over about a minute, which outlasts most of a venue's releases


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
        journal, limits = await capture.open_journal(venue.name), AddressLimits(venue, endpoint.egress)
        context = FeedContext(Feed("backfill", venue.name, endpoint), venue, journal, capture.poller, limits)
        for stream in streams:
            backfill = Backfill(context, stream, start, end)
            try:
                await backfill.run(_TRIES)
            except RestError as error:
                failures.append(f"{stream}: {error}")
            failures += filter(None, [backfill.shortfall])
            progress(1)
    return failures + ["the disk did not take all of it"] * (not capture.all_written)
