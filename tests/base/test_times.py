import time
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from recorder import UsageError
from recorder.base.times import HOUR, parse_duration, parse_time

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
    ],
)
def test_times_as_people_type_them(typed, expected):
    assert parse_time(typed) == expected


def test_a_relative_time_counts_back_from_now():
    before, parsed, after = time.time_ns(), parse_time("-1h"), time.time_ns()
    assert before <= parsed + HOUR <= after


@pytest.mark.parametrize(
    ("typed", "reason"),
    [
        ("03/04/2026", "day or month"),
        ("12:00", "no date"),
        ("2026-12-20 12:00 CST", "zone names"),
        ("20261220", "no recent epoch time"),
        ("2026-02-30", "day is out of range|must be in range"),
        ("soon", "not a time"),
    ],
)
def test_an_ambiguous_time_is_refused_with_the_reason(typed, reason):
    with pytest.raises(UsageError, match=reason):
        parse_time(typed)


def test_durations():
    assert [parse_duration(text) / 1e9 for text in ("1h30m", "5 min", "500ms", "2")] == [5400, 300, 0.5, 2]
    with pytest.raises(UsageError, match="not a duration"):
        parse_duration("5 parsecs")
