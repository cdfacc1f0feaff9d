"""Contracts without an instrument list, funding, and the words for trades."""

import subprocess
import sys

import pandas as pd
import pytest

from recorder import Archive, RecorderError
from recorder.base.times import DAY, HOUR, MINUTE
from recorder.read.present import bars, loading
from tests.harness import binance_books as binance
from tests.harness import bybit_frames as bybit
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.journals import NOON, Script, roll


def aggregate(number):
    data = {
        "a": number,
        "f": number,
        "l": number,
        "p": "100",
        "q": "1",
        "T": frames.MS,
        "E": frames.MS,
        "m": True,
    }
    return binance.frame("aggTrade", data)


def test_the_word_trades_means_each_markets_own_channel_and_counts_a_fill_once(tmp_path):
    with Script(tmp_path, "binance") as script:
        for market in ("spot", "usdt-futures"):
            script.connect(market)
            script.send(*(binance.trade(number, 100) for number in range(1, 11)))
        script.send(*map(aggregate, range(1, 11)))
        script.send(aggregate(1) | {"stream": "ethusdt@aggTrade"})
    with Script(tmp_path) as script:
        script.send(frames.bitget_ticker(1))
    archive = Archive(tmp_path)
    assert len(archive.load("trades", "binance", "BTCUSDT", channel="trades")) == 20
    futures = {"symbol": "BTCUSDT", "market": "usdt-futures"}
    assert archive.load("trades", channel="trades", **futures)["size"].sum() == 10
    assert archive.load("trades", **futures)["size"].sum() == 20
    assert (
        list(archive.load("trades", each_fill_once=True, columns=["channel"], **futures).channel)
        == ["trade"] * 10
    )
    # A symbol that has only aggregates is not left out.
    with pytest.warns(UserWarning, match="XRP"):
        rows = archive.load("trades", symbol="ETHUSDT, XRP*", channel="trades")
    assert list(rows.channel) == ["aggTrade"]


def bybit_trade(number, price, size, symbol):
    row = {"T": frames.MS, "s": symbol, "S": "Buy", "v": str(size), "p": str(price), "i": str(number)}
    return bybit.frame("publicTrade", [row], symbol=symbol)


@pytest.fixture(scope="module", params=["float", "decimal"])
def contracts(request, tmp_path_factory):
    """Each has a trade at 100 and one at 200. No instrument list was recorded."""
    data = tmp_path_factory.mktemp("contracts")
    with Script(data, "bybit") as script:
        for market, symbol in (("inverse", "BTCUSD"), ("linear", "BTCUSDT")):
            script.connect(market)
            script.send(bybit_trade(1, 100, 100, symbol), bybit_trade(2, 200, 100, symbol))
    with Script(data, "binance") as script:
        for market, symbol in (
            ("usdt-futures", "btcusdt"),
            ("coin-futures", "btcusd_perp"),
            ("coin-futures", "ethusd_perp"),
        ):
            script.connect(market)
            script.send(*(binance.trade(n, 100 * n) | {"stream": f"{symbol}@trade"} for n in (1, 2)))
    with Script(data) as script:
        trades = [frames.bitget_trade(n, price=str(100 * n), size="1") for n in (2, 1)]
        script.send(frames.bitget("trade", trades, symbol="BTCUSD", market="COIN-FUTURES"))
    roll(data, numbers=request.param)
    return data


@pytest.mark.parametrize(
    ("exchange", "symbol", "base", "quote"),
    [
        ("bybit", "BTCUSD", 1.5, 200),
        ("bybit", "BTCUSDT", 200, 30_000),
        ("binance", "BTCUSDT", 2, 300),
        ("binance", "BTCUSD_PERP", 1.5, 200),
        ("binance", "ETHUSD_PERP", 0.15, 20),
    ],
)
def test_the_venues_rules_give_the_turnover_and_the_average_price(contracts, exchange, symbol, base, quote):
    archive = Archive(contracts)
    trades = archive.load("trades", exchange, symbol, normalize=True)
    (bar,) = archive.bars(exchange, symbol, every="1m").itertuples()
    assert (trades.base_size.sum(), trades.quote_size.sum()) == pytest.approx((base, quote))
    assert (bar.base_volume, bar.quote_volume, bar.vwap) == pytest.approx((base, quote, quote / base))
    assert list(archive.bars(exchange, symbol, notional=quote).trades) == [2]
    assert list(archive.bars(exchange, symbol, notional=quote / 3).trades) == [1, 1]


