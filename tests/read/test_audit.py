"""`audit` says what the venue's own accounts prove, and raises no alarm on a sound recording."""

import gzip
import json

import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND, SECOND, parse_time
from tests.harness import binance_books
from tests.harness.binance_books import WanderingMarket, best_quote, snapshot, update
from tests.harness.commands import recorder
from tests.harness.frames import bitget_trades
from tests.harness.importing import import_captures
from tests.harness.journals import Script, roll

OPEN = parse_time("2026-03-02 12:00")


def candle(minute, numbers, **changes):
    opens = OPEN // MILLISECOND + 60_000 * minute
    bar = {"t": opens, "T": opens + 59_999, "s": "BTCUSDT", "i": "1m", "f": numbers[0], "L": numbers[-1]}
    bar |= {"o": "100", "c": "100", "h": "100", "l": "100", "v": str(len(numbers)), "n": len(numbers)}
    bar |= {"x": True, "q": "1", "V": "0", "Q": "0"} | changes
    return binance_books.frame("kline_1m", {"E": opens + 60_000, "s": "BTCUSDT", "k": bar})


def record_three_minutes(data, *, lost=(), with_candles=True, **wrong_candle):
    """Trade n is made n seconds after the first minute opens."""
    with Script(data, "binance", start=OPEN - 5 * SECOND) as script:
        for number in range(-3, 190):
            script.now = OPEN + number * SECOND + 100 * MILLISECOND
            if number not in lost:
                script.send(binance_books.trade(1000 + number, 100, script.now // MILLISECOND))
            if with_candles and number in (60, 120, 180):
                changes = wrong_candle if number == 120 else {}
                script.send(candle(number // 60 - 1, range(940 + number, 1000 + number), **changes))
    roll(data)


def trade_verdicts(data, **filters):
    return Archive(data).audit(channel="trade", **filters)


def test_ids_and_candles_prove_a_sound_recording(tmp_path):
    record_three_minutes(tmp_path)
    verdicts = trade_verdicts(tmp_path)
    assert set(verdicts.status) == {"complete"}
    assert {"ids", "candles"} <= set(",".join(verdicts.accounts).split(","))
    assert "0 incomplete" in recorder("audit", "--data", tmp_path).stdout


def test_trades_taken_out_are_named_with_their_time(tmp_path):
    record_three_minutes(tmp_path, lost=range(70, 80))
    said = json.loads(recorder("audit", "--json", "--data", tmp_path, code=1).stdout)
    (hole,) = (stretch for stretch in said["stretches"] if stretch["status"] == "incomplete")
    assert said["incomplete"] == 1 and hole["missing"] == 10 and "1070 to 1079" in hole["detail"]
    assert (hole["ts_start"] - OPEN) // SECOND == 69 and (hole["ts_end"] - OPEN) // SECOND == 80
    assert set(trade_verdicts(tmp_path, start="2026-03-02 12:02").status) == {"complete"}


def test_a_hole_before_the_last_trade_is_proven_filled_though_that_trade_came_late(tmp_path):
    with Script(tmp_path, "binance", start=OPEN + SECOND) as script:
        made = {number: OPEN // MILLISECOND + number for number in (1, 2, 3)}
        script.send(*(binance_books.trade(number, 100, made[number]) for number in (1, 3)))
        script.wait(10)
        row = {"id": 2, "price": "100", "qty": "1", "time": made[2], "isBuyerMaker": True}
        script.reply(Stream("spot", "BTCUSDT", "trade"), [row])
    assert len(Archive(tmp_path).load("trades")) == 3
    assert set(trade_verdicts(tmp_path).status) == {"complete"}


@pytest.mark.parametrize("wrong", [{"n": 61}, {"v": "61"}, {"h": "101"}, {"l": "99"}])
def test_a_candle_that_the_trades_do_not_sum_to_is_an_alarm(tmp_path, wrong):
    record_three_minutes(tmp_path, **wrong)
    (found,) = trade_verdicts(tmp_path).query("status == 'incomplete'").itertuples()
    assert (found.ts_start.minute, found.ts_end.minute, found.accounts) == (1, 2, "candles")


def test_the_ids_within_aggregates_show_fills_missing_at_the_end(tmp_path):
    with Script(tmp_path, "binance") as script:
        for number in range(1, 31):
            script.wait(1)
            ms = script.now // MILLISECOND
            row = {"E": ms, "T": ms, "s": "BTCUSDT", "a": number, "p": "100", "q": "1", "m": True}
            script.send(binance_books.frame("aggTrade", row | {"f": number, "l": number}))
            if number <= 10:
                script.send(binance_books.trade(number, 100, ms))
    (found,) = trade_verdicts(tmp_path).query("status == 'incomplete'").itertuples()
    assert found.accounts == "aggregates" and found.missing > 10


def test_what_nothing_proves_says_what_to_record(tmp_path):
    with Script(tmp_path) as script:
        script.send(bitget_trades(1), bitget_trades(5))
    (found,) = Archive(tmp_path).audit().itertuples()
    assert found.status == "unproven" and "candles" in found.detail
    recorder("audit", "--data", tmp_path)


@pytest.mark.parametrize(("quoted_size", "status"), [(2, "complete"), (3, "incomplete")])
def test_best_quotes_are_held_against_the_rebuilt_book(tmp_path, quoted_size, status):
    with Script(tmp_path, "binance") as script:
        script.connect("usdt-futures")
        script.send(snapshot(10, {100: 1}, {101: 1}), update(10))
        for sequence in range(11, 20):
            script.send(update(sequence, {100: 2}), best_quote(sequence, (100, quoted_size), (101, 1)))
    verdicts = Archive(tmp_path).audit(channel="depth@0ms")
    assert any("quotes" in accounts for accounts in verdicts[verdicts.status == status].accounts)
    assert ("incomplete" in set(verdicts.status)) == (status == "incomplete")


def test_a_book_beyond_its_snapshots_reach_is_not_blamed_on_the_quotes(tmp_path):
    WanderingMarket(tmp_path, 1, steps=200, more_channels=True)
    verdicts = Archive(tmp_path).audit().query("status == 'incomplete'")
    assert not any("quotes" in accounts for accounts in verdicts.accounts)


def test_the_real_trades_are_complete_until_some_are_taken_out(collected, samples, tmp_path):
    verdicts = Archive(collected).audit(channel="trade", end="2024-01-01")
    assert "ids" in set(verdicts[verdicts.status == "complete"].accounts)
    path = max((samples / "collector").rglob("*.gz"), key=lambda path: path.stat().st_size)
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    lost = set([at for at, line in enumerate(lines) if b'@trade"' in line][100:150])
    (tmp_path / "thin").write_bytes(b"".join(line for at, line in enumerate(lines) if at not in lost))
    import_captures(LocalFolder(tmp_path / "data"), [tmp_path / "thin"])
    assert list(trade_verdicts(tmp_path / "data").query("status == 'incomplete'").missing) == [50]
