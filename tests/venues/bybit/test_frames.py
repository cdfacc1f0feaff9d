"""Frames of our own writing, through the decoder and the roll."""

import json
from decimal import Decimal

import pytest
import zstandard

from recorder import Archive, UsageError
from recorder.base.streams import Origin, Stream
from recorder.base.times import parse_time
from recorder.venues import venue_of
from recorder.venues.client import ControlKind
from tests.harness import bybit_frames as bybit
from tests.harness.commands import recorder
from tests.harness.decoding import decode
from tests.harness.journals import Script, roll, table

VENUE = venue_of("bybit")


@pytest.mark.parametrize(
    ("text", "market", "located"),
    [
        ("btc/usdt", None, ("spot", "BTCUSDT")),
        *((name, None, ("linear", "BTCUSDT")) for name in ("BTC/USDT:USDT", "BTC-USDT-SWAP", "BTCUSDT.P")),
        ("BTC/USDC:USDC", None, ("linear", "BTCPERP")),
        ("BTC/USD:BTC", None, ("inverse", "BTCUSD")),
        ("btcusdt-26mar27", "linear", ("linear", "BTCUSDT-26MAR27")),
        ("BTCUSDH27", "inverse", ("inverse", "BTCUSDH27")),
    ],
)
def test_spellings(text, market, located):
    assert VENUE.locate(text, market) == located


@pytest.mark.parametrize(("text", "market"), [("BTC/USD", "linear"), ("BTC/USDT", "inverse")])
def test_a_symbol_of_the_other_kind_of_contract_is_refused(text, market):
    with pytest.raises(UsageError, match=f"not {market}"):
        VENUE.locate(text, market)


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        ("error:handler not found,topic:orderbook.50.NOPE", ControlKind.REFUSAL),
        ("Invalid symbol :[orderbook.50.NOPE]", ControlKind.REFUSAL),
        ("error:already subscribed,topic:orderbook.50.NOPE", ControlKind.ACK),
    ],
)
def test_a_reply_to_someone_elses_request_is_traced_by_its_words(said, kind):
    reply = json.dumps({"success": False, "ret_msg": said, "op": "subscribe"}).encode()
    control = VENUE.client(Origin("linear")).read(reply)
    assert (control.kind, control.stream) == (kind, Stream("linear", "NOPE", "orderbook.50"))


def test_a_liquidation_gets_the_side_of_its_order():
    rows = decode("bybit", [bybit.liquidation("Buy", 1), bybit.liquidation("Sell", 2)], "linear")[0]
    assert [(r["side"], r["position_side"]) for r in rows["liquidations"]] == [
        ("sell", "long"),
        ("buy", "short"),
    ]


def test_an_rpi_level_is_the_sum_of_its_two_sizes():
    data = {"b": [["5", "0.1", "0.2"], ["4", "0", "1"]], "a": [["6", "0", "0"]], "u": 7}
    rows = decode("bybit", [bybit.frame("orderbook.rpi", data, "delta")], "linear", "decimal")[0]["books"]
    assert [(r["size"], r["rpi_size"]) for r in rows] == [(Decimal("0.3"), Decimal("0.2")), (1, 1), (0, 0)]


def test_a_dated_contracts_ticker():
    frame = bybit.ticker(
        "snapshot", "BTCUSDH27", deliveryTime="2027-03-26T08:00:00Z", nextFundingTime="0", fundingRate=""
    )
    (row,) = decode("bybit", [frame], "inverse")[0]["tickers"]
    assert (row["ts_delivery"], row["ts_next_funding"]) == (parse_time("2027-03-26 08:00"), None)


@pytest.mark.parametrize(
    ("bad", "channel"),
    [
        (bybit.liquidation("Long", 1), "allLiquidation"),
        (bybit.book(None, {1: 1}), "orderbook.50"),
        (bybit.book(2, {1: 1}, kind="patch"), "orderbook.50"),
        (bybit.book(2, {1: 1}, kind=""), "orderbook.50"),
        (bybit.frame("orderbook.rpi", {"b": [["1", "x", "1"]], "u": 2}), "orderbook.rpi"),
        (bybit.ticker(kind="", lastPrice=1), "tickers"),
        (bybit.ticker(lastPrice="abc"), "tickers"),
        (bybit.ticker(deliveryTime="Tomorrow"), "tickers"),
        (bybit.frame("kline.7", []), "kline.7"),
        ({"topic": "plain", "data": []}, None),
        ({"data": []}, None),
    ],
)
def test_a_bad_frame_makes_no_row_and_costs_no_neighbour(bad, channel):
    good = [bybit.ticker(lastPrice=1), bybit.book(5, {1: 2}), bybit.liquidation("Buy", 1)]
    tables, (failure,) = decode("bybit", [*good, bad, *good], "linear")
    assert (failure.ts, failure.stream and failure.stream.channel) == (3, channel)
    assert {name: len(rows) for name, rows in tables.items()} == {"tickers": 2, "books": 2, "liquidations": 2}


