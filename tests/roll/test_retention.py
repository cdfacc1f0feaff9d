import pytest

from recorder import Archive
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY
from recorder.roll.retention import apply_retention
from tests.harness.frames import bitget_trades
from tests.harness.journals import NOON, Script, roll, table


def record_days(data, days):
    for day in days:
        with Script(data, start=NOON + int(day * DAY)) as script:
            script.send(bitget_trades(int(day) + 1))


def retain(data, is_safe=None, **limits):
    apply_retention(LocalFolder(data), Retention(**limits), is_safe, now=NOON + 4 * DAY)
    return [path.name[-1] for path in sorted(data.glob("journal/bitget/*"))]


@pytest.fixture
def data(tmp_path):
    record_days(tmp_path, range(3))
    roll(tmp_path)
    return tmp_path


def test_it_is_off_by_default(data):
    assert retain(data) == ["2", "3", "4"]


def test_by_age_and_by_size_the_oldest_days_go(data):
    assert retain(data, journal_age=3 * DAY) == ["3", "4"]
    newest = sum(path.stat().st_size for path in data.glob("journal/bitget/*4/*"))
    assert retain(data, journal_size=newest) == ["4"]
    assert len(Archive(data).load("trades")) == 3


def test_a_journal_stays_until_it_is_rolled_uploaded_and_its_parquet_is_intact(data):
    record_days(data, [3])
    assert retain(data, lambda path: False, journal_age=1) == ["2", "3", "4", "5"]
    next(data.glob("parquet/bitget/trades/*4/*")).write_bytes(b"damaged")
    assert retain(data, journal_age=1) == ["4", "5"]
    roll(data, rebuild=True)
    record_days(data, [3.1])
    assert retain(data, journal_age=1) == ["5"]


def test_expired_parquet_is_not_rolled_again_and_is_still_read_from_the_journal(data):
    retain(data, parquet_age=2 * DAY)
    roll(data)
    assert list(table(data, "bitget", "trades").trade_id) == ["3"]
    assert list(Archive(data).load("trades").trade_id) == ["1", "2", "3"]
