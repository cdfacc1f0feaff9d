"""Every venue and market in one archive: words, symbols and units must mean the same where they meet."""

import warnings
from pathlib import Path

import pandas as pd
import pytest
import trio
import trio.testing

from recorder import Archive
from recorder.base.errors import UsageError
from recorder.capture.config.file import read_config
from recorder.venues import EXCHANGES, venue_of
from recorder.venues.protocol import Endpoint
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.journals import roll

pytestmark = pytest.mark.filterwarnings("ignore:nothing matches", "ignore:.* null", "ignore:.* both sides")
NAMES = ["exchange", "market", "symbol"]
SYMBOL_WORDS = [
    "BTC/USDT",
    "BTC/USD",
    "BTC*",
    "*USDT",
    "*USD",
    "*:USDT",
    "*/USD:BTC",
    "BTC/USDT:USDT",
    "ETHUSDT.P",
]
CHANNEL_WORDS = ["trades", "books", "tickers", "candles:1m"]


def offered_channels(exchange, market):
    """Every channel of trades, books and tickers, and the candles of a minute."""
    venue = venue_of(exchange)
    endpoint = Endpoint(market, venue.apis[0])
    channels = {
        name for name in venue.channels(endpoint).values() if venue.table(name) in ("trades", "tickers")
    }
    words = venue.channels(endpoint) | venue.candle_words(endpoint)
    return sorted(channels | {words[word] for word in CHANNEL_WORDS if word in words})


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venues")

    async def record():
        async with open_simulator(rate=0) as sim:
            feeds = [
                feed(
                    venue,
                    offered_channels(venue.name, market),
                    venue.symbols(market)[:2],
                    market,
                    rest_url=venue.rest_url,
                )
                for venue in sim
                for market in venue.symbol_formats
            ]
            async with capturing(folder, *feeds) as capture:
                await all_live(capture)
                await trio.sleep(2)
                for _ in range(25):
                    sim.step()
                    await trio.sleep(0.1)

    trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0.003))
    roll(folder / "data")
    archive = Archive(folder / "data")
    archive.data, archive.streams = folder / "data", archive.coverage().query("rows > 0")
    assert set(archive.streams.exchange) == set(EXCHANGES)
    return archive


def configured(exchange, market, **words):
    """The feed that a config with those words makes; None if it is refused."""
    table = {"exchange": exchange, "market": market, "symbols": ["*"], "channels": ["trades"]} | words
    try:
        return read_config({"feed": [table]}, Path()).feeds[0]
    except UsageError:
        return None


def keys(rows, names):
    return set(rows[names].itertuples(index=False, name=None))


@pytest.mark.parametrize("word", SYMBOL_WORDS)
def test_a_symbol_selects_what_a_config_would_record(archive, word):
    expected = set()
    for (exchange, market), rows in archive.streams.groupby(["exchange", "market"]):
        if made := configured(exchange, market, symbols=[word]):
            recorded = set(rows.symbol) & {*made.symbols, *made.matching(rows.symbol)}
            expected |= {(exchange, market, symbol) for symbol in recorded}
    assert keys(archive.coverage(symbol=word).query("rows > 0"), NAMES) == expected != set()


def test_patterns_reach_each_venues_contracts(archive):
    def markets(word):
        return keys(archive.load("trades", symbol=word), ["exchange", "market"])

    assert {("okx", "swap"), ("okx", "spot"), ("bybit", "linear")} <= markets("*USDT")
    assert {("binance", "coin-futures"), ("bybit", "inverse"), ("bingx", "coin-m")} <= markets("*USD")
    assert ("binance", "usdt-futures") in markets("*:USDT") and "spot" not in dict(markets("*:USDT")).values()
    for any_perpetual in ("*.P", "BTC*-SWAP", "*_PERP"):
        assert markets(any_perpetual) >= markets("*:USDT") | {
            ("bybit", "inverse"),
            ("bitget", "coin-futures"),
        }
        assert "spot" not in dict(markets(any_perpetual)).values()


def test_open_interest_that_counts_both_sides_is_not_mixed_in_unsaid(archive):
    with pytest.warns(UserWarning, match="open interest of bybit counts both sides"):
        archive.open_interest()


def test_categories_are_only_the_names_that_were_selected(archive):
    trades = archive.load("trades", "binance", market="spot", categorical=True)
    assert list(trades.market.cat.categories) == ["spot"]
    with pytest.raises(UsageError, match="trades,books"):
        archive.load("trades,books")


@pytest.mark.parametrize("word", CHANNEL_WORDS)
def test_a_channel_selects_what_a_config_would_record(archive, word):
    expected = set()
    for exchange, market in keys(archive.streams, ["exchange", "market"]):
        if made := configured(exchange, market, channels=[word]):
            expected |= {(exchange, market, channel) for channel in made.channels}
    expected &= keys(archive.streams, ["exchange", "market", "channel"])
    assert (
        keys(archive.coverage(channel=word).query("rows > 0"), ["exchange", "market", "channel"]) == expected
    )