@pytest.mark.parametrize("kind", ["snapshot", "delta"])
def test_update_one_replaces_the_book_and_a_slower_copy_does_not_undo_that(tmp_path, kind):
    frames = [
        bybit.book(70, {1: 1}, kind="snapshot"),
        bybit.book(71, {2: 1}, ms=20),
        bybit.book(1, {3: 1}, kind=kind, ms=40),
        bybit.book(2, {4: 1}, ms=60),
    ]
    with Script(tmp_path, "bybit") as script:
        fast, slow = script.connect("linear"), script.connect("linear")
        script.send(frames[0], conn=slow)
        script.send(*frames[:3], conn=fast)
        last = script.send(*frames[1:], conn=slow)
    roll(tmp_path)
    assert list(table(tmp_path, "bybit", "books").sequence) == [70, 71, 1, 2]
    assert Archive(tmp_path).book_at("bybit", "BTCUSDT.P", last).bids == [(4, 1), (3, 1)]
    assert table(tmp_path, "bybit", "gaps").empty


def test_a_real_capture_equals_a_plain_reading(tmp_path, samples):
    with zstandard.open(samples / "bybit" / "BYBIT.jsonl.zst", "rt") as file:
        lines = [json.loads(line) for line in file]
    markets = {"BYBIT.ws.2": "linear", "BYBIT.ws.3": "spot"}
    received = [line for line in lines if line["t"] == "recv" and '"topic"' in line["data"]]
    trades = []
    levels = []
    with Script(tmp_path, "bybit") as script:
        conns = {name: script.connect(market) for name, market in markets.items()}
        for line in received:
            script.send(line["data"].encode(), conn=conns[line["conn"]])
            frame = json.loads(line["data"])
            if frame["topic"].startswith("publicTrade"):
                trades += [(row["i"], float(row["p"]), float(row["v"])) for row in frame["data"]]
            elif frame["topic"].startswith("orderbook"):
                book = frame["data"]
                levels += [(book["u"], float(price), float(size)) for price, size in book["b"] + book["a"]]
    roll(tmp_path)
    landed = table(tmp_path, "bybit", "trades")
    assert sorted(zip(landed.trade_id, landed.price, landed["size"], strict=True)) == sorted(trades)
    landed = table(tmp_path, "bybit", "books").query("not is_keyframe").dropna(subset="price")
    assert sorted(zip(landed.sequence, landed.price, landed["size"], strict=True)) == sorted(levels)
    assert (len(trades), len(levels)) == (347, 20_809) and table(tmp_path, "bybit", "gaps").empty


def test_a_tardis_file_of_both_kinds_of_contract(tmp_path):
    frames = [
        bybit.ticker("snapshot", symbol, lastPrice=2, volume24h=3, turnover24h=6)
        for symbol in ("AUSDT", "AUSD")
    ]
    lines = [f"2026-03-02T12:00:1{at}.0000000Z {json.dumps(frame)}\n" for at, frame in enumerate(frames)]
    (tmp_path / "raw.txt").write_text("".join(lines))
    command = "import", "--format", "tardis", tmp_path / "raw.txt", "--data", tmp_path / "data"
    assert "give --market" in recorder(*command, code=2).stderr
    recorder(*command, "--market", "linear")
    rows = Archive(tmp_path / "data").load("tickers")
    assert list(zip(rows.market, rows.volume_24h, strict=True)) == [("linear", 3), ("inverse", 6)]


def test_a_cryptofeed_file_names_its_market_in_its_address(tmp_path):
    (tmp_path / "BYBIT.ws.1.0").write_text(
        "wss://stream.bybit.com/v5/public/linear <-> 1772452810.0\n"
        '1772452810.1: {"success":true,"ret_msg":"","conn_id":"a","op":"subscribe"}\n'
        f"1772452810.2: {json.dumps(bybit.ticker('snapshot', lastPrice=2, markPrice=3))}\n"
        f"1772452810.3: {json.dumps(bybit.ticker(lastPrice=4))}\n"
    )
    recorder("import", "--format", "cryptofeed", tmp_path / "BYBIT.ws.1.0", "--data", tmp_path / "data")
    rows = Archive(tmp_path / "data").load("tickers", market="linear")
    assert (list(rows["last"]), list(rows.mark_price)) == ([2, 4], [3, 3])
