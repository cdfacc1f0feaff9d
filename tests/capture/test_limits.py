"""Planning and pacing, on a mock clock, against a simulator that enforces each venue's limits."""

from contextlib import suppress
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
import trio

from recorder.capture.backoff import Backoff
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, until


@pytest.mark.parametrize(
    ("exchange", "channels", "sockets"), [("bitget", ["trades", "books"], 41), ("bingx", ["trades"], 5)]
)
async def test_a_thousand_symbols_subscribe_and_resubscribe_within_the_limits(
    fast_clock, tmp_path, exchange, channels, sockets
):
    async with open_simulator(rate=0, extra_symbols=997, keep_trades=False) as sim:
        venue = sim[exchange]
        sim["bitget"].trade_snapshots = False
        async with capturing(tmp_path, feed(venue, channels, venue.symbols())) as capture:
            for _ in range(2):
                await all_live(capture, 600)
                topics = [len(connection.topics) for connection in venue.connections]
                assert (len(topics), sum(topics)) == (sockets, 1000 * len(channels))
                assert max(topics) <= {"bitget": 49, "bingx": 200}[exchange]
                venue.cut_all()
                await until(lambda: capture.status()[0].state != "live")
    assert not sim.breaches


async def test_feeds_share_the_cap_on_connects_while_a_venue_refuses_them_all(fast_clock, tmp_path):
    async with open_simulator(rate=0, extra_symbols=77) as sim:
        venue = sim["bitget"]
        venue.refuse_connections = True
        async with capturing(tmp_path, *(feed(venue, symbols=[symbol]) for symbol in venue.symbols())):
            await trio.sleep(40)
    assert 280 < len(venue.connects) <= 300 and not sim.breaches


async def test_it_reconnects_for_ever_with_growing_jittered_waits_and_touches_no_other_feed(
    fast_clock, tmp_path
):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.refuse_connections = True
        async with capturing(tmp_path, feed(venue), feed(sim["bge"])) as capture:
            await until(lambda: len(venue.connects) > 12, 600, 5)
            assert [each.state for each in capture.status()] == ["down", "live"]
            venue.refuse_connections = False
            await all_live(capture)
    waits = [later - earlier for earlier, later in pairwise(venue.connects[:13])]
    assert waits[0] < 1 and min(waits[-4:]) >= 15 and len({round(wait, 2) for wait in waits[-4:]}) > 1
    assert len(sim["bge"].connects) == 1


def test_backoff_resets_only_after_a_healthy_spell():
    backoff = Backoff()
    assert [backoff.next() for _ in range(10)][-1] >= 15
    assert backoff.next(served=5) >= 15
    assert backoff.next(served=60) <= 0.25


async def test_a_book_that_keeps_breaking_does_not_spend_the_hours_subscribes(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            for _ in range(300):
                venue.skip_book_update("BTCUSDT")
                venue.step(2)
                await trio.sleep(0.5)
            assert 5 < capture.status()[0].resyncs < 15
    assert not sim.breaches


async def test_requests_that_were_slow_on_their_way_do_not_crowd_the_next_ones(fast_clock, tmp_path, nursery):
    async def forward(source, target, delay=0):
        with suppress(trio.BrokenResourceError):
            async for data in source:
                if delay and not data.startswith(b"GET"):
                    delay = await trio.sleep(delay)  # the first requests only
                await target.send_all(data)

    async def relay(client):
        async with await trio.open_tcp_stream("127.0.0.1", port) as server, trio.open_nursery() as both:
            both.start_soon(forward, client, server, 0.6)
            await forward(server, client)
            both.cancel_scope.cancel()

    async with open_simulator(rate=0, extra_symbols=30) as sim:
        venue, listeners = sim["bingx"], await trio.open_tcp_listeners(0, host="127.0.0.1")
        port, url = urlsplit(venue.url()).port, f"ws://127.0.0.1:{listeners[0].socket.getsockname()[1]}"
        nursery.start_soon(trio.serve_listeners, relay, listeners)
        async with capturing(
            tmp_path, feed(venue, symbols=venue.symbols(), url=url + "/swap-market")
        ) as capture:
            await all_live(capture)
    assert not sim.breaches
