"""What only Binance asks of capture: fetched snapshots, two addresses, aging sockets, two kinds of trade."""

import dataclasses
import json
from collections import Counter

import httpx
import pytest
import trio
from trio_websocket import open_websocket_url

from recorder import Archive
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, feed, serving, until, write_config
from tests.harness.journals import roll
from tests.harness.truth import check_books, gaps_of, key_of, landed_trades

MARKETS = ("spot", "usdt-futures", "coin-futures")


def snapshots(venue):
    return sum("/depth" in target for target in venue.requests)


def book_feed(venue, market=None, channels=("books",), **options):
    return feed(venue, channels, venue.symbols(market)[:1], market, **options)


@pytest.mark.parametrize("market", MARKETS)
async def test_an_old_snapshot_is_fetched_again_and_a_late_one_is_joined(fast_clock, tmp_path, market):
    async with open_simulator(rate=0, keep_books=True) as sim:
        venue = sim["binance"]
        symbol = venue.symbols(market)[0]
        old = venue.snapshot(symbol, market)
        venue.old_snapshots.append(old | {"lastUpdateId": old["lastUpdateId"] - 1})
        venue.snapshot_delay = 4
        async with capturing(tmp_path, book_feed(venue, market)) as capture:
            await all_live(capture)
            venue.step(3)
            await trio.sleep(1)
    assert snapshots(venue) == 2 and not gaps_of(tmp_path / "data")
    assert check_books(tmp_path / "data", venue) == 1 + 4 + 3
    venue.fail_rest = True  # a rebuild has only the journal
    await recorder_async("roll", "--rebuild", "--data", tmp_path / "data")
    assert check_books(tmp_path / "data", venue) == 1 + 4 + 3


async def test_a_lost_update_is_a_gap_until_the_next_snapshot(fast_clock, tmp_path):
    async with open_simulator(rate=4, keep_books=True) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, book_feed(venue, "usdt-futures")) as capture:
            await all_live(capture)
            await trio.sleep(1)
            venue.skip_book_update("BTCUSDT", "usdt-futures")
            await until(lambda: snapshots(venue) == 2)
            await all_live(capture)
            await trio.sleep(1)
            venue.pause()
            await trio.sleep(1)
    assert [gap.reason for gap in gaps_of(tmp_path / "data")] == ["sequence_gap"] and len(venue.connects) == 1
    last = list(Archive(tmp_path / "data").replay(table="books"))[-1]
    assert check_books(tmp_path / "data", venue) > 6 and not last.in_gap
    assert last.sequence == venue.market("BTCUSDT", "usdt-futures").sequence


async def test_snapshots_of_many_symbols_keep_within_the_weights(fast_clock, tmp_path):
    async with open_simulator(rate=0, extra_symbols=127) as sim:
        venue = sim["binance"]
        feeds = [feed(venue, ["books"], ["*"], market) for market in MARKETS[:2]]
        async with capturing(tmp_path, *feeds) as capture:
            await until(lambda: snapshots(venue) > 28)
            waiting = capture.status()[0]
            assert waiting.state == "starting" and "waits its turn" in waiting.faults[0].detail
            await all_live(capture, 600)
    assert snapshots(venue) == 260 and not sim.breaches  # 6,500 and 2,600 of weight
    assert len(Archive(tmp_path / "data").coverage()) == 260


async def test_while_rest_fails_the_book_is_reported_and_then_it_recovers(fast_clock, tmp_path, caplog):
    async with open_simulator(rate=1, keep_books=True) as sim:
        venue = sim["binance"]
        venue.fail_rest = True
        async with capturing(tmp_path, book_feed(venue, channels=["books", "trades"])) as capture:
            await until(lambda: snapshots(venue) > 2)
            (status,) = capture.status()
            assert status.state == "degraded" and "broken_book" in status.error and "HTTP 503" in status.error
            venue.fail_rest = False
            await all_live(capture, 120)
    assert caplog.text.count("has no book") == 1 and check_books(tmp_path / "data", venue)


@pytest.mark.parametrize(
    ("symbol", "channel", "fails", "said"),
    [
        ("BTCUSTD", "trades", False, "the nearest are BTCUSDT"),
        ("BTCUSTD", "books", False, "the nearest are BTCUSDT"),
        ("BTCUSDT", "books", True, "got no snapshot of a book"),
    ],
)
async def test_a_run_that_is_acknowledged_and_gets_nothing_fails(tmp_path, symbol, channel, fails, said):
    async with open_simulator(rate=5) as sim:
        venue = sim["binance"]
        venue.fail_rest = fails
        config = write_config(tmp_path, [feed(venue, [channel], [symbol])])
        assert said in (await recorder_async("run", "-c", config, "--duration", "3s", code=1)).stderr


async def test_check_connect_fetches_a_few_snapshots_and_names_their_failure(tmp_path):
    async with open_simulator(rate=5, extra_symbols=40) as sim:
        venue = sim["binance"]
        config = write_config(tmp_path, [feed(venue, ["books"], ["*"])])
        assert "5 of 5 symbols" in (await recorder_async("check", "-c", config, "--connect")).stdout
        venue.fail_rest, config = True, write_config(tmp_path, [book_feed(venue)])
        said = (await recorder_async("check", "-c", config, "--connect", code=1)).stdout
    assert "FAILED  books" in said and "its snapshot cannot be fetched" in said


