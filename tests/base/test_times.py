import time
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from recorder import UsageError
from recorder.base.times import DAY, HOUR, parse_duration, parse_time

NOON = 1797768000 * 10**9


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("2026-12-20", NOON - 12 * HOUR),
        ("2026-12-20 12:00", NOON),
        (" 2026-12-20T12:00:00.5Z ", NOON + 500_000_000),
        ("2026-12-20T20:00+08:00", NOON),
        ("2026-12-20 07:00:00.000000001 -0500", NOON + 1),
        ("1797768000", NOON),
        (1797768000.25, NOON + 250_000_000),
        (1797768000000, NOON),
        (np.int64(NOON + 1), NOON + 1),
        (date(2026, 12, 20), NOON - 12 * HOUR),
        (datetime(2026, 12, 20, 20, tzinfo=timezone(timedelta(hours=8))), NOON),
        (pd.Timestamp(NOON + 7, tz="UTC"), NOON + 7),
        (np.datetime64(NOON + 7, "ns"), NOON + 7),
        ("20261220", NOON - 12 * HOUR),
        (20261220, NOON - 12 * HOUR),
        ("20261220T120000Z", NOON),
        ("20261220T2000+0800", NOON),
        ("20261220 12:00:00.5", NOON + 500_000_000),
        ("2026-12", NOON - 12 * HOUR - 19 * DAY),
        ("Dec 2026", NOON - 12 * HOUR - 19 * DAY),
        ("20 Dec 2026", NOON - 12 * HOUR),
        ("December 20th, 2026, 12:00", NOON),
        ("Sun, 20 Dec 2026 12:00:00 GMT", NOON),
        ("2026-12-20 2:30pm", NOON + 5 * HOUR // 2),
        ("2026-12-20 12 AM", NOON - 12 * HOUR),
        ("2026-12-20 20:00 Asia/Taipei", NOON),
        ("2026-12-20 7am america/new_york", NOON),
        (float(NOON), NOON),
        (2026122000, 2026122000 * 10**9),
    ],
)
def test_times_as_people_type_them(typed, expected):
    assert parse_time(typed) == expected


@pytest.mark.parametrize(
    ("typed", "back"), [("-1h", HOUR), ("now-1h", HOUR), ("NOW + 60m", -HOUR), ("now", 0), ("-1M", 30 * DAY)]
)
def test_a_relative_time_counts_back_from_now(typed, back):
    before, parsed, after = time.time_ns(), parse_time(typed), time.time_ns()
    assert before <= parsed + back <= after


@pytest.mark.parametrize(
    ("typed", "reason"),
    [
        ("03/04/2026", "day or month"),
        ("12:00", "no date"),
        ("2026-12-20 12:00 CST", "zone names"),
        ("202612", "no recent epoch time"),
        ("20261320", "month must be"),
        ("2026-12-20 13:30pm", "from 1 to 12"),
        ("2026-12-20 2:30 pm EST", "zone names"),
        ("2026-12-20 12:00 Asia/Taipeh", "did you mean 'Asia/Taipei'"),
        ("2026-11-01 01:30 America/New_York", "clocks changed"),
        ("2026-03-08 02:30 America/New_York", "clocks changed"),
        ("-5", "not a time"),
        ("2026-02-30", "day is out of range|must be in range"),
        ("soon", "not a time"),
    ],
)
def test_an_ambiguous_time_is_refused_with_the_reason(typed, reason):
    with pytest.raises(UsageError, match=reason):
        parse_time(typed)


def test_durations():
    assert [parse_duration(text) / 1e9 for text in ("1h30m", "5 min", "500ms", "2")] == [5400, 300, 0.5, 2]
    others = "500us", "1mo", "1y", np.timedelta64(90, "m"), np.timedelta64(7, "ns"), pd.Timedelta(1007), 1e-5
    assert list(map(parse_duration, others)) == [500_000, 30 * DAY, 365 * DAY, 3 * HOUR // 2, 7, 1007, 10_000]
    with pytest.raises(UsageError, match="not a duration"):
        parse_duration("5 parsecs")
