"""Loading, candles, bars and coverage."""

import pandas as pd
import pytest

from recorder import Archive, UsageError
from recorder.base.times import DAY, HOUR, MINUTE
from recorder.read.present import loading
from tests.harness import frames
from tests.harness.history import START
from tests.harness.journals import Script, table


@pytest.fixture(scope="module")
def archive(history):
    return Archive(history.data)


@pytest.fixture(scope="module")
def trades(history):
    return table(history.data, "bitget", "trades").query("symbol == 'BTCUSDT'").reset_index(drop=True)


def test_load_equals_plain_pandas(archive, history, trades):
    for name in ("trades", "books", "tickers", "candles", "gaps"):
        plain = table(history.data, "bitget", name).drop(columns="date")
        pd.testing.assert_frame_equal(
            archive.load(name, exchange="Bitget"), plain, check_dtype=name == "books"
        )
    start, end = trades.ts_recv[10], trades.ts_recv[200]
    part = archive.load("trades", "bitget", "btc/usdt", start, end, columns=["price", "trade_id"])
    pd.testing.assert_frame_equal(part, trades.loc[10:199, ["price", "trade_id"]].reset_index(drop=True))


@pytest.mark.parametrize("query", [{"symbol": "DOGE/USDT"}, {"exchange": "bge"}, {"start": "2030-01-01"}])
def test_no_match_is_an_empty_typed_frame_and_a_hint(archive, query):
    with pytest.warns(
        UserWarning, match="has trades of bitget spot BTCUSDT, bitget spot ETHUSDT, from 2026-03-01"
    ):
        rows = archive.load("trades", **query)
    assert rows.empty and (str(rows.price.dtype), str(rows.ts_recv.dtype)) == (
        "float64",
        "datetime64[ns, UTC]",
    )


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"table": "trads"}, "did you mean 'trades'"),
        ({"table": "trades", "exchange": "bitgot"}, "did you mean 'bitget'"),
        ({"table": "trades", "columns": ["prize"]}, "did you mean 'price'"),
        ({"table": "trades", "start": "2026-03-02", "end": "2026-03-01"}, "after the end"),
    ],
)
def test_a_mistake_is_named(archive, query, message):
    with pytest.raises(UsageError, match=message):
        archive.load(**query)


def test_final_candles_are_the_last_update_of_each_bar(archive, history):
    updates = table(history.data, "bitget", "candles")
    expected = updates.groupby(["symbol", "ts_open"]).close.last()
    assert len(expected) < len(updates)
    pd.testing.assert_series_equal(
        archive.candles(interval="1min").set_index(["symbol", "ts_open"]).close, expected
    )
    assert archive.candles(symbol="BTCUSDT", start=START + HOUR).ts_open.min().value >= START + HOUR


def test_time_bars_equal_a_resample_and_are_marked_over_gaps(archive, history, trades):
    bars = archive.bars(symbol="BTCUSDT", every="5m").set_index("ts_open")
    sampled = trades.set_index("ts_event").resample("5min")
    pd.testing.assert_frame_equal(
        bars[["open", "high", "low", "close"]],
        sampled.price.ohlc().dropna(),
        check_names=False,
        check_freq=False,
    )
    assert (
        bars.volume.sum() == trades["size"].sum()
        and bars.buy_volume.sum() == trades["size"][trades.side == "buy"].sum()
    )
    gaps = table(history.data, "bitget", "gaps").query("symbol == 'BTCUSDT' and channel == 'trade'")
    inner = bars.iloc[1:-1]
    overlapping = [
        ((gaps.ts_start < bar.ts_close) & (gaps.ts_end > bar.Index)).any() for bar in inner.itertuples()
    ]
    assert list(inner.has_gap) == overlapping and 0 < sum(overlapping) < len(inner)
    assert bars.has_gap.iloc[[0, -1]].all()  # the recording starts and stops inside them


