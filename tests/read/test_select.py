"""Filters mean the same everywhere, and a word that matches nothing is named."""

import json
import subprocess
import sys
import warnings

import duckdb
import pandas as pd
import polars as pl
import pytest

from recorder import Archive, UsageError
from tests.harness import frames
from tests.harness.commands import json_lines, recorder
from tests.harness.journals import NOON, Script, roll

SPOT, PERPETUAL, SWAP = (
    ("bitget", "spot", "BTCUSDT"),
    ("bitget", "usdt-futures", "BTCUSDT"),
    ("bingx", "swap", "BTC-USDT"),
)
ETH, ETH_PERPETUAL = ("bitget", "spot", "ETHUSDT"), ("bitget", "usdt-futures", "ETHUSDT")
TWD = ("bitopro", "spot", "BTC_TWD")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """BingX is left unrolled."""
    data = tmp_path_factory.mktemp("markets")
    with Script(data) as script:
        for _, market, symbol in (SPOT, PERPETUAL, ETH, ETH_PERPETUAL):
            names = {"symbol": symbol, "market": market.upper()}
            script.send(frames.bitget_trades(1, **names), frames.bitget_book(1, 0, {5: 1}, {6: 1}, **names))
        script.send(frames.bitget_book(1, 0, {5: 1}, channel="books5"), frames.bitget_candle(frames.MS, 1, 1))
    with Script(data, "bitopro") as script:
        script.send(frames.bitopro_window([(0, 5, 1)]))
    roll(data)
    with Script(data, "bingx") as script:
        script.send(frames.bingx("trade", [{"q": "1", "p": "5", "T": frames.MS, "m": True}]))
        script.send(frames.bingx_book(1, {5: 1}, {6: 1}, "all"))
    return data


def names(rows):
    return sorted((row["exchange"], row["market"], row["symbol"]) for row in rows)


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"symbol": ["BTC/USDT"]}, [SPOT, PERPETUAL, SWAP]),
        ({"symbol": ["BTC/USDT:USDT"]}, [PERPETUAL, SWAP]),
        ({"symbol": ["btcusdt.p"]}, [PERPETUAL, SWAP]),
        ({"symbol": ["BTC-USDT-SWAP", "ETH/USDT"]}, [PERPETUAL, SWAP, ETH, ETH_PERPETUAL]),
        ({"symbol": ["BTC*"]}, [SPOT, PERPETUAL, SWAP, TWD]),
        ({"symbol": ["*/USDT:USDT"]}, [PERPETUAL, ETH_PERPETUAL, SWAP]),
        ({"symbol": ["BTC*"], "channel": ["trades"]}, [SPOT, PERPETUAL, SWAP, TWD]),
    ],
)
def test_a_filter_selects_the_same_in_every_call(data, filters, expected):
    archive, expected = Archive(data), sorted(expected)
    assert names(archive.load("trades", arrow=True, **filters).to_pylist()) == expected
    assert names(archive.scan("trades", **filters).to_table().to_pylist()) == expected
    assert sorted(event.stream[:3] for event in archive.replay(table="trades", **filters)) == expected
    options = [word for key, words in filters.items() for word in (f"--{key}", ",".join(words))]
    assert names(json_lines(recorder("replay", "--data", data, "--table", "trades", *options))) == expected


def test_the_configs_words_select_channels(data):
    archive = Archive(data)
    assert set(archive.coverage(channel="books").channel) == {"books", "incrDepth"}
    assert set(archive.coverage(channel=["books5", "candles:1m"]).channel) == {"books5", "candle1m"}
    assert set(archive.coverage(channel="candles").channel) == {"candle1m"}


@pytest.mark.parametrize("symbol", ["BTCUSTD", ["ETHUSDT", "BTCUSTD"]])
def test_a_mistyped_symbol_is_named_by_every_call(data, symbol):
    archive = Archive(data)
    tables = [("load", "gaps"), ("scan", "trades"), ("replay",), ("replay_batches",)]
    if isinstance(symbol, list):
        tables += [("load", "trades"), ("quotes",), ("trades_with_quotes",), ("coverage",)]
    for method, *arguments in tables:
        with pytest.warns(UserWarning, match=r"'BTCUSTD' \(did you mean 'BTC-?USDT'") as caught:
            getattr(archive, method)(*arguments, symbol=symbol)
        assert [each.filename for each in caught] == [__file__]


def test_the_commands_name_a_mistyped_symbol(data, tmp_path):
    for command in (
        ["replay"],
        ["replay", "--raw"],
        ["ls"],
        ["export", "--table", "trades"],
        ["report", "-o", tmp_path],
    ):
        done = recorder(*command, "--data", data, "--symbol", "ETHUSDT,BTCUSTD")
        assert "nothing matches the symbol 'BTCUSTD'" in done.stderr and "'ETHUSDT'" not in done.stderr


