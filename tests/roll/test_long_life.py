"""What keeps a roll as cheap after months as on its first day."""

import time
from unittest import mock

import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, parse_time
from recorder.catalog.checkpoint import read_checkpoints
from recorder.catalog.days import read_day
from recorder.journal import events
from recorder.roll.stitch.resume import load_state
from tests.harness import frames
from tests.harness.journals import Script, roll

START = parse_time("2026-03-01 12:00")
DELISTED = Stream("spot", "OLDUSDT", "trade")


def trade(script, number, symbol="BTCUSDT"):
    return frames.bitget("trade", [frames.bitget_trade(number, script.now // 10**6)], symbol=symbol)


def last_state(data):
    folder = LocalFolder(data)
    return load_state(folder, read_checkpoints(folder, "bitget")[-1:])


def record_days(script, days):
    for day in range(days):
        script.wait(86_400)
        script.send(trade(script, 100 + day))


def test_a_delisted_stream_is_forgotten_with_a_last_gap_and_its_trades_still_land_once(tmp_path):
    with Script(tmp_path, start=START, every=DAY) as script:
        conn = script.connect()
        old_trade = trade(script, 1, "OLDUSDT")
        script.send(old_trade, trade(script, 1))
        script.note(events.Down(conn, [DELISTED], Reason.NOT_RUNNING, "delisted", script.now, dropped=True))
        script.forget(conn, DELISTED)
        record_days(script, 10)
    roll(tmp_path)
    assert {stream.symbol for stream in last_state(tmp_path).streams} == {"BTCUSDT"}
    (gap,) = Archive(tmp_path).replay(symbol="OLDUSDT", table="gaps")
    assert gap.ts_end == parse_time("2026-03-09") and "no longer recorded" in gap.detail

    with Script(tmp_path, start=START + 11 * DAY) as script:
        script.send(old_trade, trade(script, 2, "OLDUSDT"))
    roll(tmp_path)
    assert list(Archive(tmp_path).load("trades", symbol="OLDUSDT").trade_id) == ["1", "2"]


def test_a_recorder_that_was_stopped_for_weeks_records_all_of_that_as_a_gap(tmp_path):
    for number, start in enumerate((START, START + 20 * DAY), 1):
        with Script(tmp_path, start=start, every=DAY) as script:
            script.send(trade(script, number))
    roll(tmp_path)
    (gap,) = Archive(tmp_path).replay(table="gaps")
    assert gap.ts_end - gap.ts_start > 19 * DAY and "no longer" not in gap.detail


@pytest.fixture
def settled(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.roll.settled._COARSEST_TIME", 0)
    with Script(tmp_path, start=START, every=DAY) as script:
        record_days(script, 6)
    for _ in range(2):
        roll(tmp_path)
        time.sleep(0.02)  # past the file system's tick
    return tmp_path


def days_read(data):
    with mock.patch("recorder.roll.roller.read_day", wraps=read_day) as reading:
        roll(data)
    return [call.args[2] for call in reading.call_args_list]


def test_a_roll_with_nothing_to_do_reads_no_day(settled):
    assert days_read(settled) == []
    (settled / "run/settled-bitget.json").write_text("damaged")
    assert len(days_read(settled)) == 6


def test_a_settled_day_that_loses_a_file_is_still_rolled_again(settled):
    before = Archive(settled).load("trades")
    next(settled.glob("parquet/bitget/trades/date=2026-03-04/*")).unlink()
    assert days_read(settled)[0] == "2026-03-04"
    assert Archive(settled).load("trades").equals(before)