def test_tick_and_volume_bars(archive, trades):
    ticks = archive.bars(symbol="BTCUSDT", ticks=10)
    assert list(ticks.open) == list(trades.price[::10]) and ticks.trades.sum() == len(trades)
    expected, filled = [], 0
    for size in trades["size"]:
        filled += size
        if filled >= 25:
            expected, filled = [*expected, filled], 0
    bars = archive.bars(symbol="BTCUSDT", volume=25)
    assert list(bars.volume) == expected + [filled] * bool(filled)
    assert 0 < bars.has_gap.sum() < len(bars)
    with pytest.raises(UsageError, match="exactly one of"):
        archive.bars(every="1m", ticks=5)
    with pytest.raises(UsageError, match="a number above 0"):
        archive.bars(notional="1e6")
    with pytest.raises(UsageError, match="a whole number of trades"):
        archive.bars(ticks=2.5)


def test_trades_backfilled_days_later_fall_into_their_own_bars(tmp_path):
    with Script(tmp_path, start=frames.MS * 10**6 + 3 * DAY) as script:
        script.reply(("spot", "BTCUSDT", "trade"), {"code": "00000", "data": [frames.bitget_trade(1)]})
    (bar,) = Archive(tmp_path).bars(start="2026-03-02", end="2026-03-03", every="1h").itertuples()
    assert (str(bar.ts_open), bar.vwap) == ("2026-03-02 12:00:00+00:00", 100.5)


def test_coverage_adds_up_each_streams_rows_and_gaps(archive, history):
    gaps = table(history.data, "bitget", "gaps").query("symbol == 'ETHUSDT' and channel == 'books'")
    (row,) = archive.coverage(symbol="ETHUSDT", channel="books").itertuples()
    assert (row.rows, row.gaps) == (len(archive.load("books", symbol="ETHUSDT")), len(gaps))
    assert row.gap_seconds == pytest.approx((gaps.ts_end - gaps.ts_start).sum().total_seconds())
    assert row.coverage == pytest.approx(1 - row.gap_seconds * 1e9 / (history.end - START), abs=1e-4)
    span = {"start": START + MINUTE, "end": START + 9 * MINUTE}
    assert archive.coverage(channel="trade", **span).rows.sum() == len(archive.load("trades", **span))


def test_a_bar_that_the_span_cuts_is_marked(archive):
    whole = archive.bars(symbol="BTCUSDT", every="5m")
    bar = whole[~whole.has_gap].iloc[0]
    middle = bar.ts_open + pd.Timedelta("150s")
    for start, end, is_cut in (
        (bar.ts_open, bar.ts_close, False),
        (middle, bar.ts_close, True),
        (bar.ts_open, middle, True),
    ):
        assert list(archive.bars(symbol="BTCUSDT", start=start, end=end, every="5m").has_gap) == [is_cut]
    counted = archive.bars(symbol="BTCUSDT", start=bar.ts_open, end=bar.ts_close, ticks=bar.trades - 1)
    assert list(counted.has_gap) == [False, True]


@pytest.mark.parametrize(
    ("every", "opens", "closes"),
    [("1M", "2026-03", "2026-04"), ("3mo", "2026-01", "2026-04"), ("1y", "2026-01", "2027-01")],
)
def test_bars_of_months_follow_the_calendar(archive, trades, every, opens, closes):
    (bar,) = archive.bars(symbol="BTCUSDT", every=every).itertuples()
    assert (bar.ts_open, bar.ts_close) == (pd.Timestamp(opens, tz="UTC"), pd.Timestamp(closes, tz="UTC"))
    assert bar.trades == len(trades)


@pytest.mark.parametrize("stretch", [1, 2, 7])
def test_load_finds_rows_out_of_order_wherever_its_stretches_end(tmp_path, monkeypatch, stretch):
    monkeypatch.setattr(loading, "_STRETCH", stretch)
    with Script(tmp_path) as script:
        script.send(frames.bitget_trades(1, symbol="ETHUSDT"))
        script.send(frames.bitget_trades(2), frames.bitget_trades(3))
    assert list(Archive(tmp_path).load("trades").trade_id) == ["1", "2", "3"]
