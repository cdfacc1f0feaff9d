"""The same journal gives the same rows, however it is rolled and wherever that is cut off."""

import os
import shutil
import subprocess
import sys
from decimal import Decimal
from itertools import count

import pandas as pd
import polars as pl
import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import HOUR, MINUTE
from recorder.roll import compaction
from recorder.roll.maintenance import maintain
from recorder.venues.schema import GAPS
from tests.harness.commands import recorder
from tests.harness.frames import bitget_trades
from tests.harness.history import START, History
from tests.harness.journals import Script, every_table, roll, table


def test_rolling_as_it_comes_twice_in_parallel_or_anew_gives_the_same_rows(tmp_path, history):
    expected = every_table(history.data)
    History(tmp_path, on_step=lambda step: step % 40 or roll(tmp_path))
    roll(tmp_path)
    assert every_table(tmp_path) == expected
    assert not roll(tmp_path)[0].rows
    recorder("roll", "--rebuild", "--jobs", 2, "--data", tmp_path)
    assert every_table(tmp_path) == expected


class PowerCut(BaseException):
    pass


@pytest.mark.parametrize("job", ["roll", "rebuild", "compact"])
def test_a_crash_at_any_step_loses_and_doubles_nothing(tmp_path, monkeypatch, job):
    """Every fsync, rename, link and unlink is a place to die. A plain reader looks at each."""
    base = tmp_path / "base"
    script = Script(base, every=MINUTE)
    for number in (1, 2, 3):
        script.send(bitget_trades(number))
        script.wait(60)
        script.flush()
        if job != "roll" or number == 1:
            roll(base)
    script.stop()
    if job != "roll":
        roll(base)

    def run(data):
        maintain(LocalFolder(data), "bitget") if job == "compact" else roll(data, rebuild=job == "rebuild")

    def failing(real, steps, fatal):
        def call(*args, **options):
            if next(steps) >= fatal:
                raise PowerCut
            return real(*args, **options)

        return call

    for fatal in count():
        data, steps = shutil.copytree(base, tmp_path / str(fatal)), count()
        try:
            with monkeypatch.context() as patch:
                for name in ("fsync", "rename", "replace", "link", "unlink", "rmdir"):
                    patch.setattr(os, name, failing(getattr(os, name), steps, fatal))
                run(data)
            break
        except PowerCut:
            assert list(table(data, "bitget", "trades").trade_id) in [["1", "2", "3"]] + [["1"]] * (
                job == "roll"
            )
            assert list(Archive(data).load("trades").trade_id) == ["1", "2", "3"]
            roll(data)
            run(data)
            assert list(table(data, "bitget", "trades").trade_id) == ["1", "2", "3"]
            assert not list(data.glob("parquet/.staging/*/*"))
    assert fatal > 10


def test_compaction_leaves_few_sorted_files_and_the_same_rows(tmp_path):
    History(tmp_path, steps=200, every=5 * MINUTE, on_step=lambda step: step % 10 or roll(tmp_path))
    roll(tmp_path)
    before, files = every_table(tmp_path), lambda: list(tmp_path.glob("parquet/bitget/books/*/*"))
    assert len(files()) > 10
    maintain(LocalFolder(tmp_path), "bitget", now=START + 80 * MINUTE - 1)
    assert 2 < len(files()) < 14  # the hour that is still open is left alone
    recorder("compact", "--data", tmp_path)
    assert len(files()) == 1 and every_table(tmp_path) == before
    rows = pd.read_parquet(files()[0])
    assert rows.equals(rows.sort_values(["market", "symbol", "ts_recv"], kind="stable"))


