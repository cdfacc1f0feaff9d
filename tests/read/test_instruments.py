import json

import pytest

from recorder import Archive, UsageError
from recorder.base.times import DAY
from recorder.read.order import time_merge
from tests.conftest import ROOT
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.journals import NOON, Script, roll


def listing(script, market, **ticks):
    rows = [
        {
            "symbol": symbol,
            "baseCoin": symbol[:3],
            "quoteCoin": symbol[3:].removesuffix("_CM"),
            "status": "online",
        }
        | {"pricePrecision": str(places), "quantityPrecision": "3"}
        for symbol, places in ticks.items()
    ]
    script.wait(1.000_000_123)
    script.reply((market, "", "instruments"), {"code": "00000", "data": rows})


@pytest.fixture(scope="module", params=["float", "decimal"])
def data(request, tmp_path_factory):
    data = tmp_path_factory.mktemp("instruments")
    with Script(data) as script:
        script.send(frames.bitget_trades(1, symbol="BTCUSD_CM", market="COIN-FUTURES"))
        listing(script, "coin-futures", BTCUSD_CM=1)
        listing(script, "usdt-futures", BTCUSDT=1, ETHUSDT=2)
        for ticks in ({"BTCUSDT": 1}, {"BTCUSDT": 2}, {"BTCUSDT": 2, "SOLUSDT": 3}):
            script.wait(86400)
            listing(script, "usdt-futures", **ticks)
        for symbol, market in (("BTCUSD_CM", "COIN"), ("BTCUSDT", "USDT"), ("NEWUSDT", "USDT")):
            script.send(frames.bitget_trades(2, symbol=symbol, market=f"{market}-FUTURES"))
        script.send(frames.bitget_trades(2))
    roll(data, numbers=request.param)
    return data


def described(rows):
    return [
        (row.symbol, float(row.tick_size), row.status, (row.ts_recv.value - NOON) // DAY)
        for row in rows.itertuples()
    ]


@pytest.mark.parametrize("slice_bytes", [1, 2**24])
def test_listings_changes_and_delistings_are_dated(data, slice_bytes, monkeypatch):
    monkeypatch.setattr(time_merge, "_SLICE_BYTES", slice_bytes)
    archive, market = Archive(data), "usdt-futures"
    btc, eth, gone, finer, sol = history = [
        ("BTCUSDT", 0.1, "online", 0),
        ("ETHUSDT", 0.01, "online", 0),
        ("ETHUSDT", 0.01, "delisted", 1),
        ("BTCUSDT", 0.01, "online", 2),
        ("SOLUSDT", 0.001, "online", 3),
    ]
    assert described(archive.instruments(market=market, history=True)) == history
    assert described(archive.instruments(market=market)) == [finer, gone, sol]
    assert described(archive.instruments("bitget", NOON + DAY, market=market)) == [btc, eth]
    assert described(archive.instruments(symbol="ETH/USDT:USDT", start=NOON + DAY)) == [gone]
    assert list(archive.instruments().is_trading) == [True, True, False, True]


def test_sizes_are_normalized_by_the_contract_that_the_list_or_the_rules_give(data):
    rows = Archive(data).load("trades", columns=["symbol"], normalize=True, arrow=True)
    inverse = ("BTCUSD_CM", 2 / 100.5, 2)
    expected = [inverse, inverse, ("BTCUSDT", 2, 201), ("NEWUSDT", 2, 201), ("BTCUSDT", 2, 201)]
    assert [tuple(row.values()) for row in rows.to_pylist()] == expected
    late = Archive(data).load("trades", symbol="BTCUSD_CM", start=NOON + 3 * DAY, normalize=True)
    assert list(late.quote_size) == [2]
    with pytest.raises(UsageError, match="price and size"):
        Archive(data).load("tickers", normalize=True)


def test_lists_are_no_streams(data):
    assert set(Archive(data).coverage().table) == {"trades"}
    assert {event.type for event in Archive(data).replay()} == {"trade"}


def test_an_archive_without_lists_says_so_and_normalizes_by_the_rules(tmp_path):
    with Script(tmp_path) as script:
        script.send(frames.bitget_trades(1), frames.bitget_trades(2, market="USDT-FUTURES"))
    with pytest.warns(UserWarning, match="no instrument list"):
        assert Archive(tmp_path).instruments().empty
    rows = Archive(tmp_path).load("trades", normalize=True)
    assert set(rows.market) > {"spot"}
    assert list(rows.quote_size) == list(rows.price * rows["size"])


def test_the_published_json_schemas_are_current_and_describe_the_files(data, tmp_path):
    recorder("schemas", "--out", tmp_path)
    made, kept = (
        {p.relative_to(top): p.read_text() for p in top.glob("*/*.json")}
        for top in (tmp_path, ROOT / "schemas")
    )
    assert made == kept, "run `make schemas`"
    columns = json.loads((tmp_path / "bitget/trades.json").read_text())["columns"]
    stored = [
        (field.name, str(field.type)) for field in Archive(data).load("trades", "bitget", arrow=True).schema
    ]
    assert stored in ([(c["name"], c[key]) for c in columns] for key in ("type", "decimal_type"))
