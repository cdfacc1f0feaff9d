"""A symbol whose single fills are recorded for only a part of the time that its aggregates are."""

import pytest

from recorder import Archive
from recorder.base.times import MILLISECOND
from tests.harness import binance_books as binance
from tests.harness import okx_frames
from tests.harness.journals import Script, roll


def record(data, with_fills):
    with Script(data, "binance") as script:
        script.connect("spot")
        for number in range(1, 60):
            script.wait(60)
            ms = script.now // MILLISECOND
            if number in with_fills:
                script.send(binance.trade(number, 100, ms))
            ids = {"a": number, "f": number, "l": number}
            script.send(binance.frame("aggTrade", ids | {"p": "100", "q": "1", "T": ms, "E": ms, "m": True}))
    roll(data)
    return Archive(data)


@pytest.mark.parametrize("with_fills", [range(50, 60), range(1, 11)])
def test_the_word_trades_warns_that_it_leaves_the_rest_out(tmp_path, with_fills):
    archive = record(tmp_path, with_fills)
    for read in (lambda **words: archive.load("trades", **words), archive.trades_with_quotes, archive.replay):
        with pytest.warns(UserWarning, match="BTCUSDT has only aggregated trades"):
            read(channel="trades")
    assert len(archive.load("trades", each_fill_once=True)) == 59


@pytest.mark.filterwarnings("error")
def test_a_fill_counts_once_even_if_the_span_ends_between_it_and_its_aggregate(tmp_path):
    archive = record(tmp_path, range(1, 60))
    cut = archive.load("trades", channel="trades").ts_recv[30].value + 1
    for span, count in (({"end": cut}, 31), ({"start": cut}, 28)):
        assert len(archive.load("trades", each_fill_once=True, **span)) == count
        assert len(archive.trades_with_quotes(**span)) == count


def test_the_audit_finds_fills_that_stop_also_within_a_window(tmp_path):
    archive = record(tmp_path, range(1, 10))
    for span, missing in (({}, 50), ({"start": "2026-03-02 12:05", "end": "2026-03-02 12:50"}, 40)):
        verdicts = archive.audit(channel="trade", **span)
        assert list(verdicts[verdicts.status == "incomplete"].missing) == [missing]


def test_a_pattern_selects_the_aggregates_of_okx_alone(tmp_path):
    with Script(tmp_path, "okx") as script:
        script.connect("swap")
        script.send(okx_frames.trade(1), okx_frames.trade(1, channel="trades", count="1"))
    assert list(Archive(tmp_path).load("trades", channel="*trades").channel) == ["trades"]