def test_data_that_arrives_late_is_rolled_into_its_place(tmp_path):
    for start, numbers in ((START + HOUR // 2, (2, 3)), (START, (1, 2))):
        with Script(tmp_path, start=start) as script:
            script.send(*map(bitget_trades, numbers))
        assert Archive(tmp_path).load("trades").trade_id.is_unique
        roll(tmp_path)
    assert list(table(tmp_path, "bitget", "trades").trade_id) == ["1", "2", "3"]


def test_decimals_are_exact_and_never_mixed_with_floats(history, copy_of):
    data = copy_of(history.data)
    assert "--rebuild" in recorder("roll", "--numbers", "decimal", "--data", data, code=2).stderr
    recorder("roll", "--rebuild", "--numbers", "decimal", "--data", data)
    assert list(table(data, "bitget", "trades").price) == [
        Decimal(trade["price"]) for trade in history.trades
    ]
    book = Archive(data).book_at("bitget", "BTCUSDT", history.end)
    assert (book.bids, book.asks) == history.book_at("BTCUSDT", history.end)
    assert isinstance(book.bids[0][0], Decimal)
    lines = recorder("replay", "--data", data, "--table", "trades").stdout
    assert f'"price":{history.trades[0]["price"].removesuffix(".0")},' in lines.splitlines()[0]
    recorder("verify", "--data", data)
    recorder("export", "--data", data, "--format", "tardis", "--out", data / "out")


def test_a_rebuild_keeps_the_parquet_of_days_whose_journal_is_gone(history, copy_of):
    data = copy_of(history.data)
    shutil.rmtree(data / "journal" / "bitget" / "2026-03-01")
    assert "kept the Parquet of 1 days" in recorder("roll", "--rebuild", "--data", data).stderr
    assert every_table(data) == every_table(history.data)


def test_a_rebuild_from_a_journal_damaged_since_sets_the_old_parquet_aside(history, copy_of):
    data = copy_of(history.data)
    path = sorted(data.glob("journal/*/*02/*"))[1]
    path.write_bytes(path.read_bytes()[:-100])
    roll(data, rebuild=True)
    assert "corrupt_journal" in set(table(data, "bitget", "gaps").reason)
    kept = pd.read_parquet(data / "salvage" / "bitget" / "trades")
    assert {*kept.trade_id, *table(data, "bitget", "trades").trade_id} == {
        t["tradeId"] for t in history.trades
    }
    assert len(table(data, "bitget", "trades")) < len(history.trades)


def test_a_recording_without_gaps_has_a_gaps_table_that_plain_readers_open(tmp_path):
    with Script(tmp_path) as script:
        script.send(bitget_trades(1))
    roll(tmp_path)
    gaps = pd.read_parquet(folder := tmp_path / "parquet/bitget/gaps")
    assert gaps.empty and list(gaps)[:-1] == [column.name for column in GAPS.columns]
    assert str(gaps.ts_start.dtype) == "datetime64[ns, UTC]" and pl.read_parquet(folder).height == 0
    with Script(tmp_path, start=script.now + HOUR) as script:
        script.send(bitget_trades(2))
    roll(tmp_path, rebuild=True)
    assert list(pd.read_parquet(folder).reason) == list(pl.read_parquet(folder)["reason"]) == ["not_running"]
    recorder("verify", "--data", tmp_path)


def test_instrument_lists_roll_rebuild_and_verify(tmp_path):
    rows = [{"symbol": f"{coin}USDT", "baseCoin": coin, "quoteCoin": "USDT"} for coin in ("BTC", "ETH")]
    rows = [row | {"status": "online", "pricePrecision": "2", "quantityPrecision": "3"} for row in rows]
    with Script(tmp_path) as script:
        for _ in range(2):
            script.reply(("spot", "", "instruments"), {"code": "00000", "data": rows})
            script.wait(3600)
    roll(tmp_path)
    before = every_table(tmp_path)
    assert list(table(tmp_path, "bitget", "instruments").symbol) == ["BTCUSDT", "ETHUSDT"] * 2
    for command in (["roll", "--rebuild"], ["compact"], ["verify"]):
        recorder(*command, "--data", tmp_path)
        assert every_table(tmp_path) == before


READ_ELSEWHERE = """
import os, sys
import pandas, pyarrow.dataset
def refuse_writes(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event in ("os.mkdir", "os.rename", "os.remove")) and sys.argv[1] in str(arguments[0]):
        os._exit(9)
sys.addaudithook(refuse_writes)
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios", "trio"]))
del os.fork, os.pread, os.pwrite, os.sched_getaffinity
import recorder
archive = recorder.Archive(sys.argv[1])
print(len(archive.load("trades")), len(list(archive.replay())))
"""


def test_reading_writes_nothing_and_needs_nothing_that_only_linux_has(tmp_path):
    script = Script(tmp_path, every=MINUTE)
    for number in (1, 2, 3):  # rolled, sealed, and left open by a crash
        script.wait(60)
        script.send(bitget_trades(number))
        script.flush()
        if number == 2:
            roll(tmp_path)
    script.crash()
    shutil.rmtree(tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    done = subprocess.run([sys.executable, "-c", READ_ELSEWHERE, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()[:1]) == (0, ["3"]), done.stderr
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_compaction_leaves_a_large_file_alone_and_merges_nothing_across_it(tmp_path, monkeypatch):
    for minute, size in enumerate([1, 1, 2000, 1, 1]):
        with Script(tmp_path, start=START + minute * MINUTE) as script:
            script.send(bitget_trades(*range(10**4 * minute + 1, 10**4 * minute + 1 + size)))
        roll(tmp_path)
    large = max(tmp_path.glob("parquet/bitget/trades/*/*"), key=lambda path: path.stat().st_size)
    monkeypatch.setattr(compaction, "_LARGE_BYTES", large.stat().st_size)
    maintain(LocalFolder(tmp_path), "bitget")
    files = sorted(large.parent.iterdir())
    assert files[1] == large and [len(pd.read_parquet(each)) for each in files] == [2, 2000, 2]