async def test_usd_m_streams_go_to_the_address_that_sends_them(fast_clock, tmp_path):
    channels = ["trades", "books", "bookTicker", "aggTrade", "tickers", "markPrice", "liquidations"]
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, book_feed(venue, "usdt-futures", channels)) as capture:
            await all_live(capture)
            sent = {each.path: {topic.channel for topic in each.topics} for each in venue.connections}
    assert sent == {
        "/public/stream": {"trade", "depth@100ms", "bookTicker"},
        "/market/stream": {"aggTrade", "ticker", "markPrice", "forceOrder"},
    }


@pytest.mark.parametrize("why", ["age", "notice"])
async def test_a_connection_is_replaced_before_the_venue_ends_it(fast_clock, tmp_path, monkeypatch, why):
    ours = venue_of("binance")
    monkeypatch.setattr(ours, "limits", dataclasses.replace(ours.limits, lifetime=100))
    async with open_simulator(rate=1, keep_books=True) as sim:
        venue = sim["binance"]
        venue.lifetime = 100 if why == "age" else 20
        async with capturing(
            tmp_path, book_feed(venue, channels=["trades", "books"], backfill=False)
        ) as capture:
            await all_live(capture)
            first = len(venue.produced)
            if why == "notice":
                await trio.sleep(12)
                venue.announce_shutdown()
            await trio.sleep(230 if why == "age" else 15)
            venue.pause()
            await trio.sleep(1)
    assert len(venue.connects) == (3 if why == "age" else 2) and not gaps_of(tmp_path / "data")
    assert landed_trades(tmp_path / "data", "binance") == Counter(map(key_of, venue.delivered))
    assert set(venue.delivered) >= set(venue.produced[first:]) and check_books(tmp_path / "data", venue) > 20


@pytest.mark.parametrize(
    ("market", "channels"), [("spot", ["trades", "aggTrade"]), ("usdt-futures", ["aggTrade"])]
)
async def test_an_outage_is_backfilled_page_by_page_in_each_series(fast_clock, tmp_path, market, channels):
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        async with capturing(tmp_path, book_feed(venue, market, channels), roll_every="200ms") as capture:
            await all_live(capture)
            venue.step(500)  # more than the roll keeps in memory, so that ids are looked up in Parquet
            await trio.sleep(1)
            venue.cut_all()
            venue.step(1500)
            await until(lambda: capture.status()[0].backfills_owed)
            await until(lambda: not capture.status()[0].backfills_owed, 600, 1)
    roll(tmp_path / "data")
    trades, made = Archive(tmp_path / "data").load("trades"), [int(each.trade_id) for each in venue.produced]
    assert len(made) > 2000 and trades.channel.nunique() == len(channels)
    for channel, rows in trades.groupby("channel", observed=True):
        assert sorted(rows.trade_id.astype(int) + (channel == "aggTrade")) == made
        assert rows["size"].sum() == pytest.approx(sum(float(each.size) for each in venue.produced))


async def test_a_replay_gives_other_clients_a_snapshot_over_http(recorded):
    venue = recorded["binance"]
    async with serving(recorded.data) as url, httpx.AsyncClient(trust_env=False) as client:
        rest = url.replace("ws:", "http:") + "/api/v3/depth"
        async with open_websocket_url(f"{url}/ws/btcusdt@depth") as socket:
            book = (await client.get(rest, params={"symbol": "BTCUSDT"})).json()
            sides = [{float(price): float(size) for price, size in book[name]} for name in ("bids", "asks")]
            reached = book["lastUpdateId"]
            while reached < venue.market("BTCUSDT").sequence:
                if (update := json.loads(await socket.get_message()))["u"] > reached:
                    assert update["U"] == reached + 1
                    reached = update["u"]
                    for side, key in zip(sides, "ba", strict=True):
                        side.update((float(price), float(size)) for price, size in update[key])
        assert (await client.get(rest, params={"symbol": "NOPE"})).status_code == 400
    for side, truth in zip(sides, venue.book("BTCUSDT"), strict=True):
        assert {p: size for p, size in side.items() if size} == {float(p): float(size) for p, size in truth}


@pytest.mark.parametrize(
    ("text", "market", "found"),
    [
        ("btc/usdt", None, ("spot", "BTCUSDT")),
        ("BTC/USDT:USDT", None, ("usdt-futures", "BTCUSDT")),
        ("BTC/USD:BTC", None, ("coin-futures", "BTCUSD_PERP")),
        ("btcusd_perp", None, ("coin-futures", "BTCUSD_PERP")),
        ("BTC/USD", "coin-futures", ("coin-futures", "BTCUSD_PERP")),
        ("btcusdt_260925", "usdt-futures", ("usdt-futures", "BTCUSDT_260925")),
        ("BTC/USD:BTC-260925", "coin-futures", ("coin-futures", "BTCUSD_260925")),
    ],
)
def test_symbols(text, market, found):
    assert venue_of("binance").locate(text, market) == found


def test_default_addresses():
    ours = venue_of("binance")
    urls = {
        ours.url(Endpoint(market), ours.streams(Endpoint(market), ["X"], [channel]))
        for market in MARKETS
        for channel in ("trade", "ticker")
    }
    assert urls == {
        "wss://stream.binance.com:443/stream",
        "wss://fstream.binance.com/public/stream",
        "wss://fstream.binance.com/market/stream",
        "wss://dstream.binance.com/stream",
    }
