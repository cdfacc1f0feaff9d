"""What is Bybit's own, against the simulator."""

from collections import Counter

import pandas as pd
import pytest
import trio

from recorder import Archive
from recorder.capture.rest import Rest, RestError
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint
from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness import bybit_frames as bybit
from tests.harness.daemons import all_live, capturing, feed, serving, until
from tests.harness.journals import Script, roll
from tests.harness.truth import gaps_of, key_of, landed_trades


async def test_a_restart_needs_no_new_subscription_and_a_lost_update_does(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        venue, data = sim["bybit"], tmp_path / "data"
        async with capturing(tmp_path, feed(venue, ["books"], market="linear")) as capture:
            await all_live(capture)
            for fault in (venue.restart_book, venue.skip_book_update):
                assert capture.status()[0].resyncs == 0
                fault("BTCUSDT", "linear")
                venue.step(8)
                await trio.sleep(2)
            assert capture.status()[0].resyncs == 1
    assert [gap.reason for gap in gaps_of(data)] == ["sequence_gap"]
    assert sum(event.is_snapshot for event in Archive(data).replay(table="books")) == 3


async def test_a_paged_list_is_one_list_and_gives_sizes_funding_and_quotes(fast_clock, tmp_path):
    async with open_simulator(rate=0, extra_symbols=4) as sim:
        venue = sim["bybit"]
        venue.page_size = 3
        own = feed(venue, ["trades", "tickers"], ["*"], "inverse", rest_url=venue.rest_url)
        async with capturing(tmp_path, own):
            await until(lambda: sum(len(each.topics) for each in venue.connections) == 14, 600, 0.5)
            venue.step(10)
            await trio.sleep(1)
    archive = Archive(tmp_path / "data")
    listed = archive.instruments(history=True)
    assert list(listed.symbol) == sorted(venue.symbols("inverse")) and listed.ts_recv.nunique() == 1
    trades = archive.load("trades", normalize=True)
    assert len(trades) > 20 and list(trades.quote_size) == list(trades["size"])
    assert list(trades.base_size) == pytest.approx(list(trades["size"] / trades.price))
    assert list(archive.funding().funding_rate) == [0.0001] * 7
    quotes, (bids, asks) = archive.quotes(symbol="BTC/USD:BTC"), venue.book("BTCUSD", "inverse")
    assert tuple(quotes.iloc[-1][["bid", "bid_size", "ask", "ask_size"]]) == tuple(
        map(float, bids[0] + asks[0])
    )
    assert archive.load("tickers")[["last", "bid", "ask_size", "open_interest"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"retCode": 10006, "retMsg": "Too many visits"}, "Too many visits"),
        ({"retCode": 10001, "retMsg": "params error"}, "gave no list of symbols: .*params error"),
        ({"retCode": 0, "result": {"list": [{"symbol": "A"}], "nextPageCursor": "a"}}, "does not end"),
    ],
)
async def test_a_list_that_lacks_a_page_is_no_list(second, message):
    async with open_simulator(rate=0) as sim:
        venue = sim["bybit"]
        venue.page_size, first = 1, venue._rest
        venue._rest = lambda request: Response(second) if "cursor" in request.query else first(request)
        with pytest.raises(RestError, match=message):
            await Rest(venue_of("bybit"), Endpoint("linear", rest_url=venue.rest_url)).instruments()


@pytest.mark.parametrize(("market", "is_whole"), [("linear", True), ("spot", False)])
async def test_an_outage_is_backfilled_as_far_as_the_latest_trades_reach(
    fast_clock, tmp_path, market, is_whole
):
    async with open_simulator(rate=0) as sim:
        venue = sim["bybit"]
        async with capturing(tmp_path, feed(venue, market=market, rest_url=venue.rest_url)) as capture:
            await all_live(capture)
            venue.step(5)
            await trio.sleep(1)
            live = len(venue.delivered)
            venue.cut_all()
            venue.step(100)
            await until(
                lambda: len(venue.delivered) > live and not capture.status()[0].backfills_owed, 600, 0.5
            )
            notes = capture.status()[0].notes
    expected = venue.produced if is_whole else venue.produced[:live] + venue.produced[-60:]
    assert landed_trades(tmp_path / "data", "bybit") == Counter(map(key_of, expected))
    assert any("beyond the venue's history" in note for note in notes) != is_whole


async def test_a_ticker_served_from_midway_opens_whole(tmp_path):
    with Script(tmp_path / "data", "bybit") as script:
        script.connect("linear")
        values = {"lastPrice": 2, "fundingRate": "0.00000001", "openInterest": 70, "volume24h": "1000"}
        script.send(bybit.ticker("snapshot", nextFundingTime=bybit.MS + 9, **values))
        start = script.send(bybit.ticker(ms=1, lastPrice=3))
        script.send(bybit.ticker(ms=2, markPrice=4))
    roll(tmp_path / "data")
    async with serving(tmp_path / "data", "--from", start) as url:
        own = {
            "exchange": "bybit",
            "url": f"{url}/v5/public/linear",
            "symbols": "BTCUSDT.P",
            "channels": "tickers",
        }
        async with capturing(tmp_path / "again", own) as capture:
            await until(lambda: capture.status()[0].frames == 2)
    before, after = (Archive(tmp_path / each).load("tickers", start=start) for each in ("data", "again/data"))
    pd.testing.assert_frame_equal(before.drop(columns="ts_recv"), after.drop(columns="ts_recv"))
