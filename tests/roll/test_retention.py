import pytest

from recorder import Archive
from recorder.base.errors import UsageError
from recorder.base.retention import Retention, parse_age
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY
from recorder.roll.retention import apply_retention, describe_retention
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


@pytest.mark.parametrize(
    ("text", "days"),
    [("90d", 90), ("2w", 14), ("6mo", 186), ("6 Months", 186), ("1y", 366), ("1y 2d", 368), ("48H", 2)],
)
def test_ages(text, days):
    assert parse_age(text) == days * DAY


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ("6M", "6 minutes or 6 months"),
        ("1y6M", "6 minutes or 6 months"),
        (90, "90 seconds or 90 days"),
        ("90", "90 seconds or 90 days"),
        *((bad, "not an age") for bad in ("", "0d", "-1y", "1y 6", "soon", True, -5)),
    ],
)
def test_an_age_is_never_guessed(value, said):
    with pytest.raises(UsageError, match=said):
        parse_age(value)


def test_each_rule_says_what_it_would_delete(data):
    rules = Retention(journal_age=2 * DAY, parquet_size=10**9)
    age, size = describe_retention(LocalFolder(data), rules, now=NOON + 4 * DAY)
    assert age.startswith(
        "journal_age keeps 2d; it would now delete 2 days, 2026-03-02 to 2026-03-03, of bit"
    )
    assert size.startswith("parquet_size keeps") and size.endswith("nothing now")
    assert retain(data, journal_age=2 * DAY) == ["4"]
