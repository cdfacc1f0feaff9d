"""`check` on configs at the edges."""

from tests.harness.commands import recorder
from tests.harness.daemons import write_config


def okx_feed(symbols, **options):
    return {"exchange": "okx", "symbols": [f"S{number}-USDT" for number in range(symbols)], **options}


def test_more_streams_than_a_process_records_are_refused_and_shards_make_room(tmp_path):
    config = write_config(tmp_path, [okx_feed(20_000, url="ws://127.0.0.1:9")])
    for command in ("check", "run"):
        said = recorder(command, "-c", config, code=2).stderr
        assert "60,000 streams" in said and "50,000" in said and "--shard" in said
    assert "The config is valid" in recorder("check", "-c", config, "--shard", "1/2").stdout


def test_a_name_that_the_locale_cannot_show_is_escaped(tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    config = write_config(tmp_path, [okx_feed(1, name="Zo\u00eb")])
    assert "Zo\\xeb" in recorder("check", "-c", config, env=ascii_only).stdout


def test_a_polled_channel_needs_a_rest_address_and_no_socket(tmp_path):
    table = {"exchange": "binance", "symbols": ["BTC/USDT:USDT"], "channels": ["openInterest"]}
    assert "binance: 0 connections" in recorder("check", "-c", write_config(tmp_path, [table])).stdout
    config = write_config(tmp_path, [table | {"url": "ws://127.0.0.1:9"}])
    assert "set rest_url too" in recorder("check", "-c", config, code=2).stderr
