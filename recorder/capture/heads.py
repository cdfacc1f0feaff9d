"""Knows a connection's usual frames by how they start, which spares parsing them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from recorder.base.streams import Stream
from recorder.capture.subscriptions import Subscription
from recorder.venues.client import LONGEST_HEAD, UNREADABLE, ClientProtocol

_HEADS_PER_STREAM = 4  # more would mean that heads hold something that varies


class KnownHeads:
    """A subscription that is removed stays `watched`, so a head that outlives it does no harm."""

    def __init__(self, client: ClientProtocol, by_stream: Mapping[Stream, Subscription]) -> None:
        self._client, self._by_stream = client, by_stream
        self._by_head: dict[bytes, Subscription] = {}

    def unusual(self, payloads: list[bytes]) -> Iterator[bytes]:
        """Takes account of data in its right order, and yields the other frames, each in its turn."""
        end, links, find = self._client.head_end, self._client.links, self._by_head.get
        for payload in payloads:
            each = find(payload.partition(end)[0])
            if each is not None and not each.watched:
                chain = each.chain
                if chain is None:
                    each.activity.frames += 1
                    continue
                try:
                    found = links(payload)
                except UNREADABLE:
                    pass
                else:
                    if chain.advance(found.seq, found.pseq):
                        each.activity.frames += 1
                        continue
            yield payload
            if each is None or self._by_stream.get(each.stream) is not each:
                self._learn(payload.partition(end)[0])

    def _learn(self, head: bytes) -> None:
        if len(self._by_head) > _HEADS_PER_STREAM * len(self._by_stream):
            self._by_head.clear()
        with suppress(*UNREADABLE):
            stream = self._client.stream_at(head) if len(head) < LONGEST_HEAD else None
            if stream and stream in self._by_stream:
                self._by_head[head] = self._by_stream[stream]
