"""A long span is loaded through the day index, and the rows are those that each day's checkpoint gives."""

import os
import shutil

import pytest

from recorder import Archive
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, HOUR, MILLISECOND, day_of
from recorder.roll import commit
from recorder.roll.maintenance import maintain
from recorder.roll.retention import apply_retention
from tests.harness import binance_books as binance
from tests.harness import frames
from tests.harness.day_index import opened_days, same_with_and_without_index
from tests.harness.journals import NOON, Script, roll

DAYS = 9


def record_bitget(data):
    """Two files a day. ETH is listed on the fourth day, and the future on the even days."""
    with Script(data, every=DAY) as script:
        spot, futures = script.connect("spot"), script.connect("usdt-futures")
        for day in range(DAYS):
            for hour in (0, 2):
                script.now = NOON + day * DAY + hour * HOUR
                ms = script.now // MILLISECOND
                trades = [frames.bitget_trade(10 * day + hour, ms)]
                for symbol in ["BTCUSDT", "ETHUSDT"] if day >= 3 else ["BTCUSDT"]:
                    script.send(frames.bitget("trade", trades, symbol=symbol, ts=ms), conn=spot)
                if day % 2 == 0:
                    script.send(frames.bitget("trade", trades, market="USDT-FUTURES", ts=ms), conn=futures)
            script.send(frames.bitget_book(day + 1, day, {5: day + 1}, {6: 1}, ts=ms), conn=spot)
            if day in (1, 4):
                script.send(b"no stream can be told from this", conn=spot)


def record_binance(data):
    """Single fills only on the odd days."""
    with Script(data, "binance", every=DAY) as script:
        script.connect("spot")
        for day in range(DAYS):
            script.now = NOON + day * DAY
            ms = script.now // MILLISECOND
            if day % 2:
                script.send(binance.trade(day + 1, 100, ms))
            ids = dict.fromkeys("afl", day + 1)
            script.send(binance.frame("aggTrade", ids | {"p": "100", "q": "1", "T": ms, "E": ms, "m": True}))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    data = tmp_path_factory.mktemp("indexed")
    record_bitget(data)
    record_binance(data)
    roll(data)
    return data


@pytest.fixture
def data(original, tmp_path):
    return shutil.copytree(original, tmp_path / "data")


def days_opened_for_btc(data):
    _, days = opened_days(lambda: Archive(data).load("trades", "bitget", "BTC/USDT"))
    return sorted(days)


def spot_btc(data):
    return same_with_and_without_index(data, "trades", exchange="bitget", symbol="BTCUSDT", market="spot")


@pytest.mark.parametrize(
    ("table", "words", "count"),
    [
        ("trades", {}, 53),
        ("trades", {"symbol": "eth/usdt"}, 12),
        ("trades", {"symbol": "BTC/USDT:USDT"}, 10),
        ("trades", {"symbol": "BTC/USDT:USDT,ETH/USDT"}, 22),
        ("trades", {"symbol": "E*", "start": NOON + 4 * DAY + HOUR, "end": NOON + 7 * DAY + HOUR}, 6),
        ("trades", {"exchange": "binance", "channel": "trades"}, 9),
        ("trades", {"exchange": "binance", "channel": "trade"}, 4),
        ("trades", {"kind": "perpetual"}, 10),
        ("trades", {"symbol": "SOL/USDT"}, 0),
        ("gaps", {"symbol": "ETH/USDT", "end": NOON + 6 * DAY}, 1),
    ],
)
def test_the_index_changes_no_selection(original, table, words, count):
    assert len(same_with_and_without_index(original, table, **words)) == count


def test_only_the_last_days_checkpoint_is_read_also_after_compaction(data):
    last_day = [day_of(NOON + (DAYS - 1) * DAY)]
    before = spot_btc(data)
    assert days_opened_for_btc(data) == last_day
    assert maintain(LocalFolder(data), "bitget").files_fewer
    assert days_opened_for_btc(data) == last_day
    assert spot_btc(data).equals(before)


def test_a_file_that_is_lost_or_strays_in_changes_no_answer(data):
    before = spot_btc(data)
    lost, _, stray, *_ = sorted(data.glob("parquet/bitget/trades/*/*.parquet"))
    lost.unlink()
    (sorted(data.glob("parquet/bitget/trades/*"))[4] / os.fsdecode(b"caf\xe9")).touch()
    shutil.copy(stray, stray.with_name(stray.name.replace(".parquet", "copy.parquet")))
    assert spot_btc(data).equals(before)


def test_frames_that_reach_an_indexed_day_are_found_before_and_after_their_roll(data):
    with Script(data, start=NOON + 2 * DAY + HOUR) as script:
        ms = script.now // MILLISECOND
        script.send(frames.bitget("trade", [frames.bitget_trade(1, ms)], symbol="SOLUSDT", ts=ms))
    for _ in range(2):
        assert len(same_with_and_without_index(data, "trades", symbol="SOL/USDT")) == 1
        roll(data)


@pytest.mark.parametrize(
    ("ages", "count"),
    [
        (Retention(journal_age=HOUR), 18),
        (Retention(parquet_age=HOUR), 18),
        (Retention(journal_age=HOUR, parquet_age=HOUR), 12),
    ],
)
def test_retention_shows_through_an_index_that_is_older(data, ages, count):
    apply_retention(LocalFolder(data), ages, None, NOON + 3 * DAY)
    assert len(spot_btc(data)) == count


def test_a_crash_of_retention_shows_through_it_too(data, monkeypatch):
    def crash(*arguments, **options):
        raise KeyboardInterrupt

    apply_retention(LocalFolder(data), Retention(journal_age=HOUR), None, NOON + DAY)
    roll(data)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(commit, "_publish", crash)
        apply_retention(LocalFolder(data), Retention(parquet_age=HOUR), None, NOON + DAY)
    assert len(same_with_and_without_index(data, "trades")) < 53


def test_a_day_whose_journal_comes_later_ends_the_loss_at_the_midnight_before_it(tmp_path):
    data, aside = tmp_path / "data", tmp_path / "aside"
    record_bitget(data)
    missing = data / "journal/bitget" / day_of(NOON + 3 * DAY)
    missing.rename(aside)
    roll(data)
    with_hole = same_with_and_without_index(data, "losses")
    aside.rename(missing)
    assert len(same_with_and_without_index(data, "losses")) < len(with_hole)


def test_an_index_that_cannot_be_written_is_only_a_warning(data, caplog):
    shutil.rmtree(data / "index")
    (data / "index").touch()
    roll(data)
    assert "cannot write the index of bitget" in caplog.text
    assert len(spot_btc(data)) == 18
