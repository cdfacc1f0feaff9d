"""Every market and channel, from the simulator's sockets to rows."""

from collections import Counter

import pytest
import trio

from recorder import Archive
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.journals import roll, table
from tests.harness.truth import all_channels, check_books, gaps_of, key_of, landed_trades


@pytest.mark.parametrize(
    ("exchange", "market", "options"),
    [
        *(("bitget", market, {"api": api}) for market in ("spot", "usdt-futures") for api in ("v2", "v3")),
        *(("bitget", market, {}) for market in ("usdc-futures", "coin-futures")),
        *(("bingx", market, {}) for market in ("swap", "spot", "coin-m")),
        ("bitopro", "spot", {}),
        ("bge", "spot", {}),
        ("bge", "spot", {"zip": True}),
    ],
)
async def test_every_channel_on_offer_lands_in_its_table(fast_clock, tmp_path, exchange, market, options):
    ours, endpoint = venue_of(exchange), Endpoint(market, options.get("api", venue_of(exchange).apis[0]))
    channels = sorted({*ours.channels(endpoint).values(), *ours.candle_channels(endpoint).values()})
    async with open_simulator(rate=0) as sim:
        venue = sim[exchange]
        async with capturing(
            tmp_path, feed(venue, channels, venue.symbols(market)[:1], market, **options)
        ) as capture:
            await all_live(capture)
            venue.step(12)
            await trio.sleep(1)
    rows = Archive(tmp_path / "data").coverage().set_index("channel")
    assert not sim.breaches and not gaps_of(tmp_path / "data")
    assert set(rows.index) == set(channels) - {"auction", "liquidation"}  # on which the simulator is silent
    assert all(rows.table[channel] == ours.table(channel) for channel in rows.index)
    assert landed_trades(tmp_path / "data", exchange) == Counter(map(key_of, venue.delivered))


async def test_forced_disconnects_land_exactly_the_delivered_trades_and_a_gap_each(tmp_path):
    data = tmp_path / "data"
    async with open_simulator(rate=30, keep_books=True, heartbeat_scale=0.5) as sim:
        sim["bitopro"].window = 80  # over a second's worth, or a twin across an outage could not be told
        feeds = [feed(venue, all_channels(venue), ["BTC/USDT", "ETH/USDT"]) for venue in sim]
        async with capturing(tmp_path, *feeds, roll_every="1s") as capture:
            for _ in range(3):
                await all_live(capture)
                await trio.sleep(0.3)
                due = {venue: len(venue.connects) + len(venue.connections) for venue in sim}
                for venue in sim:
                    venue.cut_all()
                await until(lambda due=due: all(len(venue.connects) >= due[venue] for venue in sim))
            await all_live(capture)
            await trio.sleep(0.3)
    roll(data)
    assert not sim.breaches
    for venue in sim:
        assert landed_trades(data, venue.name) == Counter(map(key_of, venue.delivered))
        gaps = table(data, venue.name, "gaps").query("reason == 'disconnect'")
        assert list(gaps.groupby(["symbol", "channel"]).size()) == [3] * 2 * len(all_channels(venue))
        assert check_books(data, venue) > 20


async def test_heartbeats_keep_a_silent_market_connected_for_minutes(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        sim["bge"].pings_are_pushes = True
        async with capturing(tmp_path, *map(feed, sim), feed(sim["bingx"], market="spot")) as capture:
            await trio.sleep(150)
            assert [(each.state, each.reconnects) for each in capture.status()] == [("live", 0)] * 5
    assert not sim.breaches


async def test_both_of_bges_spellings_land_in_the_same_columns(fast_clock, tmp_path):
    async with open_simulator(rate=0, keep_books=True) as sim:
        for spelling in ("v2", "early"):
            sim["bge"].spelling = spelling
            async with capturing(tmp_path / spelling, feed(sim["bge"], all_channels(sim["bge"]))) as capture:
                await all_live(capture)
                sim.step(5)
                await trio.sleep(1)
            tickers = Archive(tmp_path / spelling / "data").load("tickers")
            assert tickers[["quote_volume_24h", "change_24h", "sequence"]].notna().all(axis=None)
            assert check_books(tmp_path / spelling / "data", sim["bge"]) == 6
