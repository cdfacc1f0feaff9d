"""Each trade lands once, and twins land twice."""

from random import Random

import pytest

from recorder.base.streams import Stream
from recorder.base.times import MINUTE
from tests.harness import frames
from tests.harness.frames import MS, bitget_trades, bitopro_window
from tests.harness.journals import Script, roll, table


def test_a_subscribe_snapshot_adds_only_what_is_new_across_reconnects_and_restarts(tmp_path):
    with Script(tmp_path, every=MINUTE) as script:
        script.send(bitget_trades(1, 2, action="snapshot"), bitget_trades(3))
        script.disconnect()
        script.wait(120)
        script.send(bitget_trades(1, 2, 3, 4, action="snapshot"))
    roll(tmp_path)
    with Script(tmp_path, start=script.now + 600 * 10**9) as script:
        script.send(bitget_trades(3, 4, 5, action="snapshot"), bitget_trades(6))
    roll(tmp_path)
    trades = table(tmp_path, "bitget", "trades")
    assert list(trades.trade_id) == list("123456")
    assert list(trades.is_history) == [True, True, False, True, True, False]
    assert list(table(tmp_path, "bitget", "gaps").reason) == ["disconnect", "not_running"]


def test_a_backfill_of_trades_long_forgotten_doubles_none(tmp_path):
    def trade(number):
        return frames.bitget_trade(number, MS + 1000 * number)

    with Script(tmp_path) as script:
        for number in [*range(1, 50), *range(60, 900)]:
            script.send(frames.bitget("trade", [trade(number)]))
            script.wait(1)
        page = [trade(number) | {"side": "Buy"} for number in range(100, 0, -1)]
        script.reply(Stream("spot", "BTCUSDT", "trade"), {"code": "00000", "requestTime": MS, "data": page})
    roll(tmp_path)
    trades = table(tmp_path, "bitget", "trades")
    assert sorted(map(int, trades.trade_id)) == list(range(1, 900))
    assert list(trades[trades.is_history].trade_id) == [str(number) for number in range(50, 60)]


def test_bingx_trades_without_ids_keep_their_twins(tmp_path):
    twin = {"q": "1", "p": "5", "T": MS, "m": True}
    with Script(tmp_path, "bingx") as script:
        script.send(frames.bingx("trade", [twin, twin]), frames.bingx("trade", [twin]))
    roll(tmp_path)
    assert list(table(tmp_path, "bingx", "trades").side) == ["sell"] * 3


@pytest.mark.parametrize("seed", range(6))
def test_bitopro_windows_give_back_the_tape(tmp_path, seed):
    random, tape = Random(seed), [(0, 1, 1)]
    with Script(tmp_path, "bitopro", every=MINUTE) as script:
        for _ in range(200):
            for _ in range(random.randrange(4)):
                tape.append((tape[-1][0] + random.randrange(2), random.randrange(1, 3), 1))
            script.send(bitopro_window(tape[-30:]))
            script.wait(2)
            if random.random() < 0.05:
                script.disconnect()
    roll(tmp_path)
    trades = table(tmp_path, "bitopro", "trades")
    assert (
        list(
            zip(
                trades.ts_event.astype("int64") // 10**9 - MS // 1000,
                trades.price,
                trades["size"],
                strict=True,
            )
        )
        == tape
    )
    assert "sequence_gap" not in set(table(tmp_path, "bitopro", "gaps").reason)


def test_a_bitopro_window_that_does_not_reach_back_is_a_gap(tmp_path):
    tape = [(second, second + 1, 1) for second in range(20)]
    with Script(tmp_path, "bitopro") as script:
        before, after = script.send(bitopro_window(tape[:5])), script.send(bitopro_window(tape[10:15]))
    roll(tmp_path)
    (gap,) = table(tmp_path, "bitopro", "gaps").itertuples()
    assert (gap.reason, gap.ts_start.value, gap.ts_end.value) == ("sequence_gap", before, after)
    assert len(table(tmp_path, "bitopro", "trades")) == 10
