"""Looks into a few of a connection's frames each second, since looking into all would cost too much."""

from itertools import islice

import trio

from recorder.base.streams import Origin, Stream
from recorder.capture.context import FeedContext
from recorder.capture.delay import Delay
from recorder.capture.status import Sample
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions

_SUSPECTS = 4  # sampled at a time
_PROMPT_TABLES = ("trades", "books", "tickers")  # whose frames are sent at about the time that they carry
_SLOW_PACE = 30  # seconds; a channel that is sent more rarely may carry an old time


class Sampler:
    def __init__(self, context: FeedContext, origin: Origin, subscriptions: Subscriptions) -> None:
        self.delay = Delay(context.usual_offset)
        self._context = context
        self._origin = origin
        self._subscriptions = subscriptions
        self._turn = 0
        self._chosen: set[Stream] = set()
        self._unclassified: Sample | None = None  # a pong, or data in a form that is new

    def choose(self) -> None:
        """Ask for the next frame of one stream in turn, and of those whose last sample failed."""
        by_stream = self._subscriptions.by_stream
        samples = self._context.samples
        self._turn = (self._turn + 1) % max(1, len(by_stream))
        chosen = list(samples.suspects & by_stream.keys())[:_SUSPECTS]
        chosen += islice(by_stream, self._turn, self._turn + 1)
        for stream in chosen:
            by_stream[stream].wants_sample = True
            self._chosen.add(stream)
        if self._unclassified:
            samples.keep(self._unclassified)
            self._unclassified = None

    def take_unclassified(self, ts: int, payload: bytes) -> None:
        self._unclassified = Sample(ts, self._origin, None, payload)

    def take(self, subscription: Subscription, ts: int, payload: bytes) -> None:
        """Call it before the subscription takes the frame."""
        venue = self._context.venue
        rules = subscription.rules
        now = trio.current_time()
        is_first = not subscription.is_heard  # which may tell of the past
        if not is_first and subscription.stream not in self._chosen:
            return
        self._chosen.discard(subscription.stream)
        self._context.samples.keep(Sample(ts, self._origin, subscription.stream, payload))
        prices = venue.price_mark.findall(payload) if rules.table in ("tickers", "candles") else []
        if len(prices) == 1:  # several are past candles
            subscription.activity.note_price(prices[0], now - self.delay.seconds)
        is_prompt = rules.table in _PROMPT_TABLES and (rules.pace.every or 0) < _SLOW_PACE
        if is_prompt and not is_first and (times := venue.time_mark.findall(payload)):
            self.delay.note(int(max(times)) / 1000, now)
