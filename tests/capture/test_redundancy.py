from collections import Counter

import pytest
import trio

from recorder import Archive
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import capturing, feed, until
from tests.harness.journals import roll
from tests.harness.truth import all_channels, check_books, gaps_of, key_of, landed_trades

EXCHANGES = ["bitget", "bingx", "bitopro", "bge"]


async def doubly_subscribed(venue):
    def counts():
        return Counter(topic for connection in venue.connections for topic in connection.subscriptions)

    await until(lambda: list(counts().values()) == [2] * len(all_channels(venue)), 300, 0.25)
    await trio.sleep(1.5)


@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_cutting_the_two_connections_in_turn_fifty_times_loses_and_doubles_nothing(
    fast_clock, tmp_path, exchange
):
    data = tmp_path / "data"
    async with open_simulator(rate=8, keep_books=True) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, all_channels(venue), redundancy=2), roll_every="500ms"):
            await doubly_subscribed(venue)
            first = venue.produced[-1].serial
            for _ in range(50):
                oldest = {}
                for connection in venue.connections:
                    oldest.setdefault(frozenset(connection.subscriptions), connection)
                for connection in oldest.values():
                    venue.step(3)  # so that frames are in flight
                    connection.cut()
                await doubly_subscribed(venue)
            venue.pause()
            await trio.sleep(1)
    roll(data)
    landed = landed_trades(data, exchange)
    assert landed == Counter(map(key_of, venue.delivered))
    assert landed >= Counter(key_of(trade) for trade in venue.produced if trade.serial > first)
    assert check_books(data, venue) > 600 and not gaps_of(data) and not sim.breaches
    tickers = Archive(data).load("tickers")
    assert tickers.ts_event.is_monotonic_increasing
    assert (
        300 < len(tickers) <= len(next(iter(venue.book_history.values()))) + 50
    )  # one more per subscription


async def test_cutting_both_at_once_is_one_honest_gap_per_stream(fast_clock, tmp_path):
    async with open_simulator(rate=2) as sim:
        feeds = [feed(venue, all_channels(venue), redundancy=2) for venue in sim]
        async with capturing(tmp_path, *feeds):
            for cut in (True, False):
                for venue in sim:
                    await doubly_subscribed(venue)
                for venue in sim if cut else ():
                    venue.cut_all()
    gaps = gaps_of(tmp_path / "data")
    assert list(Counter((gap.exchange, gap.channel, gap.reason) for gap in gaps).values()) == [1] * 15


async def test_a_maintenance_notice_opens_the_new_socket_before_closing_the_old(fast_clock, tmp_path):
    async with open_simulator(rate=10, keep_books=True) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, ["trades", "books"])):
            await trio.sleep(3)
            venue.announce_maintenance(after=5)
            await trio.sleep(8)
            assert (len(venue.connects), len(venue.connections)) == (2, 1)
    assert not gaps_of(tmp_path / "data") and check_books(tmp_path / "data", venue) > 100
    assert landed_trades(tmp_path / "data", "bitget") == Counter(map(key_of, venue.delivered))