def test_no_gaps_is_no_warning_but_an_empty_replay_is(data):
    with warnings.catch_warnings(action="error"):
        assert Archive(data).load("gaps", symbol="ETHUSDT").empty
        assert not list(Archive(data).replay(table="gaps", symbol="ETHUSDT"))
    with pytest.warns(UserWarning, match="nothing matches; .* from 2026-03-02"):
        assert not list(Archive(data).replay(end=NOON - 1))


def test_polars_and_duckdb_query_a_scan_across_exchanges(data):
    filters = {"symbol": "BTC/USDT:USDT", "start": NOON + 1}
    expected, scanned = Archive(data).load("trades", **filters), Archive(data).scan("trades", **filters)
    assert scanned.schema.names == list(expected)
    lazy = pl.scan_pyarrow_dataset(scanned).filter(pl.col("price") > 1).sort("ts_recv")
    assert lazy.collect()["exchange"].to_list() == list(expected.exchange) == ["bingx", "bitget"]
    assert duckdb.sql("select market from scanned where price > 100").fetchall() == [("usdt-futures",)]


def test_a_scan_equals_load_on_real_captures(real):
    books = Archive(real).load("books")
    span = {"start": books.ts_recv[len(books) // 3], "end": books.ts_recv.iloc[-9]}
    for place in (real, real.as_uri()):  # the second is read as a store
        scanned = Archive(place).scan("books", **span).to_table().sort_by("ts_recv")
        assert scanned.equals(Archive(real).load("books", arrow=True, **span))


def test_batches_take_columns(data):
    (batch,) = Archive(data).replay_batches(symbol="BTC/USDT", columns=["side", "trade_id"])
    assert {name: rows.column_names for name, rows in batch.items()} == {
        "trades": ["side", "trade_id"],
        "books": ["side"],
    }
    assert batch["trades"]["side"].to_pylist() == list(Archive(data).load("trades", symbol="BTC/USDT").side)
    with pytest.raises(UsageError, match="did you mean 'price'"):
        Archive(data).replay_batches(columns=["prize"])


def test_ls_agrees_with_the_files(history):
    listing = json.loads(recorder("ls", "--data", history.data, "--json").stdout)
    streams, coverage = pd.DataFrame(listing["streams"]), Archive(history.data).coverage()
    for table, own in streams.groupby("table"):
        folder = history.data / "parquet/bitget" / table
        assert own.rows.sum() == len(pd.read_parquet(folder))
        assert own.bytes.sum() == pytest.approx(sum(p.stat().st_size for p in folder.glob("*/*")), abs=2)
    assert list(streams.coverage) == list(coverage.coverage)
    assert listing["journal_bytes"] == sum(p.stat().st_size for p in history.data.glob("journal/*/*/*"))
    assert "8 streams" in recorder("ls", "--data", history.data).stdout


WITHOUT_LINUX = """
import os, sys
for name in "fcntl resource pwd grp termios".split():
    sys.modules[name] = None
for name in "fork geteuid getuid pread pwrite fdatasync statvfs sched_getaffinity O_DIRECTORY".split():
    delattr(os, name)
data, out = sys.argv[1:]

def refuse_writes(event, arguments):
    writes = arguments[2] & (os.O_WRONLY | os.O_RDWR) if event == "open" else event in CHANGES
    if writes and str(arguments[0]).startswith(data):
        os._exit(30)

CHANGES = "os.mkdir", "os.rename", "os.remove", "os.utime", "os.truncate"
sys.addaudithook(refuse_writes)
import recorder
from recorder.operate.cli import cli

archive = recorder.Archive(data)
print(len(archive.load("trades")), len(list(archive.replay())), len(archive.trades_with_quotes()))
print(archive.scan("trades").count_rows(), archive.book_at("bitget", "BTCUSDT", {at}).bids)
for words in (["ls"], ["replay", "--raw"], ["export", "-o", out], ["report", "-o", out]):
    cli([*words, "--data", data], standalone_mode=False)
"""


def test_reading_needs_nothing_of_linux_and_writes_nothing(tmp_path):
    data = tmp_path / "data"
    with Script(data) as script:
        script.send(frames.bitget_trades(1))
    roll(data)
    script = Script(data, start=NOON + 10**9)
    at = script.send(frames.bitget_trades(2), frames.bitget_book(1, 0, {5: 1}))
    script.crash()
    command = [sys.executable, "-c", WITHOUT_LINUX.format(at=at), data, tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("2 4 2\n2 [(5.0, 1.0)]\n")
