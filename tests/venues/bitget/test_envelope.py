"""What capture reads of a book's frame."""

import json

from hypothesis import given
from hypothesis import strategies as st

from recorder.base.streams import Origin, Stream
from recorder.venues import venue_of
from recorder.venues.client import Envelope
from tests.harness.frames import bitget_book


@given(
    levels=st.tuples(st.integers(0, 60), st.integers(0, 60)),
    keys=st.permutations(["asks", "bids", "seq", "pseq", "ts", "checksum"]),
    dropped=st.sampled_from([(), ("pseq",), ("seq", "pseq")]),
    action=st.sampled_from(["snapshot", "update"]),
    separators=st.sampled_from([(",", ":"), (", ", ": ")]),
    quoted=st.booleans(),
)
def test_a_books_links_are_found_wherever_they_stand(levels, keys, dropped, action, separators, quoted):
    values = {
        side: [["6400.01", "1.5"]] * count for side, count in zip(("asks", "bids"), levels, strict=True)
    }
    values |= {"seq": "12" if quoted else 12, "pseq": 11, "ts": "1", "checksum": 0}
    frame = {"action": action, "arg": {"instType": "SPOT", "channel": "books", "instId": "BTCUSDT"}}
    frame |= {"data": [{key: values[key] for key in keys if key not in dropped}], "ts": 2}
    links = [None if key in dropped else int(values[key]) for key in ("seq", "pseq")]
    payload = json.dumps(frame, separators=separators).encode()
    client = venue_of("bitget").client(Origin())
    assert client.read(payload) == Envelope(Stream("spot", "BTCUSDT", "books"), action == "snapshot", *links)
    if (alone := client.read_links(payload)) is not None:
        assert [alone.sequence, alone.previous] == links


def test_the_links_of_a_usual_update_are_read_without_its_levels():
    payload = json.dumps(bitget_book(12, 11, {5: 1}, {6: 1}), separators=(",", ":")).encode()
    links = venue_of("bitget").client(Origin()).read_links(payload.replace(b'"5"', b"?"))
    assert (links.sequence, links.previous) == (12, 11)
