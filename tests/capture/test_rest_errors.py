"""Errors of REST that pass, those that do not, and what is said of each."""

import re
from itertools import pairwise

import pytest
import trio

from recorder import Archive
from recorder.base.times import SECOND, parse_time
from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.truth import check_books, gaps_of, key_of, landed_trades

CDN_PAGE = Response(b"<html><h1>400 ERROR</h1>We can't connect to the server. Try again later.</html>", 400)


@pytest.mark.parametrize("failure", [CDN_PAGE, Response({"code": -1121, "msg": "Invalid symbol."}, 400)])
async def test_a_400_for_a_book_whose_updates_flow_is_named_and_tried_again_with_backoff(
    fast_clock, tmp_path, caplog, failure
):
    async with open_simulator(rate=2, keep_books=True) as sim:
        venue = sim["binance"]
        venue.fail_rest = failure
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            await trio.sleep(30)
            (status,) = capture.status()
            assert status.state == "degraded" and "HTTP 400" in status.error
            assert 4 <= sum("/depth" in target for target in venue.requests) <= 9
            venue.fail_rest = False
            await all_live(capture, 70)
    assert check_books(tmp_path / "data", venue)
    assert failure is not CDN_PAGE or "was refused" not in caplog.text


async def test_a_cdns_page_does_not_end_a_backfill(virtual_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue)) as capture:
            await all_live(capture)
            venue.fail_rest = CDN_PAGE
            venue.cut_all()
            venue.step(20)
            await until(lambda: "HTTP 400" in str(capture.status()[0].notes), 60, 1)
            venue.fail_rest = False
            await until(lambda: not capture.status()[0].backfills_owed, 120, 1)
    assert set(landed_trades(tmp_path / "data", "binance")) == set(map(key_of, venue.produced)) != set()


async def test_outages_of_a_stream_do_not_pile_up_while_rest_is_blocked(virtual_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.trade_snapshots, venue.fail_rest = False, Response(status=403)
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            for _ in range(6):
                await all_live(capture)
                await trio.sleep(30)
                venue.cut_all()
                venue.step(5)
                await until(lambda: capture.status()[0].open_gaps)
            await all_live(capture)
            await trio.sleep(2)
            assert next(tmp_path.glob("data/run/outages*")).read_text().count("BTCUSDT") == 4
            venue.fail_rest = False
            await until(lambda: not capture.status()[0].backfills_owed, 400, 2)
    missed = {key_of(trade) for trade in venue.produced if not trade.backdated}
    assert missed and missed <= set(landed_trades(tmp_path / "data", "bitget"))


@pytest.mark.parametrize("steps_missed", [10, 200])
async def test_of_a_bybit_spot_outage_only_what_is_missing_is_called_lost(
    virtual_clock, tmp_path, caplog, steps_missed
):
    async with open_simulator(rate=0) as sim:
        venue = sim["bybit"]

        async def trade(steps):
            for _ in range(steps // 5):
                venue.step(5)
                await trio.sleep(0.1)

        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await all_live(capture)
            await trade(200)  # so the 60 latest trades do not reach back as far as the margin of a backfill
            venue.refuse_connections = True
            venue.cut_all()
            await trade(steps_missed)
            venue.refuse_connections = False
            await until(lambda: any("recent-trade" in target for target in venue.requests))
            await until(lambda: not capture.status()[0].backfills_owed)
    landed = landed_trades(tmp_path / "data", "bybit")
    missing = [trade.made_ns for trade in venue.produced if key_of(trade) not in landed]
    said = re.findall(
        r"cannot backfill spot BTCUSDT publicTrade from (.+) to (.+): that is beyond", caplog.text
    )
    assert len(said) == bool(missing) == (steps_missed == 200)
    for start, end in said:
        assert 0 <= min(missing) - parse_time(start) < SECOND and abs(parse_time(end) - max(missing)) < SECOND


async def test_a_list_that_its_parser_cannot_take_fails_alone(fast_clock, tmp_path):
    huge = {"instId": "BTC-USDT-SWAP", "state": "live", "ctVal": "1e600000", "ctMult": "1e600000"}
    async with open_simulator(rate=1) as sim:
        sim["okx"].fail_rest = Response({"code": "0", "data": [huge]})
        feeds = [feed(sim[name], rest_url=sim[name].rest_url) for name in ("okx", "bybit")]
        feeds[0]["market"] = "swap"
        feeds[0]["symbols"] = ["BTC-USDT-SWAP"]
        async with capturing(tmp_path, *feeds) as capture:
            await until(lambda: capture.status()[0].notes and capture.feeds()[1].listing.instruments)
            await all_live(capture)
            assert "1e600000 is no possible size" in capture.status()[0].notes[0]


async def test_bybit_is_left_alone_for_ten_minutes_once_it_says_too_frequent(
    fast_clock, tmp_path, monkeypatch
):
    monkeypatch.setattr("recorder.capture.connection.TICK", 5)
    monkeypatch.setattr("recorder.capture.capture.FLUSH_EVERY", 5)
    async with open_simulator(rate=0) as sim:
        venue = sim["bybit"]
        venue.fail_rest = Response(b"access too frequent", 403)
        times = []
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)):
            for count in (1, 2):
                await until(lambda count=count: len(venue.requests) == count, 700, 5)
                times.append(trio.current_time())
    assert [later - earlier >= 595 for earlier, later in pairwise(times)] == [True]


@pytest.mark.parametrize(
    ("market", "column"), [("usdt-futures", "open_interest"), ("coin-futures", "open_interest_contracts")]
)
async def test_open_interest_is_polled_and_a_failing_poll_is_a_gap(virtual_clock, tmp_path, market, column):
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        table = feed(venue, ["openInterest"], venue.symbols(market)[:2], market, redundancy=2)
        async with capturing(tmp_path, table) as capture:
            await trio.sleep(25)
            assert (capture.status()[0].state, capture.status()[0].frames) == ("live", 6)
            venue.fail_rest = True
            await until(lambda: capture.status()[0].open_gaps == 2)
            assert "HTTP 503" in capture.status()[0].error
            venue.fail_rest = False
            await all_live(capture)
    rows = Archive(tmp_path / "data").load("tickers", symbol=venue.symbols(market)[0])
    truth = venue.market(venue.symbols(market)[0], market)
    assert set(rows[column]) == {float(truth.instrument.size(truth.candles.day.volume))} and len(rows) >= 4
    assert [gap.reason for gap in gaps_of(tmp_path / "data")] == ["stall"] * 2 and not venue.connects


async def test_polls_of_many_symbols_keep_to_a_quarter_of_the_weight(fast_clock, tmp_path):
    async with open_simulator(rate=0, extra_symbols=97) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue, ["openInterest"], ["*"], "usdt-futures")) as capture:
            await trio.sleep(9)
            assert capture.status()[0].frames == 70
            await all_live(capture)
