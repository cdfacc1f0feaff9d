"""Backfills on request, as a recording process of its own."""

from collections.abc import Callable, Sequence
from pathlib import Path

from recorder.base.spans import Span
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
    wanted: Sequence[tuple[Stream, Span]],
    progress: Callable[[Span], None] = lambda span: None,
) -> list[str | None]:
    """Returns what went wrong with each, if anything. One failure does not stop the others."""
    failures: list[str | None] = []
    async with open_capture(Config(root, ()), role="backfill") as capture:
        journal = await capture.open_journal(venue.name)
        limits = AddressLimits(venue, endpoint.egress)
        context = FeedContext(Feed("backfill", venue.name, endpoint), venue, journal, capture.poller, limits)
        failed: dict[Stream, str] = {}
        for stream, span in wanted:
            backfill = Backfill(context, stream, *span)
            try:
                if stream not in failed:
                    await backfill.run(_TRIES)
            except RestError as error:
                failed[stream] = f"{stream}: {error}"
            failures.append(failed.get(stream) or backfill.shortfall or None)
            progress(span)
    if not capture.all_written:
        return [failure or "the disk did not take all of it" for failure in failures]
    return failures
