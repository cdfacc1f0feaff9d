"""The join of a fetched snapshot to the updates around it, on frames of our own writing."""

import json
from datetime import UTC, datetime
from itertools import accumulate, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from tests.harness.commands import recorder
from tests.harness.importing import import_captures
from tests.harness.journals import roll

NOON = datetime(2026, 3, 2, 12, 30, tzinfo=UTC).timestamp()


def update(market, before, last):
    data = {"e": "depthUpdate", "E": int(NOON * 1000), "s": "BTCUSDT", "U": before + 1, "u": last}
    data |= {} if market == "spot" else {"pu": before, "U": last, "T": data["E"]}
    pace = "100ms" if market == "spot" else "0ms"
    return {"stream": f"btcusdt@depth@{pace}", "data": data | {"b": [["1", str(last)]], "a": []}}


def snapshot(number):
    data = {"lastUpdateId": number, "bids": [["1", str(number)]], "asks": [["2", "1"]]}
    return {"stream": "btcusdt@depthSnapshot", "generated": True, "data": data}


def land(folder, market, timed, start=NOON):
    """Imports (seconds, frame) as a Tardis file."""
    stamps = (datetime.fromtimestamp(start + seconds, UTC) for seconds, _ in timed)
    lines = (
        f"{ts:%Y-%m-%dT%H:%M:%S.%f}0Z {json.dumps(f)}\n" for ts, (_, f) in zip(stamps, timed, strict=True)
    )
    (folder / "a.txt").write_text("".join(lines))
    import_captures(LocalFolder(folder / "data"), [folder / "a.txt"], "tardis", market=market)
    roll(folder / "data")
    return Archive(folder / "data")


def books(archive):
    return [
        (e.sequence, "gap" if e.in_gap else "snapshot" if e.is_snapshot else "")
        for e in archive.replay(table="books")
    ]


@settings(max_examples=25)
@given(
    market=st.sampled_from(["spot", "usdt-futures"]),
    steps=st.lists(st.integers(1, 4), min_size=3, max_size=12),
    draw=st.data(),
)
def test_wherever_a_snapshot_falls_and_comes_the_book_goes_on_from_it(tmp_path_factory, market, steps, draw):
    ids = list(accumulate(steps, initial=100))
    number, place = draw.draw(st.integers(ids[0], ids[-1])), draw.draw(st.integers(0, len(steps)))
    frames = [update(market, before, last) for before, last in pairwise(ids)]
    frames.insert(place, snapshot(number))
    archive = land(tmp_path_factory.mktemp("join"), market, [(at / 10, f) for at, f in enumerate(frames)])
    assert books(archive) == [(number, "snapshot"), *((last, "") for last in ids if last > number)]
    times = [event.ts_recv for event in archive.replay(table="books")]
    assert times == sorted(set(times)) and times[0] // 10**6 == round(NOON * 1000) + 100 * place
    assert archive.load("gaps").empty


@pytest.mark.parametrize("market", ["spot", "usdt-futures"])
def test_a_snapshot_older_than_the_first_update_is_passed_over_for_the_next(tmp_path, market):
    frames = [
        update(market, 10, 12),
        snapshot(9),
        update(market, 12, 15),
        snapshot(13),
        update(market, 15, 16),
    ]
    archive = land(tmp_path, market, list(enumerate(frames)))
    assert books(archive) == [(13, "snapshot"), (15, ""), (16, "")]


def test_updates_that_wait_too_long_land_in_a_gap_and_a_break_needs_a_new_snapshot(tmp_path):
    timed = [(0, update("spot", 10, 11)), (7, update("spot", 11, 12)), (8, snapshot(10)), (9, snapshot(11))]
    timed += [(10, update("spot", 13, 14)), (11, update("spot", 14, 15)), (12, snapshot(14))]
    archive = land(tmp_path, "spot", timed)
    assert books(archive) == [
        (11, "gap"),
        (11, "snapshot"),
        (12, ""),
        (14, "gap"),
        (14, "snapshot"),
        (15, ""),
    ]
    gaps = archive.load("gaps")
    assert list(gaps.reason) == ["sequence_gap"] * 2
    assert [round(each.total_seconds()) for each in gaps.ts_end - gaps.ts_start] == [9, 3]
    assert "no damage found" in recorder("verify", "--data", tmp_path / "data").stdout


def test_a_snapshot_far_ahead_of_its_stream_does_not_vouch_for_it_for_ever(tmp_path):
    timed = [(0, snapshot(10**6)), *((at * 20, update("spot", at, at + 1)) for at in range(1, 5))]
    assert list(land(tmp_path, "spot", timed).load("gaps").reason) == ["sequence_gap"]


def test_no_update_waits_across_midnight(tmp_path):
    timed = [(-1, update("spot", 10, 11)), (1, update("spot", 11, 12)), (2, snapshot(10)), (3, snapshot(11))]
    archive = land(tmp_path, "spot", timed, datetime(2026, 3, 3, tzinfo=UTC).timestamp())
    assert books(archive) == [(11, "gap"), (11, "snapshot"), (12, "")]


def test_fills_off_the_book_and_tardiss_own_extras_make_no_trades_and_no_gaps(tmp_path):
    def trade(number, kind, price):
        data = {
            "e": "trade",
            "E": int(NOON * 1000),
            "T": int(NOON * 1000),
            "t": number,
            "p": price,
            "q": price,
        }
        return {"stream": "btcusdt@trade", "data": data | {"X": kind, "m": False}}

    interest = {"symbol": "BTCUSDT", "openInterest": "7.5", "time": int(NOON * 1000)}
    frames = [
        trade(1, "MARKET", "5"),
        trade(2, "NA", "0"),
        trade(3, "INSURANCE_FUND", "9"),
        trade(4, "ADL", "9"),
    ]
    frames += [{"stream": "btcusdt@openInterest", "generated": True, "data": interest}]
    frames += [{"stream": "btcusdt@recentTrades", "generated": True, "data": [{"id": 1}]}]
    archive = land(tmp_path, "usdt-futures", list(enumerate(frames)))
    assert list(archive.load("trades").trade_id) == ["1"] and archive.load("gaps").empty
    assert list(archive.load("tickers").open_interest) == [7.5]
