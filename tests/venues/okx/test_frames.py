"""Frames of our own writing, through the decoder and the roll."""

import json
import zlib

import pytest

from recorder import Archive, UsageError
from recorder.base.streams import Origin, Stream
from recorder.venues import venue_of
from recorder.venues.client import ControlKind
from recorder.venues.protocol import Endpoint
from tests.harness import okx_frames as okx
from tests.harness.commands import recorder
from tests.harness.decoding import decode
from tests.harness.journals import Script, roll, table

VENUE = venue_of("okx")


@pytest.mark.parametrize(
    ("text", "market", "located"),
    [
        ("btcusdt", None, ("spot", "BTC-USDT")),
        ("BTC/USDT", "swap", ("swap", "BTC-USDT-SWAP")),
        *(
            (name, None, ("swap", "BTC-USDT-SWAP"))
            for name in ("BTC/USDT:USDT", "btc-usdt-swap", "BTCUSDT.P")
        ),
        ("BTC/USD:BTC", None, ("swap", "BTC-USD-SWAP")),
        ("BTC/USD:BTC-270326", None, ("futures", "BTC-USD-270326")),
        ("BTC-USD_UM_XPERP-310404", None, ("futures", "BTC-USD_UM_XPERP-310404")),
        ("*", "swap", ("swap", "*")),
        ("*USDT", "swap", ("swap", "*USDT")),
        ("*-USD-SWAP", None, ("swap", "*USD:*")),
        ("*SWAP", "swap", ("swap", "*SWAP")),
    ],
)
def test_spellings(text, market, located):
    assert VENUE.locate(text, market) == located


@pytest.mark.parametrize(
    ("text", "market"), [("BTC/USDT", "futures"), ("BTC-USD-270326", "swap"), ("BTC-USDT-SWAP", "spot")]
)
def test_a_symbol_of_another_market_is_refused(text, market):
    with pytest.raises(UsageError, match=market):
        VENUE.locate(text, market)


def test_trades_and_candles_go_to_the_business_address():
    urls = [
        VENUE.url(Endpoint("spot", url=url), [Stream("spot", "A-B", channel)])
        for url in (None, "ws://127.0.0.1:1/ws/v5/public?session=a")
        for channel in ("books", "trades-all", "candle1m")
    ]
    assert [url.rpartition("v5/")[2] for url in urls] == [
        *("public", "business", "business", "public?session=a", "business?session=a", "business?session=a")
    ]


def test_an_error_is_traced_by_its_id_or_else_by_its_words():
    client, stream = VENUE.client(Origin("swap")), Stream("swap", "NO-PE-SWAP", "books")
    joining, leaving = (
        json.loads(client.requests([stream], subscribe=s)[0].text)["id"] for s in (True, False)
    )
    named = "Wrong URL or channel:books,instId:NO-PE-SWAP doesn't exist."
    for fields, kind, about in (
        ({"id": joining, "code": "60011", "msg": "Please log in"}, ControlKind.REFUSAL, stream),
        ({"id": leaving, "code": "60018", "msg": named}, ControlKind.ERROR, None),
        ({"code": "60018", "msg": named}, ControlKind.REFUSAL, stream),
        ({"code": "60014", "msg": "Requests too frequent."}, ControlKind.SLOW_DOWN, None),
    ):
        control = client.read(json.dumps({"event": "error"} | fields).encode())
        assert (control.kind, control.stream) == (kind, about)


@pytest.mark.parametrize("comma", [",", ", "])
def test_levels_of_four_fields_and_of_fewer(comma):
    short = okx.book(2, 1)
    short["data"][0]["bids"] = [["1", "2"]]
    for frames, last in (([], []), ([short], [("bid", 1, 2, None)])):
        made = [okx.book(1, bids={3: 0.5, 4: 7}, asks={5: 1}), *frames]
        tables, failures = decode("okx", [json.dumps(f, separators=(comma, ":")).encode() for f in made])
        levels = [(r["side"], r["price"], r["size"], r["order_count"]) for r in tables["books"]]
        assert not failures and levels == [("bid", 4, 7, 2), ("bid", 3, 0.5, 2), ("ask", 5, 1, 2), *last]