def test_a_contract_of_unknown_size_is_null_with_a_warning(contracts):
    archive = Archive(contracts)
    with pytest.warns(UserWarning, match="quote_size are null for bitget coin-futures BTCUSD"):
        assert archive.load("trades", "bitget", normalize=True).quote_size.isna().all()
    with pytest.warns(UserWarning, match="quote_volume are null for bitget coin-futures BTCUSD"):
        assert list(archive.bars("bitget", every="1m").vwap) == [150]  # its sizes are coins
    with pytest.raises(RecorderError, match="needs the size of the contract"):
        archive.bars(notional=100)
    said = recorder("export", "--data", contracts, "--table", "bars", "--every", "1m").stderr
    assert said.startswith("warning: base_volume and quote_volume are null for bitget")


def test_nautilus_gets_an_inverse_contract_as_one(contracts, tmp_path):
    said = recorder("export", "--data", contracts, "--format", "nautilus", "-o", tmp_path).stderr
    (row,) = pd.read_parquet(next(tmp_path.glob("data/crypto_perpetual/BTCUSD_PERP*"))).itertuples()
    assert (row.base_currency, row.quote_currency, row.settlement_currency) == ("BTC", "USD", "BTC")
    assert (row.is_inverse, row.multiplier) == (True, "100")
    assert "BTCUSD-COIN-FUTURES.BITGET is left out" in said


def test_each_settlement_has_a_row_and_one_in_a_gap_has_no_rate(tmp_path):
    first = NOON - NOON % DAY + 16 * HOUR
    with Script(tmp_path, "binance", every=DAY) as script:
        script.connect("usdt-futures")
        for period in range(8):
            due = first + period * 8 * HOUR
            for before, rate in ((3 * HOUR, "0.0001"), (MINUTE, "0.0001" if period < 6 else "0.0003")):
                script.now = due - before
                mark = {"E": script.now // 10**6, "p": "100", "r": rate, "T": due // 10**6}
                script.send(binance.frame("markPrice@1s", mark))
            if period == 6:
                script.disconnect()
                script.connect("usdt-futures")
    roll(tmp_path)
    archive, six = Archive(tmp_path), first + 41 * HOUR
    assert list(archive.funding(end=six).funding_rate) == [0.0001] * 6
    settled = archive.funding(end=six, settled=True)
    assert settled.funding_rate.sum() == pytest.approx(0.0006)
    assert [ts.value for ts in settled.ts_funding] == [first + period * 8 * HOUR for period in range(6)]
    with (
        pytest.warns(UserWarning, match="a gap at 1 of the settlements"),
        pytest.warns(UserWarning, match="a gap of over 1 h"),
    ):
        later = archive.funding(start=six, settled=True)
    assert len(later) == 1 and later.funding_rate.isna().all()  # the last one has not come yet


@pytest.mark.parametrize("every", ["7m", "1d", "1M"])
def test_bars_made_a_part_at_a_time_are_the_same(history, monkeypatch, every):
    whole = Archive(history.data).bars(every=every)
    monkeypatch.setattr(bars, "_TRADES_AT_ONCE", 1)
    assert Archive(history.data).bars(every=every).equals(whole)


def test_categorical_names_hold_the_same_values(history):
    archive = Archive(history.data)
    plain, coded = archive.load("books"), archive.load("books", categorical=True)
    assert {name for name in coded if coded[name].dtype == "category"} == {
        "exchange",
        "market",
        "symbol",
        "channel",
        "side",
    }
    assert coded.to_csv() == plain.to_csv() and plain.equals(
        loading.to_pandas(archive.load("books", arrow=True))
    )
    plain.loc[0, "price"] = 1  # the result can be written to


def test_a_load_that_cannot_fit_is_refused_with_the_ways_out(history, monkeypatch):
    monkeypatch.setattr(loading, "_WORTH_CHECKING", 0)
    monkeypatch.setattr(loading, "available_memory", lambda: 100_000)
    with pytest.raises(RecorderError, match=r"`columns=`.*`scan` or `replay_batches`"):
        Archive(history.data).load("books")
    assert len(Archive(history.data).load("books", columns=["price"])) > 2000


def test_free_memory_follows_the_processs_own_limit():
    code = "from recorder.base.memory import available_memory; print(available_memory())"
    free = subprocess.check_output(f"ulimit -v 400000; {sys.executable} -c '{code}'", shell=True)
    assert 2e8 < int(free) < 4.1e8
