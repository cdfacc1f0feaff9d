"""The batching splitter against wsproto."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from wsproto import events
from wsproto.connection import Connection, ConnectionType

from recorder.capture.transport.framing import BINARY, BROKEN, OVERSIZE, TEXT, Splitter

PIECE = st.text(max_size=8) | st.sampled_from([125, 126, 127, 65535, 65536]).map(lambda size: "x" * size)
# Is it text, and its fragments, each with whether a ping follows.
MESSAGES = st.lists(
    st.tuples(st.booleans(), st.lists(st.tuples(PIECE, st.booleans()), min_size=1, max_size=3)), max_size=6
)


def wire(messages):
    server, data = Connection(ConnectionType.SERVER), b""
    for is_text, fragments in messages:
        for at, (piece, ping) in enumerate(fragments, 1):
            data += server.send(
                events.Message(piece if is_text else piece.encode(), message_finished=at == len(fragments))
            )
            data += server.send(events.Ping(b"hi")) * ping
    return data


def as_wsproto_reads(data):
    client, found, body = Connection(ConnectionType.CLIENT), [], b""
    client.receive_data(data)
    for event in client.events():
        if isinstance(event, events.Ping):
            found.append((9, b"\x89\x02" + event.payload))
            continue
        is_text = isinstance(event, events.TextMessage)
        body += event.data.encode() if is_text else event.data
        if event.message_finished:
            found.append((TEXT if is_text else BINARY, body))
            body = b""
    return found


@settings(max_examples=200)
@given(MESSAGES, st.lists(st.floats(0, 1)), st.integers(0, 40), st.sampled_from([2**24, 126]))
def test_any_split_of_any_frames_reads_as_wsproto_does(messages, cuts, bytewise, limit):
    data, splitter = wire(messages), Splitter(limit)
    bounds = sorted({0, len(data), *(int(cut * len(data)) for cut in cuts), *range(min(bytewise, len(data)))})
    parts = [part for start, end in pairwise(bounds) for part in splitter.feed(data[start:end])]
    found = [(opcode, payload) for opcode, payloads in parts for payload in payloads or [None]]
    assert found == [each if len(each[1]) <= limit else (OVERSIZE, None) for each in as_wsproto_reads(data)]


def test_a_flood_of_like_frames_survives_a_cut_at_any_byte():
    payloads = [bytes([0x82, 126] * size) for size in (70, 64, 200, 5, 63, 90)]
    data = b"".join(map(Connection(ConnectionType.SERVER).send, map(events.BytesMessage, payloads)))
    for cut in range(len(data)):
        splitter = Splitter()
        parts = splitter.feed(data[:cut]) + splitter.feed(data[cut:])
        assert [payload for _, found in parts for payload in found] == payloads


def test_a_read_that_looks_like_one_frame_is_one_only_between_frames():
    frame, splitter = b"\x81\x7e\x00\xc8" + b"x" * 200, Splitter()
    assert splitter.feed(frame) == [(TEXT, [b"x" * 200])]
    assert splitter.feed(b"\x82\x7e\x00\xcc") == []
    assert splitter.feed(frame) == [(BINARY, [frame])]


@pytest.mark.parametrize("fault", [b"\x81\x81abcdx", b"\xc1\x01x", b"\x83\x00", b"\x80\x01x", b"\x09\x00"])
def test_a_protocol_error_keeps_the_frames_before_it(fault):
    first, last = Splitter().feed(b"\x81\x02ok" + fault)
    assert (first, last[0]) == ((TEXT, [b"ok"]), BROKEN)
