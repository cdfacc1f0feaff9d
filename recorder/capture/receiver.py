"""Takes a connection's frames to the journal, and tells its subscriptions of them.

Every frame passes here, so the usual one takes the shortest way: that of a FLOWING stream, in its right
order and not wanted as a sample, is only counted.
"""

from collections import deque
from collections.abc import Callable

import trio

from recorder.capture.context import FeedContext
from recorder.capture.redaction import Redactor
from recorder.capture.renames import Strays
from recorder.capture.sampling import Sampler
from recorder.capture.states import StreamState
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions
from recorder.capture.transport.framing import TEXT
from recorder.capture.transport.payloads import journal_runs
from recorder.journal.blocks import Kind
from recorder.venues.client import LONGEST_HEAD, UNREADABLE, ClientProtocol, Control, ControlKind, Envelope

_HEADS_PER_STREAM = 4  # more would mean that heads hold something that varies
_FLOWING = StreamState.FLOWING  # a global is found faster than a member of an enum


class Receiver:
    def __init__(
        self,
        context: FeedContext,
        conn: int,
        client: ClientProtocol,
        subscriptions: Subscriptions,
        on_control: Callable[[Control], None],
    ) -> None:
        """`on_control` is called once the frame is journalled."""
        self.last_data = 0  # the journal time of the socket's last data frame
        self.sampler = Sampler(context, client.origin, subscriptions)
        self.strays = Strays(context, subscriptions)
        self.on_sample: Callable[[Subscription, bytes], None] = lambda subscription, payload: None
        self._context = context
        self._conn = conn
        self._client = client
        self._subscriptions = subscriptions
        self._on_control = on_control
        self._controls: deque[Control] = deque()
        self._redactor = Redactor(context.feed.credentials) if context.feed.credentials else None
        # Streams by the text that their frames start with. Those frames need little or no parsing.
        self._by_head: dict[bytes, Subscription] = {}

    def receive(self, ts: int, opcode: int, payloads: list[bytes]) -> None:
        if opcode == TEXT:
            self._take_run(ts, Kind.TEXT, payloads)
            return
        for kind, run in journal_runs(opcode, payloads):
            self._take_run(ts, kind, run)

    def take_fetched(self, subscription: Subscription, frame: bytes) -> None:
        """A snapshot that came by REST, and so says nothing of the socket."""
        last_data = self.last_data
        subscription.wants_sample = not subscription.is_heard
        self._take_run(self._context.journal.clock.now(), Kind.TEXT, [frame])
        self.last_data = last_data

    def _take_run(self, ts: int, kind: Kind, payloads: list[bytes]) -> None:
        context = self._context
        if self._redactor:
            payloads = list(map(self._redactor.scrub, payloads))
        try:
            data_frames = self._count_and_read(ts, payloads)
            self._subscriptions.announce(ts)
        finally:
            stamp = context.journal.add(ts, self._conn, kind, payloads)
        if data_frames:
            context.frames += data_frames
            self.last_data = context.last_data = stamp
        self._subscriptions.check_chains()
        while self._controls:
            self._on_control(self._controls.popleft())

    def _count_and_read(self, ts: int, payloads: list[bytes]) -> int:
        """Returns how many of the frames are data."""
        data_frames = len(payloads)
        read = self._client.read
        read_links = self._client.read_links
        head_end = self._client.head_end
        by_head = self._by_head
        by_stream = self._subscriptions.by_stream
        for payload in payloads:
            known = None
            if by_head:
                known = by_head.get(payload.partition(head_end)[0])
                if known is not None and known.state is _FLOWING and not known.wants_sample:
                    chain = known.chain
                    links = read_links(payload) if chain is not None and read_links else None
                    if chain is None or (links is not None and chain.advance(links.sequence, links.previous)):
                        known.activity.frames += 1
                        continue
            try:
                frame = read(payload)
            except UNREADABLE:
                frame = None  # the roll records it as undecodable
            if not isinstance(frame, Envelope):
                data_frames -= 1
                self._take_other(ts, payload, frame)
                continue
            subscription = by_stream.get(frame.stream) or self.strays.adopt(frame.stream)
            if subscription is None:
                continue
            subscription.activity.frames += 1
            if subscription.state is _FLOWING and not subscription.wants_sample:
                chain = subscription.chain
                if chain is None:
                    if head_end:
                        self._learn_head(subscription, payload)
                    continue
                if not frame.is_snapshot and chain.advance(frame.sequence, frame.previous):
                    if read_links and known is None:
                        self._learn_head(subscription, payload)
                    continue
            self._take_data(subscription, frame, ts, payload)
        return data_frames

    def _take_data(self, subscription: Subscription, frame: Envelope, ts: int, payload: bytes) -> None:
        if subscription.wants_sample:
            subscription.wants_sample = False
            self.sampler.take(subscription, ts, payload)
            self.on_sample(subscription, payload)
        state = subscription.state
        self._subscriptions.act(subscription, subscription.take_frame(frame, ts, trio.current_time()))
        if subscription.state is not state:
            self._subscriptions.changed.notify()

    def _take_other(self, ts: int, payload: bytes, control: Control | None) -> None:
        if control and control.kind is not ControlKind.ACK:
            self._controls.append(control)
        elif control and (acknowledged := self._subscriptions.named(control.streams)):
            for subscription in acknowledged:  # at once, since data may follow in this read
                self._subscriptions.acknowledge(subscription)
            self._controls.append(control)
        else:
            self.sampler.take_unclassified(ts, payload)

    def _learn_head(self, subscription: Subscription, payload: bytes) -> None:
        """A head is of use only if it names the stream."""
        head = payload.partition(self._client.head_end)[0]
        if len(head) < LONGEST_HEAD and self._client.is_head_of_data(head):
            if len(self._by_head) > _HEADS_PER_STREAM * len(self._subscriptions.by_stream):
                self._by_head.clear()
            self._by_head[head] = subscription
