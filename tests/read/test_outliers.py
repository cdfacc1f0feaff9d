"""A venue time that is far off affects only its own row, and is counted."""

import numpy as np
import pandas as pd
import pytest

from recorder import Archive
from recorder.base.times import HOUR
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.journals import NOON, Script

YEAR = 365 * 86_400_000


def record(data, error):
    with Script(data) as script:
        script.send(frames.bitget_book(1, 0, {5: 1}, {6: 1}))
        for number in range(2, 9):
            trade = frames.bitget_trade(number, frames.MS + number + error * (number == 4), str(number))
            script.send(frames.bitget("trade", [trade], ts=frames.MS + number))
    return data


@pytest.mark.parametrize("error", [YEAR, -YEAR, 30_000])
def test_exports_are_as_without_it(tmp_path, error):
    for name, shift in (("good", 0), ("bad", error)):
        options = "--data", record(tmp_path / name, shift), "-o", tmp_path / f"{name}.npz"
        assert ("1 event has a venue time" in recorder("export", *options).stderr) == bool(shift)
    assert np.load(tmp_path / "good.npz")["data"].tobytes() == np.load(tmp_path / "bad.npz")["data"].tobytes()


@pytest.mark.parametrize("error", [YEAR, -YEAR])
def test_bars_and_the_report_are_as_without_it(tmp_path, error):
    good, bad = Archive(record(tmp_path / "good", 0)), Archive(record(tmp_path / "bad", error))
    for options in ({"every": "1s"}, {"ticks": 2}, {"every": "1s", "start": NOON, "end": NOON + HOUR}):
        with pytest.warns(UserWarning, match="1 event has a venue time"):
            pd.testing.assert_frame_equal(bad.bars(**options), good.bars(**options))
    assert "1 event has" in recorder("report", "--data", tmp_path / "bad", "-o", tmp_path).stderr
    assert "p99 0 ms" in (tmp_path / "report.html").read_text()
