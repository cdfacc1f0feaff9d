"""Symbol lists and backfills."""

from collections import Counter

import pytest

from recorder import Archive
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.truth import key_of, landed_trades


async def test_after_an_outage_bitgets_trades_are_fetched_by_themselves(tmp_path):
    async with open_simulator(rate=20) as sim:
        venue = sim["bitget"]
        venue.trade_snapshots = False
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await until(lambda: venue.delivered)
            first = venue.delivered[0].serial
            venue.cut_all()
            venue.step(1500)
            await until(lambda: len(venue.requests) >= 3)
            await all_live(capture)
            await until(lambda: not capture.status()[0].backfills_owed)
            venue.pause()
    landed = landed_trades(tmp_path / "data", "bitget")
    assert set(landed.values()) == {1} and landed >= Counter(
        key_of(t) for t in venue.produced if t.serial >= first
    )
    assert Archive(tmp_path / "data").load("trades").is_history.sum() > 1000


@pytest.mark.parametrize("exchange", ["bge", "bitopro"])
async def test_the_backfill_command_pages_through_candles(tmp_path, exchange):
    async with open_simulator() as sim:
        venue = sim[exchange]
        address = "--url", venue.url(), "--rest-url", venue.rest_url
        await recorder_async(
            "backfill",
            "--exchange",
            exchange,
            "--symbol",
            "BTC/USDT",
            "--from",
            "-12h",
            "--data",
            tmp_path,
            *address,
        )
    candles = Archive(tmp_path).candles()
    assert candles.is_history.all() and len(candles) >= 720 and not sim.breaches
    assert set(candles.ts_open.diff().dropna().dt.total_seconds()) == {60}
