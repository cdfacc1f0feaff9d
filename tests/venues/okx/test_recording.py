"""What is OKX's own, against the simulator."""

import json
from collections import Counter

import pytest
import trio

from recorder import Archive
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.journals import roll
from tests.harness.truth import gaps_of, key_of, landed_trades


async def test_idle_updates_and_a_reset_need_no_new_snapshot_and_a_lost_update_does(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue, data = sim["okx"], tmp_path / "data"
        venue.checksums = True
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            await all_live(capture)
            for fault in (venue.send_idle_update, venue.reset_sequence, venue.skip_book_update):
                assert capture.status()[0].resyncs == 0
                fault("BTC-USDT")
                venue.step(8)
                await trio.sleep(2)
            assert capture.status()[0].resyncs == 1
    roll(data)
    assert [gap.reason for gap in gaps_of(data)] == ["sequence_gap"] and not sim.breaches
    assert "checksums: 19 of 19 ok" in (await recorder_async("verify", "--data", data)).stdout


async def test_a_notice_of_an_upgrade_replaces_the_connection_with_no_gap(fast_clock, tmp_path):
    async with open_simulator(rate=5) as sim:
        venue = sim["okx"]
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            await all_live(capture)
            (old,) = venue.connections
            old.send(json.dumps({"event": "notice", "code": "64008", "msg": "It will soon be closed."}))
            await until(lambda: not old.is_open, step=0.5)
            await trio.sleep(1)
    assert len(venue.connects) == 2 and not gaps_of(tmp_path / "data")


async def test_an_outage_is_backfilled_over_several_pages(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["okx"]
        async with capturing(tmp_path, feed(venue, market="swap", rest_url=venue.rest_url)) as capture:
            await all_live(capture)
            venue.step(5)
            await trio.sleep(1)
            venue.cut_all()
            venue.step(300)  # in one millisecond, so that paging by time would lose some
            await until(lambda: len(venue.delivered) == len(venue.produced), 600, 0.5)
            await until(lambda: not capture.status()[0].backfills_owed, 600, 0.5)
    assert landed_trades(tmp_path / "data", "okx") == Counter(map(key_of, venue.produced))
    assert sum("history-trades" in each for each in venue.requests) > 3 and not sim.breaches


async def test_a_whole_market_of_swaps_gives_sizes_funding_and_quotes(fast_clock, tmp_path):
    channels = ["trades", "bbo-tbt", "funding-rate", "open-interest", "liquidations"]
    async with open_simulator(rate=0, extra_symbols=17) as sim:
        venue = sim["okx"]
        own = feed(venue, channels, ["*USDT"], "swap", rest_url=venue.rest_url)
        async with capturing(tmp_path, own) as capture:
            await until(lambda: sum(len(each.topics) for each in venue.connections) == 81, 600, 0.5)
            venue.step(5)
            await trio.sleep(1)
            assert capture.status()[0].state == "live"
        assert not sim.breaches
    archive, symbol = Archive(tmp_path / "data"), "BTC/USDT:USDT"
    trades = archive.load("trades", normalize=True)
    assert len(trades) > 20 and list(trades.base_size) == pytest.approx(list(trades["size"] * 0.01))
    assert len(archive.load("liquidations", normalize=True).dropna(subset="base_size")) == len(
        venue.liquidated
    )
    assert list(archive.funding().funding_rate) == [0.0001] * 20
    quote, (bids, asks) = archive.quotes(symbol=symbol).iloc[-1], venue.book("BTC-USDT-SWAP", "swap")
    assert (quote.bid, quote.ask, quote.channel) == (float(bids[0][0]), float(asks[0][0]), "bbo-tbt")
