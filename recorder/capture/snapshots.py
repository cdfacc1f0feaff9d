"""Fetches the snapshots that a connection's books wait for, where the venue sends none on the socket."""

import logging
from collections.abc import Callable

import trio

from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import Backoff
from recorder.capture.rest import RestError
from recorder.capture.subscriptions import Subscriptions

log = logging.getLogger(__name__)

_USELESS = "its snapshot is unreadable, or older than its updates"


async def fetch_snapshots(
    context: FeedContext, subscriptions: Subscriptions, deliver: Callable[[bytes], None]
) -> None:
    """One at a time, in turn. `deliver` takes each as a frame of the connection."""
    venue, waiting, backoff, failures = context.venue, subscriptions.unjoined, Backoff(0.5, 60), 0
    assert venue.snapshots
    while True:
        await subscriptions.changed.until(lambda: waiting)
        stream, each = next(iter(waiting.items()))
        depth = venue.snapshots.depths(stream)[0]
        try:
            reply, error = await context.rest.fetch(venue.snapshots.request(stream, depth)), _USELESS
        except RestError as failure:
            reply, error = b"", f"its snapshot cannot be fetched: {failure}"
            if not failure.passing and waiting.get(stream) is each:
                subscriptions.refused(each, error)
        if reply and waiting.get(stream) is each:
            deliver(venue.snapshots.frame(stream, depth, reply))
        if waiting.get(stream) is not each:
            backoff.next(Backoff.HEALTHY)
            failures = 0
            continue
        failures += 1
        is_routine = error is _USELESS and failures == 1  # the venue documents it, and says to fetch again
        subscriptions.await_snapshot(each, "" if is_routine else error)
        if failures == 2:
            log.warning("%s: %s has no book: %s; trying again", context.feed.name, stream, error)
        await trio.sleep(backoff.next())
