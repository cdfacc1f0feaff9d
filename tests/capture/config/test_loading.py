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
