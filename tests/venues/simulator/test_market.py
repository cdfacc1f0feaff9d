from datetime import UTC, datetime
from itertools import pairwise

import pytest

from recorder.venues.simulator.candles import DAY, MINUTE, Interval
from recorder.venues.simulator.market import DEPTH, Market, Scale

OPENED = 1_800_000_000_000


def market(symbol="BTCUSDT", seed="1"):
    return Market("spot", symbol, Scale.named(symbol, padded=True), seed, OPENED)


@pytest.mark.parametrize("symbol", ["BTCUSDT", "SOLUSDT", "龙虾USDT"])
def test_the_book_stays_full_and_uncrossed_and_trades_are_at_the_touch(symbol):
    subject, twins, prices = market(symbol), 0, set()
    for ms in range(OPENED, OPENED + 3000):
        touch = {"buy": subject.asks.prices[0], "sell": subject.bids.prices[0]}
        fills = subject.move(ms)
        assert subject.bids.prices[0] < subject.asks.prices[0]
        assert len(subject.bids.prices) == len(subject.asks.prices) == DEPTH
        assert all(fill.price == touch[fill.side] for fill in fills[:1])
        twins += sum(a == b for a, b in pairwise(fills))
        prices.update(fill.price for fill in fills)
    assert twins > 10
    assert len(prices) > 20
    assert max(prices) / min(prices) < 1.05


def test_the_seed_decides_the_trades():
    def trades(seed):
        subject = market(seed=seed)
        return [subject.move(OPENED) for _ in range(50)]

    assert trades("1") == trades("1") != trades("2")


def test_a_candle_is_the_sum_of_its_trades_whether_forming_or_finished():
    subject, interval, fills = market(), Interval.of("5m"), []
    for ms in range(OPENED, OPENED + 5 * MINUTE, 1000):
        fills += subject.move(ms)
        forming = subject.candles.forming(interval, ms)
    prices = [fill.price for fill in fills]
    assert (forming.open, forming.high, forming.low) == (prices[0], max(prices), min(prices))
    assert (forming.close, forming.volume) == (prices[-1], sum(fill.lots for fill in fills))
    finished, quiet = subject.candles.between(interval, OPENED, OPENED + 5 * MINUTE, 10)
    assert finished == forming
    assert (quiet.open, quiet.close, quiet.volume) == (prices[-1], prices[-1], 0)


def test_invented_history_joins_up_and_does_not_depend_on_the_range():
    candles, hour = market().candles, Interval.of("1h")
    bars = candles.between(hour, OPENED - DAY, OPENED - 1, 100)
    assert len(bars) == 24
    assert all(a.close == b.open for a, b in pairwise(bars))
    assert all(bar.low <= min(bar.open, bar.close) <= max(bar.open, bar.close) <= bar.high for bar in bars)
    assert candles.between(hour, bars[3].start, bars[5].start, 100) == bars[3:6]


@pytest.mark.parametrize(
    ("name", "offset", "start", "end"),
    [
        ("1d", 0, "2026-12-20 00", "2026-12-21 00"),
        ("1d", 8, "2026-12-19 16", "2026-12-20 16"),
        ("1w", 0, "2026-12-14 00", "2026-12-21 00"),
        ("1M", 8, "2026-11-30 16", "2026-12-31 16"),
    ],
)
def test_periods_follow_their_zone_and_the_calendar(name, offset, start, end):
    def ms(text):
        return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * 1000

    assert Interval.of(name, offset).span(ms("2026-12-20 09")) == (ms(start), ms(end))
