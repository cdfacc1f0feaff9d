"""Streams that owe data and send none, sockets that fall behind, and markets that are only quiet."""

import time
from itertools import pairwise

import pytest
import trio

from recorder import Archive
from recorder.base.times import HOUR, SECOND
from recorder.venues import EXCHANGES, venue_of
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.journals import roll
from tests.harness.truth import check_books, gaps_of, landed_trades, unaccounted_trades


def withholding(*marks):
    return lambda payload: None if any(mark in payload for mark in marks) else payload


@pytest.mark.parametrize("channels", [["trades"], ["trades", "books"]], ids=" ".join)
@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_a_first_socket_that_never_sends_is_replaced_and_leaves_a_gap(
    virtual_clock, tmp_path, exchange, channels
):
    async with open_simulator(rate=1) as sim:
        venue = sim[exchange]
        venue.mute_connections = 1
        began = time.time_ns()
        async with capturing(tmp_path, feed(venue, channels, backfill=False)) as capture:
            await until(lambda: venue.connections)
            first = venue.connections[0]
            await until(lambda: not first.is_open, 60, 1)
            await all_live(capture)
            await trio.sleep(5)
            venue.pause()
            await trio.sleep(1)
    gaps = gaps_of(tmp_path / "data")
    assert {gap.reason for gap in gaps} == {"stall"}
    assert min(gap.ts_start for gap in gaps) < began + 2 * SECOND  # a second socket opens a second later
    assert landed_trades(tmp_path / "data", exchange) and not sim.breaches
    assert not unaccounted_trades(tmp_path / "data", venue, since=began + SECOND)


async def test_sockets_that_all_stay_mute_are_replaced_ever_more_rarely(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["bybit"]
        venue.mute_connections = 1000
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            await until(lambda: len(venue.connects) == 6, 600, 5)
            assert capture.status()[0].state == "degraded"
    waits = [later - earlier for earlier, later in pairwise(venue.connects)]
    assert min(waits) > 10 and waits[-1] > 2 * waits[0]


async def test_streams_that_never_come_while_trades_flow_degrade_the_feed_until_they_do(
    virtual_clock, tmp_path
):
    missing = ["aggTrade", "markPrice@1s", "kline_1m"]
    async with open_simulator(rate=1) as sim:
        venue = sim["binance"]
        venue.rewrite = withholding(b"@aggTrade", b"@markPrice", b"@kline")
        table = feed(venue, ["trades", *missing], market="usdt-futures", backfill=False)
        began = time.time_ns()
        async with capturing(tmp_path, table) as capture:
            await trio.sleep(60)
            for _ in range(30):  # and no ack of a later attempt makes it look healthy
                (status,) = capture.status()
                failing = {
                    stream.channel for fault in status.faults for stream in fault.streams if fault.failing
                }
                assert (status.state, failing) == ("degraded", set(missing))
                assert "quiet" not in status.error
                await trio.sleep(1)
            assert len(venue.connects) > 2 and venue.connections[0].path == "/public/stream"
            venue.rewrite, mended = None, time.time_ns()
            await all_live(capture)
    gaps = gaps_of(tmp_path / "data")
    assert {gap.channel for gap in gaps} == set(missing)
    # An attempt that replaces the socket adds a planned disconnect.
    assert {gap.channel for gap in gaps if gap.reason == "stall"} == set(missing)
    for name in missing:
        spans = sorted((gap.ts_start, gap.ts_end) for gap in gaps if gap.channel == name)
        assert spans[0][0] < began + SECOND and spans[-1][1] >= mended
        assert all(later[0] - earlier[1] < SECOND for earlier, later in pairwise(spans))


@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_trades_are_owed_when_the_tickers_price_moves(fast_clock, tmp_path, exchange):
    async with open_simulator(rate=2) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, ["trades", "tickers"], stall_after="10s")) as capture:
            await trio.sleep(5)
            for connection in venue.connections:
                for topic in [topic for topic in connection.topics if topic.kind == "trades"]:
                    connection.lose_topic(topic)
            await until(lambda: "show trades" in capture.status()[0].error, 60, 0.25)
            await all_live(capture)  # asking again is enough
    gaps = gaps_of(tmp_path / "data")
    assert gaps[0].reason == "stall"
    assert {venue_of(exchange).table(gap.channel) for gap in gaps} == {"trades"}


async def test_a_market_whose_book_and_mark_price_move_without_trades_is_no_fault(fast_clock, tmp_path):
    channels = [
        "trades",
        "aggTrade",
        "candles:1m",
        "books",
        "bookTicker",
        "markPrice",
        "tickers",
        "liquidations",
    ]
    async with open_simulator(rate=1) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue, channels, market="usdt-futures")) as capture:
            await trio.sleep(10)
            venue.makes_trades = False
            for _ in range(24):
                await trio.sleep(5)
                assert capture.status()[0].state == "live"
    assert len(venue.connects) == 2 and not gaps_of(tmp_path / "data")


@pytest.mark.parametrize("exchange", ["binance", "bitget", "bybit", "okx", "bingx"])
async def test_a_socket_that_falls_behind_is_shown_and_replaced_before_it_is_closed(
    virtual_clock, tmp_path, exchange
):
    async with open_simulator(rate=2, keep_books=True) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, ["trades", "books"], backfill=False)) as capture:
            await all_live(capture)
            await trio.sleep(10)
            late, began = venue.connections, time.time_ns()
            for connection in late:
                connection.fall_behind(0.5)
            await until(lambda: capture.status()[0].delay > 10, 120, 0.1)
            (status,) = capture.status()
            assert status.state == "degraded" and "late" in status.error
            await until(lambda: len(venue.connections) > len(late))
            await until(lambda: not any(connection.is_open for connection in late), 120, 1)
            await all_live(capture)
            assert capture.status()[0].delay < 1
            venue.pause()
            await trio.sleep(1)
    assert not unaccounted_trades(tmp_path / "data", venue, began) and check_books(tmp_path / "data", venue)


async def test_what_a_socket_never_catches_up_on_is_a_gap_and_is_backfilled(virtual_clock, tmp_path):
    async with open_simulator(rate=2) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue)) as capture:
            await trio.sleep(10)
            (late,) = venue.connections
            late.fall_behind(4)
            await until(lambda: not late.is_open, 200, 1)
            await trio.sleep(5)
            assert not capture.status()[0].backfills_owed
            venue.pause()
            await trio.sleep(1)
    roll(tmp_path / "data")
    (gap,) = gaps_of(tmp_path / "data")
    assert gap.reason == "stall" and "behind the venue" in gap.detail
    assert Archive(tmp_path / "data").load("trades").is_history.any()
    assert sum(landed_trades(tmp_path / "data", "binance").values()) == len(venue.produced)


@pytest.mark.parametrize("offset", [-HOUR, HOUR])
async def test_a_steady_offset_of_the_clock_is_no_delay(fast_clock, tmp_path, offset):
    async with (
        open_simulator(rate=1, start_ns=time.time_ns() + offset) as sim,
        capturing(tmp_path, feed(sim["okx"], ["books", "tickers"])) as capture,
    ):
        await trio.sleep(30)
        (status,) = capture.status()
    assert (status.state, status.reconnects) == ("live", 0) and status.delay < 1
