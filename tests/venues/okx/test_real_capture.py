"""cryptofeed's capture of 2022, against a reading that shares nothing with the product."""

import gzip
import json
import re
from decimal import Decimal

import pytest

from recorder import Archive
from recorder.venues import venue_of
from tests.harness.commands import recorder, recorder_async
from tests.harness.daemons import capturing, serving, until

MARKETS = {"BTC-USDT": "spot", "UNI-USD-SWAP": "swap", "BTC-USD-220527": "futures"}


@pytest.fixture(scope="module")
def imported(samples, tmp_path_factory):
    data = tmp_path_factory.mktemp("okx")
    recorder("import", "--format", "cryptofeed", samples / "okx", "--data", data)
    recorder("roll", "--data", data, "--rebuild", "--numbers", "decimal")
    return data


def read(samples, channel):
    text = gzip.decompress((samples / "okx/OKX.ws.1.0.gz").read_bytes()).decode()
    for frame in map(json.loads, re.findall(r"(?m)^[\d.]+: (.*)$", text)):
        if "data" in frame and frame["arg"]["channel"] == channel:
            symbol = frame["arg"]["instId"]
            yield from ((MARKETS[symbol], symbol, int(r["ts"]) * 10**6, frame, r) for r in frame["data"])


def rows(data, table, *columns):
    found = Archive(data).load(table, arrow=True)
    found = found.set_column(1, "ts_event", found["ts_event"].cast("int64"))
    return [tuple(map(row.get, ("market", "symbol", "ts_event", *columns))) for row in found.to_pylist()]


def test_every_trade_level_and_ticker_is_as_sent(samples, imported):
    trades = [
        (*name, r["tradeId"], Decimal(r["px"]), Decimal(r["sz"]), r["side"])
        for *name, _, r in read(samples, "trades")
    ]
    assert rows(imported, "trades", "trade_id", "price", "size", "side") == trades and len(trades) == 74
    levels = [
        (*name, frame["action"] == "snapshot", side, Decimal(price), Decimal(size), int(orders))
        for *name, frame, book in read(samples, "books")
        for side in ("bid", "ask")
        for price, size, _, orders in book[f"{side}s"]
    ]
    assert rows(imported, "books", "is_snapshot", "side", "price", "size", "order_count") == levels != []
    tickers = [(*name, Decimal(r["bidPx"]), Decimal(r["askSz"])) for *name, _, r in read(samples, "tickers")]
    assert rows(imported, "tickers", "bid", "ask_size") == tickers and len(tickers) == 28
    assert Archive(imported).load("gaps").empty and not Archive(imported).load("books").in_gap.any()


def test_every_checksum_matches(imported):
    assert "OKX book checksums: 290 of 290 ok" in recorder("verify", "--data", imported).stdout


async def test_a_book_served_from_midway_passes_the_venues_checksums(imported, tmp_path):
    start = "2022-05-13 16:27:10"
    expected = len(list(Archive(imported).replay(symbol="UNI-USD-SWAP", table="books", start=start)))
    async with serving(imported, "--from", start) as url:
        feed = {"exchange": "okx", "url": url, "symbols": "UNI/USD:UNI", "channels": "books"}
        async with capturing(tmp_path, feed) as capture:
            await until(lambda: capture.status()[0].frames == expected)
    said = (await recorder_async("verify", "--data", tmp_path / "data")).stdout
    assert expected > 20 and f"checksums: {expected} of {expected} ok" in said


def test_the_real_lists_give_each_contracts_size(samples):
    text = gzip.decompress((samples / "okx/OKX.0.gz").read_bytes()).decode()
    listed = {}
    for kind, body in dict(re.findall(r"(?m)instType=(SPOT|SWAP|FUTURES) -> [\d.]+: (.*)$", text)).items():
        own = venue_of("okx").parse_listing(body.encode(), kind.lower())
        assert all(venue_of("okx").locate(each.symbol, None) == (kind.lower(), each.symbol) for each in own)
        listed |= {
            e.symbol: (e.base, e.quote, e.settlement, e.kind, e.contract_size, e.is_inverse) for e in own
        }
    assert listed["BTC-USDT"] == ("BTC", "USDT", None, "spot", "1", False)
    assert listed["BTC-USDT-SWAP"] == ("BTC", "USDT", "USDT", "perpetual", "0.01", False)
    assert listed["UNI-USD-SWAP"] == ("UNI", "USD", "UNI", "perpetual", "10", True)
    assert listed["BTC-USD-220527"] == ("BTC", "USD", "BTC", "future", "100", True)


def test_it_exports_under_tardiss_ids(imported, tmp_path):
    recorder("export", "--data", imported, "--format", "tardis", "--type", "trades,quotes", "-o", tmp_path)
    assert {(path.relative_to(tmp_path).parts[0], path.name) for path in tmp_path.rglob("*.gz")} == {
        ("okex", "BTC-USDT.csv.gz"),
        ("okex-swap", "UNI-USD-SWAP.csv.gz"),
        ("okex-futures", "BTC-USD-220527.csv.gz"),
    }
