"""Settlements that a gap hides, and those that the venue moves."""

import pytest

from recorder import Archive
from recorder.base.times import DAY, HOUR, MILLISECOND, MINUTE
from tests.harness import binance_books as binance
from tests.harness.commands import recorder
from tests.harness.journals import NOON, Script, roll

MIDNIGHT = NOON - NOON % DAY


def record(data, *marks):
    """Each mark is the time since midnight at which it comes, that of the next settlement, and the rate."""
    with Script(data, "binance", start=MIDNIGHT + marks[0][0], every=DAY) as script:
        script.connect("usdt-futures")
        for sent, due, rate in marks:
            script.now = MIDNIGHT + sent
            times = {"E": script.now // MILLISECOND, "T": (MIDNIGHT + due) // MILLISECOND}
            script.send(binance.frame("markPrice@1s", {"p": "100", "r": str(rate)} | times))
    roll(data)


def settled(data, **span):
    rows = Archive(data).funding(settled=True, **span)
    hours = (rows.ts_funding.astype("int64") - MIDNIGHT) // HOUR
    return dict(zip(hours, rows.funding_rate.fillna(-1), strict=True))


def test_a_gap_that_hides_whole_periods_warns_in_every_span_that_it_reaches(tmp_path):
    record(tmp_path, (15 * HOUR, 16 * HOUR, 0.01))
    record(tmp_path, (34 * HOUR, 40 * HOUR, 0.02), (41 * HOUR, 48 * HOUR, 0.03))
    with pytest.warns(UserWarning, match="BTCUSDT has a gap of over 1 h"):
        assert settled(tmp_path, start=MIDNIGHT + DAY, end=MIDNIGHT + 2 * DAY) == {40: 0.02}
    with pytest.warns(UserWarning, match="has a gap"):
        assert settled(tmp_path, end=MIDNIGHT + 20 * HOUR) == {16: -1}


def test_a_settlement_that_is_moved_has_no_row_at_its_old_time(tmp_path):
    record(
        tmp_path,
        (12 * HOUR + MINUTE, 13 * HOUR, 0.05),
        (12 * HOUR + 10 * MINUTE, 16 * HOUR, 0.01),
        (15 * HOUR, 16 * HOUR, 0.02),
        (16 * HOUR - MINUTE, 24 * HOUR, 0.03),  # the next period, named a little early
        (17 * HOUR, 24 * HOUR, 0.03),
    )
    assert settled(tmp_path) == {16: 0.02}


def test_an_empty_answer_says_what_the_tickers_lack(tmp_path):
    record(tmp_path, (15 * HOUR, 16 * HOUR, 0.01))
    archive = Archive(tmp_path)
    with pytest.warns(UserWarning, match="tickers have no funding rate whose settlement lies within"):
        assert archive.funding(settled=True).empty
    with pytest.warns(UserWarning, match="tickers have no open interest"):
        assert archive.open_interest().empty
    with pytest.warns(UserWarning, match="has tickers of binance"):
        assert archive.open_interest(end=MIDNIGHT).empty
    failed = recorder("export", "--data", tmp_path, "--table", "open_interest", code=1)
    assert "tickers have no open interest" in failed.stderr
