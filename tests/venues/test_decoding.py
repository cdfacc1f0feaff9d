import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.read.present.schemas import describe_tables
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.schema import LEADING
from tests.conftest import ROOT
from tests.harness import frames
from tests.harness.decoding import decode
from tests.venues import reference

NUMBER = st.builds(
    lambda whole, fraction, places: f"{whole}.{f'{fraction:012}'[:places]}".rstrip("."),
    *(st.integers(*bounds) for bounds in ((1, 10**7), (0, 10**12 - 1), (0, 12))),
)
SIDE = st.lists(st.tuples(NUMBER, NUMBER), max_size=5, unique_by=lambda level: float(level[0]))


@given(st.lists(st.tuples(st.booleans(), SIDE, SIDE), min_size=1, max_size=5), st.sampled_from([",", ", "]))
def test_any_books_decode_as_the_reference_does(books, comma):
    made = [frames.bitget_book(5, 0 if whole else 4, bids, asks) for whole, bids, asks in books]
    payloads = [
        json.dumps(frame, separators=(comma, ":")).encode() for frame in [frames.bitget_book(1), *made]
    ]
    tables, failures = decode("bitget", payloads)
    expected = [row for payload in payloads for row in reference.decode("bitget", None, payload)[1]]
    assert not failures
    assert [tuple(map(row.get, reference.FIELDS["books"])) for row in tables["books"]] == expected


def trade_with(**changes):
    return frames.bitget("trade", [frames.bitget_trade(9) | changes])


@pytest.mark.parametrize(
    "bad",
    [
        b"",
        b"\xff\xfe not UTF-8",
        b'{"arg":{"channel":"trade"',
        b"[]",
        b"[" * 100_000,
        b'{"data":' + b"[" * 5000 + b"]" * 5000 + b"}",
        frames.bitget("newChannel", [{}]),
        trade_with(price="abc"),
        trade_with(price="NaN"),
        trade_with(price=None),
        trade_with(size="-1"),
        trade_with(side="sideways"),
        trade_with(ts="1772452810"),
        frames.bitget_book(5, 4, {"1": "x"}),
        frames.bitget("books", [{"bids": [["1"]], "asks": []}]),
    ],
    ids=lambda bad: repr(bad)[-40:],
)
def test_a_bad_frame_makes_no_row_and_costs_no_neighbour(bad):
    good = [frames.bitget_trades(1), frames.bitget_book(1, bids={1: 2})]
    tables, failures = decode("bitget", [*good, bad, *good])
    assert [failure.ts for failure in failures] == [2]
    assert [[row["ts_recv"] for row in tables[name]] for name in ("trades", "books")] == [[0, 3], [1, 4]]


def test_unknown_keys_are_ignored():
    tables, failures = decode("bitget", [trade_with(novel={"a": [1]}) | {"extra": 1}])
    assert not failures and tables["trades"][0]["price"] == 100.5


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_the_published_schemas_are_current(exchange):
    assert (ROOT / "schemas" / f"{exchange}.md").read_text() == describe_tables(exchange), (
        "run `make schemas`"
    )
    assert all(table.columns[: len(LEADING)] == LEADING for table in decoder_of(exchange).tables.values())


CELL = st.sampled_from(["1772452800000", "5", "0.25", "", "x", '5"', 7, None, ["5"]])
BAR = st.sampled_from([6, 8]).map(lambda width: ["1772452800000", *"1234567"][:width])


@given(st.lists(st.lists(BAR | st.lists(CELL, max_size=8), max_size=3), min_size=1, max_size=3))
def test_rows_that_are_arrays_decode_alike_with_and_without_spaces(rows):
    """Without spaces they are read by their quotes, and with them by the JSON parser."""
    made = [frames.bitget("candle1m", each) for each in rows]
    tables, failures = decode("bitget", [json.dumps(frame, separators=(",", ":")).encode() for frame in made])
    expected, expected_failures = decode("bitget", [json.dumps(frame, indent=1).encode() for frame in made])
    assert tables == expected and [each.ts for each in failures] == [each.ts for each in expected_failures]
