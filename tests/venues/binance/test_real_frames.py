"""Binance's real captures and frames, against a reading that shares nothing with the product."""

import gzip
import json
import re
import shutil
import zipfile
from decimal import Decimal

import pandas as pd
import pytest

from recorder import Archive, OrderBook
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Origin
from recorder.venues import decoder_of
from tests.harness.commands import recorder
from tests.harness.importing import import_captures

FEEDS = {"spot": "BINANCE", "usdt-futures": "BINANCE_FUTURES"}


@pytest.fixture(scope="module")
def data(samples, tmp_path_factory):
    data = tmp_path_factory.mktemp("binance")
    said = recorder("import", "--format", "cryptofeed", samples / "binance", "--data", data).stderr
    assert said.count("4 book snapshots") == 2
    recorder("roll", "--data", data)
    return data


def text_of(samples, name):
    return gzip.decompress((samples / "binance" / f"{name}.gz").read_bytes()).decode()


def frames(samples, market, channel):
    for ts, text in re.findall(r"(?m)^([\d.]+): (.*)$", text_of(samples, f"{FEEDS[market]}.ws.1.0")):
        if (frame := json.loads(text))["stream"].endswith(channel):
            yield int(Decimal(ts) * 10**9), frame["data"]


def levels(side):
    return [(float(price), float(size)) for price, size in side]


@pytest.mark.parametrize("market", FEEDS)
def test_every_book_is_its_snapshot_and_the_updates_that_it_lacks(samples, data, market):
    replies = re.findall(r"symbol=(\w+)&.*? -> [\d.]+: (.*)", text_of(samples, f"{FEEDS[market]}.http.0.0"))
    assert len(replies) == 4
    for symbol, reply in replies:
        book = json.loads(reply)
        expected = [(True, book["lastUpdateId"], levels(book["bids"]), levels(book["asks"]))] + [
            (False, each["u"], levels(each["b"]), levels(each["a"]))
            for _, each in frames(samples, market, "@depth@100ms")
            if each["s"] == symbol and each["u"] > book["lastUpdateId"] and (each["b"] or each["a"])
        ]
        events = list(Archive(data).replay(symbol=symbol, table="books"))
        assert [(e.is_snapshot, e.sequence, list(e.bids), list(e.asks)) for e in events] == expected
        assert not any(event.in_gap for event in events)


def test_books_agree_with_the_venues_best_quotes_at_equal_update_ids(samples, data):
    quotes = {
        (each["s"], each["u"]): levels([(each["b"], each["B"]), (each["a"], each["A"])])
        for market in FEEDS
        for _, each in frames(samples, market, "@bookTicker")
    }
    books, compared = {}, 0
    for event in Archive(data).replay(table="books"):
        book = books.setdefault(event.symbol, OrderBook())
        book.apply(event)
        if quote := quotes.get((event.symbol, event.sequence)):
            assert [book.bids[0], book.asks[0]] == quote
            compared += 1
    assert compared >= 76


