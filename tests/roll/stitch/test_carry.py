import shutil
from random import Random

import pytest

from recorder import Archive
from recorder.base.times import HOUR, MINUTE, parse_time
from recorder.journal import events
from tests.harness.bybit_frames import ticker
from tests.harness.commands import recorder
from tests.harness.journals import Script, roll

COLUMNS = {"lastPrice": "last", "markPrice": "mark_price", "fundingRate": "funding_rate"}


def landed(data, **filters):
    rows = Archive(data).load("tickers", columns=list(COLUMNS.values()), arrow=True, **filters).to_pylist()
    return [tuple(value and float(value) for value in row.values()) for row in rows]


def test_an_absent_value_is_unchanged_an_empty_one_is_null_and_a_snapshot_starts_afresh(tmp_path):
    with Script(tmp_path, "bybit") as script:
        script.connect("linear")
        script.send(
            ticker("snapshot", lastPrice=1, markPrice=2, fundingRate=3),
            ticker(symbol="ETHUSDT", lastPrice=9),
            ticker(markPrice=4),
            ticker(fundingRate=""),
            ticker(lastPrice=5),
            ticker("snapshot", lastPrice=6),
        )
    assert landed(tmp_path) == [
        (1, 2, 3),
        (9, None, None),
        (1, 4, 3),
        (1, 4, None),
        (5, 4, None),
        (6, None, None),
    ]


LOSSES = {
    "a new connection": lambda script: (script.disconnect(), script.connect("linear")),
    "an undecodable ticker": lambda script: script.send(ticker(markPrice="x")),
    "a frame of no known stream": lambda script: script.send(b'{"topic":"tick'),
    "an oversized frame": lambda script: script.note(events.Refused(1, 2**25)),
    "an overflow": lambda script: (script.note(events.Shedding()), script.note(events.Resumed(1, 100))),
}


@pytest.mark.parametrize("apart", [False, True], ids=["in one batch", "in batches of their own"])
@pytest.mark.parametrize("loss", LOSSES)
def test_nothing_is_carried_over_a_loss(tmp_path, loss, apart):
    with Script(tmp_path, "bybit") as script:
        script.connect("linear")
        script.send(ticker("snapshot", lastPrice=1, markPrice=2, fundingRate=3))
        script.wait(0.01 + 3600 * apart)
        LOSSES[loss](script)
        script.wait(0.01 + 3600 * apart)
        script.send(ticker(lastPrice=4), ticker(markPrice=5))
    assert landed(tmp_path) == [(1, 2, 3), (4, None, None), (4, 5, None)]


def test_each_connection_carries_its_own_values(tmp_path):
    with Script(tmp_path, "bybit") as script:
        fast, slow = script.connect("linear"), script.connect("linear")
        frames = [
            ticker("snapshot", lastPrice=1, markPrice=1, fundingRate=1),
            *(ticker(ms=n, **{key: n}) for n, key in enumerate([*COLUMNS, "lastPrice"], 2)),
        ]
        script.send(*frames[:2], conn=fast)
        script.send(*frames[:4], conn=slow)
        script.send(b"garbage", conn=slow)
        script.send(*frames[2:], conn=fast)
    assert landed(tmp_path) == [(1, 1, 1), (2, 1, 1), (2, 3, 1), (2, 3, 4), (5, 3, 4)]


@pytest.mark.parametrize("numbers", ["float", "decimal"])
def test_values_last_over_batches_checkpoints_and_days(tmp_path, numbers):
    random, expected, state, data = Random(1), [], {}, tmp_path / "data"
    with Script(data, "bybit", parse_time("2026-03-02 21:00"), every=MINUTE) as script:
        script.connect("linear")
        for step in range(40):
            keys = random.sample(list(COLUMNS)[:2], 1) if step else COLUMNS
            changes = {key: f"{random.random() / 10**6:.14f}" for key in keys}
            script.send(ticker("delta" if step else "snapshot", ms=step, **changes))
            expected.append(tuple(map(float, (state := state | changes).values())))
            script.now += random.choice([1, MINUTE, 3 * HOUR])
            if step % 8 == 7:
                script.flush()
                roll(data, numbers=numbers)
    roll(data)
    assert landed(data) == expected and len(list(data.glob("parquet/bybit/tickers/*"))) > 1
    recorder("verify", "--data", data)
    for name in ("parquet", "checkpoints"):
        shutil.rmtree(data / name)
    roll(data, jobs=2)
    assert landed(data) == expected
