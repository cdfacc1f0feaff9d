"""Archives that version 0.1's own faults have damaged. It wrote them; they are never regenerated.

late-segment: trade 2 arrived late for the first of three days, and the third day kept its copy.
import-after-retention: trades 1 and 2 were imported into a day that had trade 1 and no journal any more.
mixed-numbers: a daemon rolled the second day back to floats after a rebuild to decimals.
earlier-book-rules: release 96cd46e missed a crossing, a cut-off snapshot and a quote of 0 (see test_reach).
"""

import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.roll.retention import apply_retention
from tests.harness.commands import recorder
from tests.harness.journals import table


@pytest.fixture
def damaged(tmp_path):
    source = Path(__file__).parent / "damaged"
    return lambda name: shutil.copytree(source / name, tmp_path / name, copy_function=shutil.copyfile)


def trade_ids(data):
    return sorted(map(int, table(data, "bitget", "trades").trade_id))


def test_verify_names_the_command_that_removes_a_doubled_trade(damaged):
    data = damaged("late-segment")
    assert trade_ids(data) == [1, 2, 2, 3, 4]
    said = recorder("verify", "--data", data, code=1).stdout
    assert "date=2026-03-04" in said and "`recorder roll --rebuild" in said
    recorder("roll", "--rebuild", "--data", data)
    assert trade_ids(data) == [1, 2, 3, 4]
    recorder("verify", "--data", data)


def test_a_roll_takes_in_an_import_that_was_stuck_and_retention_goes_on(damaged):
    data = damaged("import-after-retention")
    assert trade_ids(data) == [1, 3, 5]
    assert "not rolled yet" in recorder("verify", "--data", data).stdout
    recorder("roll", "--data", data)
    assert trade_ids(data) == [1, 2, 3, 5]
    recorder("verify", "--data", data)
    apply_retention(LocalFolder(data), Retention(journal_age=1), None)
    assert not list(data.glob("journal/bitget/2*")) and trade_ids(data) == [1, 2, 3, 5]


def test_a_roll_converts_a_day_of_the_wrong_numbers(damaged):
    data = damaged("mixed-numbers")
    assert "`recorder roll` converts it" in recorder("verify", "--data", data, code=1).stdout
    recorder("roll", "--data", data)
    assert list(table(data, "bitget", "trades").price) == [Decimal("100.5")] * 3
    recorder("verify", "--data", data)