@pytest.mark.parametrize("market", FEEDS)
def test_trades_quotes_and_candles_equal_the_frames(samples, data, market):
    def landed(table, *columns):
        events = Archive(data).replay(market=market, table=table)
        return [(e.ts_recv // 1000, e.symbol, *(getattr(e, name) for name in columns)) for e in events]

    def sent(channel, row):
        return [(ts // 1000, each["s"], *row(each)) for ts, each in frames(samples, market, channel)]

    assert landed("trades", "trade_id", "ts_event", "price", "size", "side") == sent(
        "@aggTrade",
        lambda t: (str(t["a"]), t["T"] * 10**6, float(t["p"]), float(t["q"]), "sell" if t["m"] else "buy"),
    )
    assert landed("tickers", "bid", "bid_size", "ask", "ask_size") == sent(
        "@bookTicker", lambda q: [float(q[key]) for key in "bBaA"]
    )
    assert landed("candles", "ts_open", "open", "high", "low", "close", "volume", "quote_volume") == sent(
        "@kline_1m", lambda c: (c["k"]["t"] * 10**6, *(float(c["k"][key]) for key in "ohlcvq"))
    )


def test_nothing_is_undecodable_and_verify_passes(data):
    assert Archive(data).load("gaps").empty and len(Archive(data).load("trades")) == 93
    assert "no damage found" in recorder("verify", "--data", data).stdout


def test_the_snapshots_are_found_beside_a_file_in_a_zip_or_later(samples, data, tmp_path):
    socket, replies = (samples / "binance" / f"BINANCE_FUTURES.{part}.gz" for part in ("ws.1.0", "http.0.0"))
    alone = shutil.copy(socket, tmp_path)
    said = recorder("import", "--format", "cryptofeed", alone, "--data", tmp_path / "data").stderr
    assert "AKROUSDT, CTKUSDT, KEEPUSDT, SUSHIUSDT have no snapshot" in said
    assert Archive(tmp_path / "data").load("books").in_gap.all()
    assert set(Archive(tmp_path / "data").load("gaps").detail) == {"no snapshot has come yet"}
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as both:
        both.write(socket, socket.name)
        both.write(replies, replies.name)
    assert (
        "4 of them new"
        in recorder(
            "import", "--format", "cryptofeed", tmp_path / "both.zip", "--data", tmp_path / "data"
        ).stderr
    )
    assert (
        "already there"
        in recorder("import", "--format", "cryptofeed", socket, "--data", tmp_path / "data").stderr
    )
    recorder("roll", "--data", tmp_path / "data")
    for name in ("books", "trades", "gaps"):
        ours, whole = (Archive(each).load(name, market="usdt-futures") for each in (tmp_path / "data", data))
        pd.testing.assert_frame_equal(ours, whole, check_categorical=False)


# Line, market, the stream where the frame lacks its wrapper, the table, and values read off the frame.
SINGLE_FRAMES = [
    (3, "usdt-futures", "", "trades", {"trade_id": "3527466737", "side": "buy", "normal_size": 0.001}),
    (4, "usdt-futures", "trade", "trades", {"trade_id": "8283743209", "price": 64609.1, "size": 0.004}),
    (
        5,
        "usdt-futures",
        "depth",
        "books",
        {"price": 1000, "is_snapshot": False, "prev_sequence": 12131344466591},
    ),
    (6, "usdt-futures", "depth5", "books", {"price": 64609, "is_snapshot": True}),
    (7, "usdt-futures", "bookTicker", "tickers", {"bid": 64609, "ask_size": 3.363}),
    (
        8,
        "usdt-futures",
        "forceOrder",
        "liquidations",
        {"side": "sell", "size": 28.2, "average_price": 0.6253},
    ),
    (9, "usdt-futures", "markPrice", "tickers", {"funding_rate": 0.00001199, "index_price": 64639.52695652}),
    (10, "usdt-futures", "ticker", "tickers", {"change_24h": -0.01036, "volume_24h": 144194.02}),
    (11, "usdt-futures", "kline_1m", "candles", {"close": 64609.1, "buy_volume": 8.495, "is_closed": False}),
    (12, "spot", "bookTicker", "tickers", {"bid_size": 4.77471, "sequence": 98494969448}),
    (13, "spot", "ticker", "tickers", {"bid": 81529.71, "previous_close": 79758.67}),
    (14, "spot", "kline_1m", "candles", {"quote_volume": 24696.8811643, "interval": "1m"}),
    (15, "coin-futures", "ticker", "tickers", {"volume_24h": 16424.3, "contracts_24h": 13210881}),
    (16, "spot", "", "books", {"prev_sequence": 499869749, "size": 6195}),
    (19, "coin-futures", "", "books", {"symbol": "LINKUSD_PERP", "size": 562}),
    (21, "coin-futures", "", "trades", {"side": "sell", "size": 3}),
    (22, "spot", "", "trades", {"trade_id": "60276726", "seller_order_id": 255532831}),
    (23, "coin-futures", "", "liquidations", {"symbol": "BTCUSD_200925", "price": 9314.5}),
    (24, "coin-futures", "", "tickers", {"index_price": 9429.39675}),
]


@pytest.mark.parametrize(("line", "market", "channel", "table", "values"), SINGLE_FRAMES)
def test_single_frames_of_2019_to_2026(samples, tmp_path, line, market, channel, table, values):
    text = (samples / "binance" / "frames.jsonl").read_text().splitlines()[line - 1]
    text = f'{{"stream":"x@{channel}","data":{text}}}' if channel else text
    (tmp_path / "a.txt").write_text(f"2026-11-16T00:00:00.0000000Z {text}\n")
    import_captures(LocalFolder(tmp_path / "data"), [tmp_path / "a.txt"], "tardis", market=market)
    row = Archive(tmp_path / "data").load(table).iloc[0]
    assert {name: row[name] for name in values} == values
    assert not decoder_of("binance").unknown_keys(text.encode(), Origin(market))
