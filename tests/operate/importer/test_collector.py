"""`import` on the files of hftbacktest's collector."""

import json

import pytest

from recorder import Archive
from recorder.base.times import DAY, SECOND
from tests.harness.commands import json_lines, recorder
from tests.harness.journals import NOON, roll, table

MIDNIGHT = NOON - NOON % DAY + DAY


def update(number, symbol="btcusdt"):
    data = {
        "e": "depthUpdate",
        "E": NOON // 10**6,
        "U": number,
        "u": number,
        "b": [["100", str(number)]],
        "a": [],
    }
    return {"stream": f"{symbol}@depth@100ms", "data": data}


def snapshot(number):
    return {"lastUpdateId": number, "bids": [["100", "1"]], "asks": [["101", "1"]]}


def saved(path, start, frames, unit=1):
    lines = [f"{(start + at * SECOND) // unit} {json.dumps(frame)}\n" for at, frame in enumerate(frames)]
    path.write_text("".join(lines))
    return path


def run(*paths, data, code=0):
    return recorder("import", "--format", "hftbacktest", *paths, "--data", data, code=code).stderr


@pytest.mark.parametrize(("unit", "order"), [(1, (0, 1)), (1000, (1, 0))])
def test_the_second_day_continues_the_book_of_the_first(tmp_path, unit, order):
    days = [
        saved(tmp_path / "first", MIDNIGHT - 3 * SECOND, [update(1), snapshot(1), update(2)], unit),
        saved(tmp_path / "second", MIDNIGHT + SECOND, [update(3), update(4)], unit),
    ]
    data = tmp_path / "data"
    for at in order:
        run(days[at], data=data)
    roll(data)
    assert table(data, "binance", "gaps").empty
    assert set(table(data, "binance", "books").market) == {"spot"}
    book = Archive(data).book_at("binance", "BTCUSDT", MIDNIGHT + 2 * SECOND)
    assert book.bids[0] == (100, 4)
    frames = [json.loads(line["payload"]) for line in json_lines(recorder("replay", "--raw", "--data", data))]
    assert [frame["limit"] for frame in frames if frame.get("generated")] == [1000]


def test_a_snapshot_that_could_be_of_two_books_is_refused(tmp_path):
    mixed = saved(tmp_path / "mixed", NOON, [update(1), update(1, "ethusdt"), snapshot(1)])
    assert "line 3: the snapshot names no symbol" in run(mixed, data=tmp_path / "data", code=1)


@pytest.mark.parametrize(
    ("market", "trades"),
    [("spot", 19_904), ("coin-futures", 3_595), ("usdt-futures", 34_247)],
)
def test_the_real_captures_land_in_their_market_with_known_books(collected, market, trades):
    archive = Archive(collected)
    assert len(archive.load("trades", market=market)) == trades
    assert not archive.load("books", market=market, columns=["in_gap"]).in_gap.any()
