"""Coverage and gaps are those of the window that is asked for."""

import pytest

from recorder import Archive
from recorder.base.times import DAY, parse_time
from tests.harness.commands import recorder
from tests.harness.frames import bitget_trades
from tests.harness.journals import Script, roll


def record_two_minutes(data, start, first_id):
    with Script(data, start=parse_time(start)) as script:
        script.send(bitget_trades(first_id))
        script.wait(120)
        script.send(bitget_trades(first_id + 1))
    roll(data)


def test_coverage_is_a_share_of_the_window(tmp_path):
    record_two_minutes(tmp_path, "2026-03-02 00:03", 1)
    archive = Archive(tmp_path)
    assert list(archive.coverage().coverage) == [1]
    (share,) = archive.coverage(start="2026-03-01", end="2026-04-01").coverage
    assert share == pytest.approx(120e9 / (31 * DAY), rel=0.001)
    assert "0.004%" in recorder("ls", "--data", tmp_path, "--from", "2026-03-01", "--to", "2026-04-01").stdout


def test_a_day_inside_a_gap_is_listed_with_nothing_covered(tmp_path):
    record_two_minutes(tmp_path, "2026-03-02 12:00", 1)
    record_two_minutes(tmp_path, "2026-03-05 12:00", 3)
    assert (
        " 0.000%" in recorder("ls", "--data", tmp_path, "--from", "2026-03-03", "--to", "2026-03-04").stdout
    )


@pytest.mark.parametrize("is_open", [False, True])
def test_every_gap_that_overlaps_the_window_is_found(tmp_path, is_open):
    record_two_minutes(tmp_path, "2026-03-02 12:00", 1)
    if not is_open:
        record_two_minutes(tmp_path, "2026-03-02 14:00", 3)
    gaps = Archive(tmp_path).load("gaps", start="2026-03-02 12:00", end="2026-03-02 13:00")
    assert list(gaps.reason) == ["not_running"]
    assert list(gaps.ts_start.dt.minute) == [2] and list(gaps.ts_end.isna()) == [is_open]
