"""Frames that are known by their heads must count as if each had been read."""

import json
import math

from hypothesis import given
from hypothesis import strategies as st

from recorder.base.streams import Origin, Stream
from recorder.book.chains import LinkedChain
from recorder.capture.heads import KnownHeads
from recorder.capture.liveness import Activity
from recorder.capture.subscriptions import StreamRecord, Subscription
from recorder.venues import venue_of
from tests.harness import frames

BOOK, TRADES = Stream("spot", "BTCUSDT", "books"), Stream("spot", "BTCUSDT", "trade")


def subscription(stream):
    chain = LinkedChain(intact=True, sequence=1) if stream == BOOK else None
    return Subscription(stream, StreamRecord(), Activity(), chain, math.inf, live=True, watched=False)


def encoded(frame):
    return json.dumps(frame, separators=(",", ":")).encode()


def learned():
    by_stream = {stream: subscription(stream) for stream in (BOOK, TRADES)}
    heads = KnownHeads(venue_of("bitget").client(Origin()), by_stream)
    firsts = [encoded(frames.bitget_book(2, 1)), encoded(frames.bitget_trades(1))]
    assert list(heads.unusual(firsts)) == firsts
    return heads, by_stream


@given(st.lists(st.sampled_from(["update", "trade", "skip", "snapshot", "cut", "ack", "other", "pong"])))
def test_only_data_in_its_right_order_is_taken_and_the_rest_comes_in_its_turn(kinds):
    (heads, by_stream), payloads, unusual, sequence = learned(), [], [], 1
    for kind in kinds:
        update = encoded(frames.bitget_book(sequence + 1, sequence))
        payloads.append(
            {
                "update": update,
                "trade": encoded(frames.bitget_trades(2)),
                "skip": encoded(frames.bitget_book(sequence + 9, sequence + 8)),
                "snapshot": update.replace(b"update", b"snapshot"),
                "cut": update[:-9],
                "ack": encoded({"event": "subscribe", "arg": frames.bitget_trades(2)["arg"]}),
                "other": encoded(frames.bitget_trades(2, symbol="ETHUSDT")),
                "pong": b"pong",
            }[kind]
        )
        sequence += kind == "update"
        unusual += [(payloads[-1], sequence)] * (kind not in ("update", "trade"))
    assert [(payload, by_stream[BOOK].chain.sequence) for payload in heads.unusual(payloads)] == unusual
    assert [each.activity.frames for each in by_stream.values()] == list(
        map(kinds.count, ("update", "trade"))
    )


def test_a_stream_that_is_removed_and_added_again_counts_for_its_new_subscription():
    (heads, by_stream), trade = learned(), encoded(frames.bitget_trades(2))
    old = by_stream.pop(TRADES)
    old.watched = True
    assert list(heads.unusual([trade] * 2)) == [trade] * 2
    by_stream[TRADES] = subscription(TRADES)
    assert list(heads.unusual([trade] * 3)) == [trade]
    assert (old.activity.frames, by_stream[TRADES].activity.frames) == (0, 2)


def test_heads_that_all_differ_are_not_hoarded():
    heads, _ = learned()
    stamped = [encoded({"sent": number} | frames.bitget_trades(2)) for number in range(100)]
    assert list(heads.unusual(stamped + stamped[:50])) == stamped + stamped[:50]
