"""Fixtures that tests of capture, the venues and the replay server share."""

import pytest
import trio
import trio.testing

from recorder.base.times import parse_time
from recorder.capture.rest import _load_client
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.journals import roll
from tests.harness.truth import all_channels
from tests.harness.virtual_time import wall_clock_following


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Every venue over two connections each, with one of BingX's book updates out of order."""
    folder = tmp_path_factory.mktemp("recorded")

    async def record():
        async with open_simulator(rate=0, keep_books=True) as sim:
            async with capturing(
                folder, *(feed(venue, all_channels(venue), redundancy=2) for venue in sim)
            ) as capture:
                await all_live(capture)
                await trio.sleep(2)
                for step in range(40):
                    if step == 10:
                        sim["bingx"].swap_book_updates("BTC-USDT")
                    sim.step()
                    await trio.sleep(0.1)
            return sim

    sim = trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0.003))
    roll(folder / "data")
    sim.data = folder / "data"
    return sim


@pytest.fixture
def fast_clock():
    """Skips every wait. The threshold leaves real sockets and threads a moment to deliver."""
    _load_client()  # which would take longer than that
    return trio.testing.MockClock(autojump_threshold=0.003)


@pytest.fixture
def virtual_clock(fast_clock):
    """As `fast_clock`, and the journal's times follow it, so that gaps can be compared with trades."""
    with wall_clock_following(fast_clock, parse_time("2026-03-02 12:10")):
        yield fast_clock
