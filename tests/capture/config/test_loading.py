import pytest

from recorder import UsageError
from recorder.capture.config.file import load_config
from tests.harness.commands import recorder

CLEAN = """data_dir = "data"
[[feed]]
exchange = "bitget"
market = "usdt-futures"
symbols = ["BTCUSDT"]
channels = ["trades", "candles:1d"]
strict_sequence = true
"""
UNTIDY = """Data_Dir = " data "
[[Feed]]
  EXCHANGE = "BitGet "
Market = "USDT_Futures"
symbols = "btc/usdt"
channels = [" Trades", "Candles:1D"]
strict_sequence = True
"""


def load(tmp_path, content):
    (tmp_path / "c.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        UNTIDY,
    ],
    ids=["bom", "utf-16", "utf-16 without a bom", "crlf", "untidy"],
)
def test_a_config_as_people_save_it_reads_like_a_clean_one(tmp_path, saved):
    config = load(tmp_path, saved)
    assert config == load(tmp_path, CLEAN)
    assert (config.data_dir, config.feeds[0].channels) == (tmp_path / "data", ("trade", "candle1Dutc"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("symbols", "symbls", r"feed 1 \(bitget\).*did you mean 'symbols'"),
        ("data_dir", "datdir", "did you mean 'data_dir'"),
        ('"bitget"', '"bitgit"', r"feed 1 \(bitgit\).*did you mean 'bitget'"),
        ('"trades"', '"traeds"', r"feed 1 \(bitget\).*did you mean 'trades'"),
        ("candles:1d", "candles:7m", r"feed 1 \(bitget\).*candle interval '7m'; did you mean"),
        ('"bitget"\nmarket = "usdt-futures"', '"bitopro"', "bitopro streams no candles"),
        ('"bitget"', "bitget", "line 3.*text needs quotes"),
        ('data_dir = "data"', 'store = "s3:/bucket"', "not a store"),
        ('channels = ["trades", "candles:1d"]', "private = true", "needs BITGET_API_KEY"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_the_nearest_word(tmp_path, old, new, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


def test_init_writes_a_config_that_check_plans(tmp_path):
    recorder("init", cwd=tmp_path)
    assert "exists" in recorder("init", cwd=tmp_path, code=2).stderr
    plan = recorder("check", cwd=tmp_path).stdout
    assert "bitget: 1 connection of the 100 allowed" in plan and "bitopro: 3 connections" in plan


def test_check_refuses_more_than_the_venues_caps_hold(tmp_path):
    symbols = ", ".join(f'"S{number}-USDT"' for number in range(4001))
    (tmp_path / "c.toml").write_text(f'[[feed]]\nexchange = "bingx"\nsymbols = [{symbols}]\n')
    assert (
        "61 connections of 200, and the venue allows 60"
        in recorder("check", "-c", tmp_path / "c.toml", code=2).stderr
    )
    recorder("check", "-c", tmp_path / "c.toml", "--shard", "1/2")


@pytest.mark.parametrize(
    ("exchange", "written", "market", "symbol"),
    [
        *(
            ("bitget", name, "usdt-futures", "BTCUSDT")
            for name in ("BTC/USDT:USDT", "btcusdt.p", "BTC-USDT-SWAP")
        ),
        ("bitget", "BTC/USDC:USDC", "usdc-futures", "BTCPERP"),
        ("bingx", "BTC/USDT:USDT", "swap", "BTC-USDT"),
        ("bingx", "BTC/USD:BTC", "coin-m", "BTC-USD"),
    ],
)
def test_a_perpetuals_name_chooses_its_market(tmp_path, exchange, written, market, symbol):
    feeds = load(tmp_path, f'[[feed]]\nexchange = "{exchange}"\nsymbols = ["{written}"]').feeds
    assert [(feed.endpoint.market, feed.symbols) for feed in feeds] == [(market, (symbol,))]


def test_a_pair_and_its_perpetual_in_one_table_make_two_feeds(tmp_path):
    feeds = load(tmp_path, '[[feed]]\nexchange = "bitget"\nsymbols = "BTC/USDT, BTC/USDT:USDT"').feeds
    assert [(feed.name, feed.symbols) for feed in feeds] == [
        ("bitget-spot", ("BTCUSDT",)),
        ("bitget-usdt-futures", ("BTCUSDT",)),
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            'exchange = "bitget"\nmarket = "spot"\nsymbols = "BTC/USDT:USDT"',
            "of the market usdt-futures, not of spot",
        ),
        ('exchange = "bitopro"\nsymbols = "BTCUSDT.P"', "bitopro has none of that kind"),
        (
            'exchange = "bitget"\nmarket = "margin"\nprivate = true\nchannels = "orders-crossed"',
            "by symbol only",
        ),
    ],
)
def test_what_the_venue_does_not_have_is_refused(tmp_path, table, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, f"[[feed]]\n{table}")
