"""Follows a symbol whose frames come under a name that was not asked for."""

import logging

import trio

from recorder.base.streams import Stream
from recorder.capture.context import FeedContext
from recorder.capture.states import StreamState
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions

log = logging.getLogger(__name__)


class Strays:
    """The streams of a connection that were never asked for, and may be the new names of silent ones."""

    def __init__(self, context: FeedContext, subscriptions: Subscriptions) -> None:
        self.streams: set[Stream] = set()
        self._context = context
        self._subscriptions = subscriptions
        self._removed: set[Stream] = set()  # whose frames may still be on their way

    def note_plan(self, wanted: set[Stream], removed: list[Stream]) -> None:
        self.streams -= wanted
        self._removed.update(removed)

    def adopt(self, stream: Stream) -> Subscription | None:
        if self._context.venue.renames is None or stream in self._removed or not self._silent_like(stream):
            return None
        self.streams.add(stream)
        self._subscriptions.add([stream])
        subscription = self._subscriptions.by_stream[stream]
        subscription.sent(trio.current_time())
        return subscription

    def match_old_names(self) -> None:
        context = self._context
        renames = context.venue.renames
        for stream in sorted(self.streams):
            if renames is None or stream.symbol in context.renamed.values():
                continue
            if old := renames.old_name(stream, self._silent_like(stream) - set(context.renamed)):
                log.warning(
                    "%s: the venue has renamed %s to %s; update the config",
                    context.feed.name,
                    old,
                    stream.symbol,
                )
                context.renamed[old] = stream.symbol
                context.changed.notify()

    def _silent_like(self, stream: Stream) -> set[str]:
        """The symbols that were asked for in this channel, and have sent nothing in any."""
        asked = set()
        heard = set()
        for other, subscription in self._subscriptions.by_stream.items():
            if subscription.is_heard:
                heard.add(other.symbol)
            is_asked = subscription.is_live or subscription.state in (StreamState.ASKED, StreamState.SILENT)
            if is_asked and other not in self.streams and other._replace(symbol=stream.symbol) == stream:
                asked.add(other.symbol)
        return asked - heard