CALLS = {
    "load": lambda archive, **names: archive.load(
        "trades", channel="trades", columns=[*NAMES, "ts_recv", "size"], **names
    ),
    "normalize": lambda archive, **names: archive.load("trades", normalize=True, columns=NAMES, **names),
    "normalize books": lambda archive, **names: archive.load(
        "books", symbol="BTC*", normalize=True, columns=NAMES, **names
    ),
    "scan": lambda archive, **names: (
        archive.scan("trades", channel="trades", **names).to_table(NAMES).to_pandas()
    ),
    "bars": lambda archive, **names: archive.bars(every="1d", **names),
    "candles": lambda archive, **names: archive.candles(**names)[[*NAMES, "ts_open", "volume"]],
    "quotes": lambda archive, **names: archive.quotes(symbol="BTC*", **names),
    "funding": lambda archive, **names: archive.funding(**names),
    "open_interest": lambda archive, **names: archive.open_interest(**names),
    "coverage": lambda archive, **names: archive.coverage(kind="perpetual", **names),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_answer_for_all_venues_is_the_union_of_the_answers_for_each(archive, call):
    def lines(rows):
        return rows.to_csv(index=False, header=False, date_format="%F %T.%f").splitlines()

    apart = [line for exchange in EXCHANGES for line in lines(CALLS[call](archive, exchange=exchange))]
    assert sorted(lines(CALLS[call](archive))) == sorted(apart) != []


def test_the_names_say_what_the_lists_say(archive):
    for row in archive.instruments().itertuples():
        terms = venue_of(row.exchange).terms(row.market, row.symbol)
        assert (terms.base, terms.quote, terms.kind, terms.is_inverse) == (
            row.base.upper(),
            row.quote.upper(),
            row.kind,
            row.is_inverse,
        )
        assert terms.contract_size is None or float(terms.contract_size) == row.contract_size
    for kind in ("spot", "perpetual", "future"):
        listed = keys(archive.instruments().query("kind == @kind"), NAMES)
        assert (
            keys(archive.load("trades", kind=kind), NAMES) == listed & keys(archive.streams, NAMES) != set()
        )


def test_turnover_from_trades_bars_and_candles_agrees(archive):
    trades = archive.load("trades", normalize=True, each_fill_once=True)
    by_trades = trades.groupby(NAMES)[["base_size", "quote_size"]].sum(min_count=1).dropna()
    for size in ({"every": "1s"}, {"ticks": 7}):
        bars = archive.bars(**size).dropna(subset="base_volume")
        assert bars.groupby(NAMES)[["base_volume", "quote_volume"]].sum().to_numpy() == pytest.approx(
            by_trades.to_numpy()
        )
        assert list(bars.vwap) == pytest.approx(list(bars.quote_volume / bars.base_volume))
    # Bitget sends the bars from before the recording too.
    first_minute = trades.groupby(NAMES).ts_event.min().dt.floor("1min").rename("first_minute")
    candles = archive.candles(interval="1m").join(first_minute, NAMES).query("ts_open >= first_minute")
    by_candles = candles.groupby(NAMES)[["volume", "quote_volume"]].sum(min_count=1)
    both = by_trades.join(by_candles, how="inner")
    assert both.index.get_level_values("exchange").nunique() == len(EXCHANGES) - 1  # BitoPro streams none
    assert list(both.base_size) == pytest.approx(list(both.volume), rel=1e-3)
    both = both.dropna(subset="quote_volume")
    assert list(both.quote_size) == pytest.approx(list(both.quote_volume), rel=1e-3)


def test_open_interest_in_the_quote_is_that_in_coins_at_about_the_price(archive):
    interest = archive.open_interest().dropna().groupby(NAMES).last()
    price = archive.load("trades").groupby(NAMES).price.last()[interest.index]
    assert set(interest.index.get_level_values("exchange")) >= {"okx", "bybit", "bitget"}
    assert list(interest.quote_open_interest / interest.base_open_interest) == pytest.approx(
        list(price), rel=0.05
    )


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("words", "call"),
    [
        (["bars", "--every", "1s"], lambda archive: archive.bars(every="1s", kind="perpetual")),
        (["quotes"], lambda archive: archive.quotes(kind="perpetual")),
        (["funding"], lambda archive: archive.funding(kind="perpetual")),
        (["open_interest"], lambda archive: archive.open_interest(kind="perpetual")),
    ],
)
def test_an_export_of_a_worked_out_table_is_the_python_answer(archive, tmp_path, ending, words, call):
    out = tmp_path / f"rows.{ending}"
    recorder("export", "--data", archive.data, "--kind", "perpetual", "-o", out, "--table", *words)
    with warnings.catch_warnings(action="ignore"):
        expected = call(archive)
    found = pd.read_csv(out) if ending == "csv" else pd.read_parquet(out)
    assert list(found) == list(expected) and len(found) == len(expected) > 0
    for column in expected.select_dtypes("float"):
        assert sorted(found[column].dropna()) == pytest.approx(sorted(expected[column].dropna()))
