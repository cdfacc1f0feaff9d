"""The decoder's shortcuts must give the rows and failures that parsing frame by frame gives."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.venues import decoder_of, shapes
from recorder.venues.flat_rows import flat_rows
from tests.harness import frames
from tests.harness.decoding import decode
from tests.venues.test_samples import FILES, load

TICKER = {"lastPr": "5.5", "bidPr": "", "askSz": 3, "ts": frames.MS, "symbolType": "1", "other": True}
BOOK = {"asks": [["2", "1"]], "bids": [["1", "0.5"]], "ts": str(frames.MS), "seq": 5, "pseq": 4}
ROWS = {"trade": frames.bitget_trade(1), "ticker": TICKER, "books": BOOK}
VALUE = st.sampled_from(
    [
        *("7", "", "-1", "0x10", "1e3", "inf", " 1", "sell", '\u00e9\\"', "a\0b", "\ud800"),
        *(0, -7, frames.MS, 2**53 + 1, 2**64, 0.1, 1e300, True, None, [], [["1", ""]], {"a": 1}),
    ]
)


def decoded_both_ways(exchange, payloads, *options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "WORTH_COLUMNS", 2)
        quick = decode(exchange, payloads, *options)
        patch.setattr(shapes, "WORTH_COLUMNS", 10**9)
        patch.setattr(decoder_of(exchange), "head_end", b"")
        return quick, decode(exchange, payloads, *options)


@st.composite
def odd_frames(draw):
    """Frames of one channel. Half of the changes are made to every row, so that the layout stays alike."""
    channel = draw(st.sampled_from(list(ROWS)))
    key = st.sampled_from([*ROWS[channel], "markPrice", "new"])
    row = st.builds(
        lambda changes, dropped: {k: v for k, v in (usual | changes).items() if k not in dropped},
        st.just({}) | st.dictionaries(key, VALUE, max_size=1),
        st.just(()) | st.sets(key, max_size=2),
    )
    usual = ROWS[channel] | draw(st.dictionaries(key, VALUE, max_size=1))
    data = st.just([usual]) | st.lists(row, max_size=2) | st.sampled_from([usual, None, [None]])
    return [frames.bitget(channel, each) for each in draw(st.lists(data, min_size=2, max_size=4))]


@settings(max_examples=200)
@given(odd_frames(), st.sampled_from(["float", "decimal"]), st.sampled_from([None, 1]))
def test_odd_values_and_layouts_decode_alike(made, numbers, indent):
    payloads = [json.dumps(frame, separators=(",", ":"), indent=indent).encode() for frame in made]
    quick, plain = decoded_both_ways("bitget", payloads, None, numbers)
    assert quick == plain


@pytest.mark.parametrize("name", FILES)
def test_each_real_frame_decodes_alike(samples, name):
    exchange, payloads, market = load(samples, name)
    for payload in payloads[:60]:
        quick, plain = decoded_both_ways(exchange, [payload] * 2, market)
        assert quick == plain


def test_rows_that_are_alike_become_columns_and_others_are_declined():
    first = b'[{"a":"1","b":2},{"b":3,"a":null}]'
    counts, columns = flat_rows([first, b"[]", b'[{"a":"x"}]'])
    assert counts.tolist() == [2, 0, 1]
    assert {key: each.to_pylist() for key, each in columns.items()} == {
        "a": ["1", None, "x"],
        "b": [2, 3, None],
    }
    for other in (b'[{"a":1}]', b'[{"b":0.5}]', b'[{"c":"1"}]', b'{"a":"1"}', b"null", b"[null]"):
        assert flat_rows([first, other]) is None
