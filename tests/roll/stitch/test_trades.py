"""Each trade lands once, and twins land twice."""

from collections import Counter
from random import Random

import pytest

from recorder.base.streams import Stream
from recorder.base.times import MINUTE
from recorder.roll.stitch.trade_counts import TradeCounts, TradeKey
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


def sizes_landed(tmp_path, *connections):
    """Each connection is a list of windows, and each window a list of (second, size)."""
    with Script(tmp_path, "bitopro") as script:
        for windows in connections:
            script.send(*(bitopro_window([(second, 5, size) for second, size in each]) for each in windows))
            script.disconnect()
            roll(tmp_path)
    roll(tmp_path)
    return list(table(tmp_path, "bitopro", "trades")["size"])


@pytest.mark.parametrize(
    ("after", "new"),
    [
        ([(1, "0.0155"), (1, "0.0180"), (2, "0.0520")], [0.018, 0.052]),  # not 0.0182, rounded
        ([(1, "0.0155"), (1, "0.0182"), (2, "0.0520")], [0.0182, 0.052]),  # its twin has slid out
        ([(1, "0.0182"), (1, "0.0007"), (2, "0.0520")], [0.0182, 0.0007, 0.052]),  # everything has
        ([(1, "0.0182"), (1, "0.0155"), (2, "0.0520")], [0.052]),
    ],
)
def test_a_bitopro_trade_like_one_before_the_reconnect_lands(tmp_path, after, new):
    before = [(0, "0.0011"), (1, "0.0182"), (1, "0.0155")]
    assert sizes_landed(tmp_path, [before, before], [after]) == [0.0011, 0.0182, 0.0155, *new]


def test_bitopro_trades_sent_exact_at_first_and_rounded_later_land_once(tmp_path):
    exact = [(1, "0.01"), (1, "0.00097067"), (1, "0.01234567"), (2, "0.02226"), (3, "0.5")]
    rounded = [(second, f"{float(size):.4f}") for second, size in exact]
    landed = sizes_landed(tmp_path, [exact[:3], rounded[:3], rounded[1:4]], [exact[1:4], rounded[2:]])
    assert landed == [0.01, 0.00097067, 0.01234567, 0.0223, 0.5]


@pytest.mark.parametrize("lanes", [1, 2])
@pytest.mark.parametrize("longest_outage", [0, 40])
def test_windows_in_a_busy_second_double_nothing_and_lose_nothing_outside_an_outage(lanes, longest_outage):
    for seed in range(30):
        random, counted, tape, second = Random(seed), TradeCounts(), [], 0
        while len(tape) < 1000:
            second += random.random() < 0.03
            trade = TradeKey(second * 10**9, float(random.randrange(3)), random.randint(1, 600) / 1e4, True)
            tape += [trade] * random.choice([1, 1, 1, 2])
        ends, made, sent, landed = dict.fromkeys(range(lanes), 20), 20, set(), []
        while (made := made + random.randint(1, 3)) < 400:
            if random.random() < 0.03:
                ends[made] = ends.pop(random.choice(list(ends)))
                made += random.randint(0, longest_outage)
            for conn in ends:
                end = ends[conn] = max(ends[conn], made - random.randrange(8))
                sent.update(range(end - 20, end))
                landed += [tape[end - 20 + at] for at in counted.window(conn, made, tape[end - 20 : end]).new]
            counted.forget(ends.__contains__)
        expected = Counter(tape[at] for at in sent)
        assert Counter(landed) <= expected if longest_outage else Counter(landed) == expected, seed