def test_candles_in_the_old_layout_and_the_new():
    bar = [str(okx.MS), "1", "4", "0.5", "2", "10", "20"]
    frames = [
        okx.frame("candle1Dutc", row, symbol)
        for row in (bar, [*bar, "30", "1"])
        for symbol in ("A-B", "A-B-SWAP")
    ]
    names = ("interval", "contracts", "volume", "quote_volume", "is_closed")
    assert [tuple(map(row.get, names)) for row in decode("okx", frames)[0]["candles"]] == [
        ("1d", None, 10, 20, None),
        ("1d", 10, 20, None, None),
        ("1d", None, 10, 20, True),
        ("1d", 10, 20, 30, True),
    ]


@pytest.mark.parametrize(
    ("bad", "stream"),
    [
        (okx.trade(9, size="-1"), "trades-all"),
        (okx.trade(9, side="long"), "trades-all"),
        (okx.book(2, 1) | {"action": "partial"}, "books"),
        ({key: value for key, value in okx.book(2, 1, {1: 1}).items() if key != "action"}, "books"),
        (okx.book(2, 1, {1: "x"}), "books"),
        (okx.frame("mark-price", {"ts": str(okx.MS), "markPrice": "1"}), "mark-price"),
        (okx.frame("novel", {}), "novel"),
        (okx.liquidations(("A-B-SWAP", "long", 1)), "liquidation-orders"),
        (okx.liquidations() | {"data": [{"instId": "A-B-SWAP"}]}, "liquidation-orders"),
        (okx.frame("trades", {}, "BTC-USD-270326-90000-C"), None),
        ({"data": []}, None),
    ],
)
def test_a_bad_frame_makes_no_row_and_costs_no_neighbour(bad, stream):
    good = [okx.trade(1), okx.book(1, bids={1: 2}), okx.liquidations(("A-B-SWAP", "buy", 1))]
    tables, (failure,) = decode("okx", [*good, bad, *good])
    assert (failure.ts, failure.stream and failure.stream.channel) == (3, stream)
    assert {name: len(rows) for name, rows in tables.items()} == {"trades": 2, "books": 2, "liquidations": 2}


@pytest.mark.parametrize("last", "ab")
@pytest.mark.parametrize("order", ["ab ba ab ab ba ab", "ab ab ba ba ab ba", "ab aa aa ab bb bb"])
def test_idle_updates_and_a_reset_over_two_connections_are_no_gap(tmp_path, order, last):
    """Each letter sends that connection's next frame. The last comes on one alone, which must be sound."""
    frames = [
        okx.book(10, bids={1: 1}, asks={9: 1}),
        okx.book(10, 10, ms=60_000),
        okx.book(12, 10, {2: 1}, ms=61_000),
        okx.book(15, 12, {2: 2}, ms=62_000),
        okx.book(3, 15, {2: 3}, ms=64_000),
        okx.book(5, 3, {2: 4}, ms=66_000),
        okx.book(6, 5, {2: 5}, ms=68_000),
    ]
    with Script(tmp_path, "okx") as script:
        copies = {letter: (script.connect(), iter(frames)) for letter in "ab"}
        for conn, unsent in map(copies.get, order.replace(" ", "") + last):
            script.send(next(unsent), conn=conn)
    roll(tmp_path)
    books = table(tmp_path, "okx", "books").query("not is_snapshot")
    assert list(books["size"]) == [1, 2, 3, 4, 5] and not books.in_gap.any()
    assert table(tmp_path, "okx", "gaps").empty
    recorder("verify", "--data", tmp_path)


def test_an_idle_update_shows_that_one_was_missed(tmp_path):
    with Script(tmp_path, "okx") as script:
        script.send(okx.book(10, bids={1: 1}), okx.book(12, 12), okx.book(20, bids={1: 2}))
    roll(tmp_path)
    assert list(Archive(tmp_path).load("gaps").reason) == ["sequence_gap"]


@pytest.mark.parametrize("is_right", [True, False])
def test_verify_judges_a_checksum_unless_it_is_zero(tmp_path, is_right):
    crc = zlib.crc32(b"2:1:9:1:1:1")
    signed = crc - (crc >> 31 << 32)
    with Script(tmp_path, "okx") as script:
        script.send(
            okx.book(1, bids={1: 1}, asks={9: 1}, channel="books-l2-tbt"),
            okx.book(2, 1, {2: 1}, channel="books-l2-tbt", checksum=signed + (not is_right)),
        )
    said = recorder("verify", "--data", tmp_path, code=not is_right).stdout
    assert f"OKX book checksums: {is_right:d} of 1 ok" in said
