"""The daemon keeps the price inside what its snapshots reach. Here they are cut off at 20 or 30 levels."""

import json
from collections import Counter
from urllib.parse import parse_qs, urlsplit

import pytest
import trio

from recorder.base.storage.folder import LocalFolder
from recorder.journal.reader import journal_records
from recorder.venues.fetched import Depth
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.truth import gaps_of


@pytest.fixture
def short_snapshots(monkeypatch):
    monkeypatch.setattr("recorder.venues.binance.rest._SPOT_DEPTHS", (Depth(20, 50), Depth(30, 250)))
    monkeypatch.setattr("recorder.venues.binance.rest._FUTURES_DEPTHS", (Depth(20, 20),))


def fetched(venue):
    """The symbol and limit of each request for a snapshot."""
    queries = [parse_qs(urlsplit(target).query) for target in venue.requests if "/depth" in target]
    return [(query["symbol"][0], int(query["limit"][0])) for query in queries]


@pytest.mark.parametrize("market", ["spot", "usdt-futures"])
@pytest.mark.parametrize("lean", ["buy", "sell"])
async def test_a_running_price_never_leaves_the_latest_snapshot(
    fast_clock, tmp_path, short_snapshots, market, lean
):
    async with open_simulator(rate=0, keep_books=True) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue, ["books"], market=market)) as capture:
            await all_live(capture)
            venue.market("BTCUSDT", market).lean = lean
            for _ in range(160):
                venue.step(4)
                await trio.sleep(0.5)
            assert (capture.status()[0].resyncs, len(venue.connects)) == (0, 1)
    snapshots, left_the_first = [], False
    for _, record in journal_records(LocalFolder(tmp_path / "data"), "binance"):
        frame = json.loads(record.payload)
        if frame.get("generated"):
            data = frame["data"]
            assert len(data["bids"]) == frame["limit"]
            snapshots.append((float(data["bids"][-1][0]), float(data["asks"][-1][0])))
        elif "stream" in frame:
            bids, asks = venue.book_history[market, "BTCUSDT"][frame["data"]["u"]]
            bid, ask = float(bids[0][0]), float(asks[0][0])
            assert snapshots[-1][0] <= bid and ask <= snapshots[-1][1]
            left_the_first |= bid < snapshots[0][0] or ask > snapshots[0][1]
    assert left_the_first and len(snapshots) < 25 and not gaps_of(tmp_path / "data") and not sim.breaches


async def test_a_price_that_stands_still_needs_one_snapshot(fast_clock, tmp_path, short_snapshots):
    async with open_simulator(rate=1) as sim:
        venue = sim["binance"]
        venue.makes_trades = False
        async with capturing(tmp_path, feed(venue, ["books"])):
            await trio.sleep(20)
    assert fetched(venue) == [("BTCUSDT", 30)]


async def test_many_books_start_shallow_and_are_deepened_as_the_weight_allows(
    fast_clock, tmp_path, short_snapshots
):
    async with open_simulator(rate=0, extra_symbols=9) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, feed(venue, ["books"], venue.symbols())) as capture:
            await all_live(capture, 5)
            assert {limit for _, limit in fetched(venue)} == {20}
            await until(lambda: len(fetched(venue)) == 15, 60, 1)
    assert [limit for _, limit in fetched(venue)[12:]] == [30] * 3 and len(set(fetched(venue))) == 15


async def test_busy_symbols_share_half_the_weight_and_starve_no_other(fast_clock, tmp_path, short_snapshots):
    async with open_simulator(rate=0, extra_symbols=9) as sim:
        venue, market = sim["binance"], "usdt-futures"
        busy, calm = venue.symbols(market)[:-1], venue.symbols(market)[-1]
        feeds = [feed(venue, ["books"], symbols, market) for symbols in (busy, [calm])]
        async with capturing(tmp_path, *feeds) as capture:
            await all_live(capture)
            for symbol in busy:
                venue.market(symbol, market).lean = "buy"
            for second in range(40):
                if second == 20:
                    venue.skip_book_update(calm, market)
                venue.step(40)
                await trio.sleep(1)
                assert second != 22 or capture.status()[1].state == "live"
    counts = Counter(symbol for symbol, _ in fetched(venue))
    assert {counts[symbol] for symbol in busy} <= {3, 4} and not sim.breaches
