"""Rolling in shares, on real processes."""

import os
import queue
import shutil

import pytest

from recorder.base.errors import RecorderError
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MINUTE
from recorder.journal import events
from recorder.operate.daemon import roll_passes
from recorder.operate.daemon.messages import RollRequest
from recorder.roll import stretches, workers
from recorder.roll.maintenance import maintain
from recorder.roll.roller import Roller
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.history import History
from tests.harness.journals import NOON, Script, every_table, roll, table

SYMBOLS = ["AUSDT", "BUSDT", "DUSDT", "EUSDT"]


@pytest.fixture(autouse=True)
def small_shares(monkeypatch):
    monkeypatch.setattr(workers, "SHARE_BYTES", 1)
    monkeypatch.setattr(stretches, "STRETCH_BYTES", 1000)


def rolled_both_ways(data, monkeypatch, **options):
    whole = shutil.copytree(data, data.with_name("whole"))
    roll(data, jobs=2, **options)
    monkeypatch.undo()
    roll(whole, **options)
    assert every_table(data) == every_table(whole)


def test_shares_give_the_same_rows_and_then_compact_and_verify(tmp_path, monkeypatch):
    History(data := tmp_path / "data", steps=100, symbols=SYMBOLS)
    rolled_both_ways(data, monkeypatch)
    assert len(list(data.glob("parquet/bitget/books/*/*"))) > len(
        list(tmp_path.glob("whole/parquet/bitget/books/*/*"))
    )
    recorder("verify", "--data", data)
    maintain(LocalFolder(data), "bitget")
    assert every_table(data) == every_table(tmp_path / "whole")
    recorder("verify", "--data", data)


def two_symbols_in_one_frame(script):
    rows = [{"symbol": symbol, "ts": str(frames.MS), "indexPrice": "5"} for symbol in SYMBOLS]
    script.send(frames.bitget("index-price", rows, symbol="default"))


TROUBLES = {
    "a market-wide frame": two_symbols_in_one_frame,
    "noise": lambda script: script.send(b"noise", frames.bitget("trade", [{}], symbol="AUSDT")),
    "an overflow": lambda script: (
        script.note(events.Shedding()),
        script.wait(70),
        script.note(events.Resumed(1, 1)),
    ),
    "a clock step": lambda script: script.note(events.ClockStep(5 * 10**9)),
    "a refused frame": lambda script: script.note(events.Refused(1, 2**25)),
    "a missing segment": lambda script: (script.wait(60), script.flush()),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_what_concerns_every_symbol_lands_once(tmp_path, monkeypatch, trouble):
    with Script(data := tmp_path / "data", every=MINUTE) as script:
        for number in (1, 2, 3):
            script.send(*(frames.bitget_trades(number, symbol=symbol) for symbol in SYMBOLS))
            if number == 2:
                TROUBLES[trouble](script)
            script.wait(60)
            script.flush()
    if trouble == "a missing segment":
        sorted(data.glob("journal/*/*/*"))[2].unlink()
    monkeypatch.setattr(stretches, "STRETCH_BYTES", 1)
    rolled_both_ways(data, monkeypatch)
    assert len(table(data, "bitget", "trades")) == 12
    assert len(table(data, "bitget", "tickers" if "market" in trouble else "gaps"))


def test_a_share_looks_old_trades_up_in_the_archive(tmp_path, monkeypatch):
    old = [frames.bitget_trade(each, frames.MS - 10**6 + 1000 * each) for each in range(500, 0, -1)]
    with Script(data := tmp_path / "data", start=NOON, every=MINUTE) as script:
        for rows in (old, old[-5:]):
            script.send(*(frames.bitget("trade", rows, symbol=symbol) for symbol in SYMBOLS))
            script.wait(60)
    rolled_both_ways(data, monkeypatch)
    assert len(table(data, "bitget", "trades")) == 4 * 500


def test_a_worker_that_dies_is_a_clear_error_and_the_next_roll_succeeds(tmp_path):
    History(tmp_path, steps=50, symbols=SYMBOLS)
    with workers.local_workers(2) as pool:
        pool.executor.submit(os._exit, 1).exception()
        with pytest.raises(RecorderError, match="a worker process died"):
            Roller(LocalFolder(tmp_path), "bitget", "float").roll(workers=pool)
    assert roll(tmp_path)[0].rows


def test_the_daemons_pass_takes_workers_when_it_is_behind(tmp_path, monkeypatch):
    History(data := tmp_path / "data", steps=50, symbols=SYMBOLS)
    with Script(data, "bingx") as script:
        script.send(frames.bingx_book(1, {5: 1}, action="all"))
    roll(whole := shutil.copytree(data, tmp_path / "whole"))
    monkeypatch.setattr(roll_passes, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(roll_passes, "usable_cores", lambda: 2)
    monkeypatch.setattr("recorder.roll.roller.roll_stretch", None)  # this process rolls nothing
    monkeypatch.setattr(workers.threading, "active_count", lambda: 2)  # so they are spawned, as in the daemon
    inbox, reports = queue.SimpleQueue(), []
    inbox.put(RollRequest(str(data), None, True, None, Retention(), last=True))
    assert roll_passes.RollPasses(inbox, reports.append).run() == 0
    assert [each.journal for each in reports] == ["bingx", "bitget"] and every_table(data) == every_table(
        whole
    )
