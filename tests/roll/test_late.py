"""Frames that come late, and settings that change, beside retention and a running daemon."""

import json
from decimal import Decimal

import pandas as pd
import pytest

from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, HOUR
from recorder.roll.retention import apply_retention
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder, recorder_async
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.frames import bitget_trades
from tests.harness.journals import NOON, Script, every_table, roll, table


def record(data, start, *ids, **options):
    with Script(data, start=start) as script:
        script.send(bitget_trades(*ids, **options))


def trade_ids(data):
    return sorted(map(int, table(data, "bitget", "trades").trade_id))


def test_a_late_segment_is_carried_as_far_as_it_changes_anything(tmp_path):
    for day, ids in enumerate([(1,), (3,), (2, 3, 4)]):
        record(tmp_path, NOON + day * DAY, *ids, action="snapshot")
    roll(tmp_path)
    record(tmp_path, NOON - HOUR, 2)
    recorder("roll", "--data", tmp_path)
    assert trade_ids(tmp_path) == [1, 2, 3, 4]
    stepwise = every_table(tmp_path)
    roll(tmp_path, rebuild=True)
    assert every_table(tmp_path) == stepwise


def test_a_change_that_leaves_a_days_end_as_it_was_goes_no_further(tmp_path):
    for day in range(3):
        record(tmp_path, NOON + day * DAY, day + 1)
    roll(tmp_path)
    last = set(tmp_path.glob("parquet/bitget/*/date=2026-03-04/*"))
    record(tmp_path, NOON - HOUR, 1)
    assert roll(tmp_path)[0].rows and last and all(path.exists() for path in last)


@pytest.mark.parametrize("parquet_too", [False, True])
def test_numbers_are_converted_whole_or_not_at_all(history, copy_of, parquet_too):
    data, midnight = copy_of(history.data), NOON - NOON % DAY
    ages = Retention(journal_age=1, parquet_age=int(parquet_too))
    apply_retention(LocalFolder(data), ages, None, midnight + HOUR)
    before = table(data, "bitget", "books")
    said = recorder("roll", "--rebuild", "--numbers", "decimal", "--data", data, code=0 if parquet_too else 2)
    after = table(data, "bitget", "books")
    assert [float(price) for price in after.price] == list(before.price) != []
    assert list(after.in_gap) == list(before.in_gap)
    assert isinstance(after.price[0], Decimal) == parquet_too
    assert parquet_too or "the journal of bitget 2026-03-01 has been deleted" in said.stderr
    recorder("verify", "--data", data)


def test_an_import_into_a_day_that_retention_has_deleted_lands_once(tmp_path):
    data, capture = tmp_path / "data", tmp_path / "capture"
    for day in range(2):
        record(data, NOON + day * DAY, 1 + 2 * day)
    roll(data)
    apply_retention(LocalFolder(data), Retention(journal_age=HOUR), None, NOON + DAY)
    capture.write_text(f"2026-03-02T09:00:00.0000000Z {json.dumps(bitget_trades(1, 2, 3))}\n")
    recorder("import", "--format", "tardis", capture, "--data", data)
    recorder("roll", "--data", data)
    assert trade_ids(data) == [1, 2, 3]
    recorder("verify", "--data", data)
    apply_retention(LocalFolder(data), Retention(journal_age=1), None)
    assert not list(data.glob("journal/bitget/2*")) and trade_ids(data) == [1, 2, 3]


async def test_the_daemon_follows_a_conversion_made_beside_it(tmp_path):
    data = tmp_path / "data"
    async with open_simulator() as sim:
        venue = sim["bitget"]
        async with daemon(write_config(tmp_path, [feed(venue)], roll_every="1s")) as running:
            await until(lambda: list(data.glob("parquet/bitget/trades/*/*")))
            await recorder_async("roll", "--rebuild", "--numbers", "decimal", "--data", data)
            so_far = len(venue.delivered)
            await until(lambda: len(venue.delivered) > so_far)
            assert await running.stop() == 0
    prices = pd.read_parquet(data / "parquet/bitget/trades").price
    assert len(prices) == len(venue.delivered) and set(map(type, prices)) == {Decimal}
    await recorder_async("verify", "--data", data)
