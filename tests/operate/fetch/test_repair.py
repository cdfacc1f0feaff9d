"""Trades that the simulator drops on an open socket are found, fetched and proven."""

import httpx
import pytest
import trio

from recorder import Archive
from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.alerts import firing
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, daemon, feed, free_port, until, write_config
from tests.harness.frames import bitget_trades
from tests.harness.journals import Script, roll


async def drop_some_trades(venue, frames_received):
    (session,) = venue.connections
    for is_muted in (False, True, False):
        before = frames_received()
        session.is_muted = is_muted
        venue.step(30)
        await until(lambda is_muted=is_muted, before=before: is_muted or frames_received() > before)


def assert_proven_whole(data, venue):
    archive = Archive(data)
    landed = sorted(map(int, archive.load("trades").trade_id))
    assert landed == [int(trade.trade_id) for trade in venue.produced]
    assert set(archive.audit().status) == {"complete"}
    assert "sequence_gap" in set(archive.load("gaps").reason)
    assert list(archive.coverage().coverage) == [1]


@pytest.mark.filterwarnings("ignore:nothing")
async def test_the_daemon_fills_a_hole_by_itself(tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        async with daemon(write_config(tmp_path, [feed(venue)], roll_every="1s")) as running:
            await running.live()
            await drop_some_trades(venue, lambda: len(venue.delivered))
            await until(lambda: len(Archive(running.data).load("trades")) == len(venue.produced), step=1)
            assert await running.stop() == 0
    assert_proven_whole(tmp_path / "data", venue)


async def test_a_hole_sets_off_the_alert_until_it_is_repaired(tmp_path):
    port = free_port()

    async def alerts():
        async with daemon(config) as running, httpx.AsyncClient(trust_env=False) as client:
            await until(running.status)
            return firing((await client.get(f"http://127.0.0.1:{port}/metrics")).text, None)

    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        recording = feed(venue, backfill=False)
        config = write_config(tmp_path, [recording], metrics=port)
        async with capturing(tmp_path, recording) as capture:
            await all_live(capture)
            await drop_some_trades(venue, lambda: capture.status()[0].frames)
            await trio.sleep(0.1)
        roll(tmp_path / "data")
        venue.fail_rest = Response({"code": -1121, "msg": "Invalid symbol."}, 400)
        failed = await recorder_async("audit", "--repair", "-c", config, code=1)
        assert "is not repaired" in failed.stderr and "are missing" in failed.stdout
        venue.fail_rest = False
        left = (tmp_path / "data/run/last-audit.json").read_bytes()
        await recorder_async("audit", "--repair", "-c", config, "--symbol", "BTC/USDT")
        assert (tmp_path / "data/run/last-audit.json").read_bytes() == left  # it says nothing of the others
        assert_proven_whole(tmp_path / "data", venue)
        with Script(tmp_path / "data", role="import") as script:  # an exchange that the config lacks
            script.send(bitget_trades(1))
        assert "bitget" not in (await recorder_async("audit", "--repair", "-c", config)).stdout
        assert "RecorderTradesMissing" not in await alerts()
        (tmp_path / "data/run/last-audit.json").write_bytes(left)
        assert "RecorderTradesMissing" in await alerts()
