"""What every registered venue must do, from its simulated sockets to rows. A new venue gets all of it."""

import ast
import json
import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from urllib.parse import urlsplit

import pandas as pd
import pytest
import trio

from recorder import Archive, Liquidation
from recorder.base.storage.folder import LocalFolder
from recorder.journal.blocks import Kind
from recorder.journal.reader import journal_records
from recorder.venues import EXCHANGES, decoder_of, simulator_of, venue_of
from recorder.venues.protocol import Endpoint
from recorder.venues.schema import LIQUIDATIONS
from recorder.venues.simulator import open_simulator
from tests.conftest import ROOT
from tests.harness.commands import json_lines, recorder, recorder_async
from tests.harness.daemons import all_live, capturing, feed, serving, until, write_config
from tests.harness.decoding import decode
from tests.harness.journals import roll, table
from tests.harness.truth import all_channels, check_books, gaps_of, key_of, landed_trades
from tests.venues import reference


def endpoints():
    for venue in map(venue_of, EXCHANGES):
        for at, market in enumerate(simulator_of(venue.name).symbol_formats):
            yield venue.name, market, {"api": venue.apis[0]} if venue.apis[0] else {}
            yield from ((venue.name, market, {"api": api}) for api in venue.apis[1:] if at < 2)
            yield from ((venue.name, market, {switch: True}) for switch in venue.api_switches)


@pytest.mark.parametrize(("exchange", "market", "options"), list(endpoints()))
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
            while market != "spot" and not venue.liquidated:
                venue.step()
            await trio.sleep(1)
            silent = {t.channel for each in venue.connections for t in each.topics if t.kind == "silent"}
    rows = Archive(tmp_path / "data").coverage().set_index("channel")
    assert not sim.breaches and not gaps_of(tmp_path / "data")
    assert set(rows.index) == set(channels) - silent and len(silent) <= 1
    assert all(rows.table[channel] == ours.table(channel) for channel in rows.index)
    assert landed_trades(tmp_path / "data", exchange) == Counter(map(key_of, venue.delivered))
    records = [record for _, record in journal_records(LocalFolder(tmp_path / "data"), exchange)]
    frames = [each for each in records if each.kind < Kind.REPLY]
    assert frames and not set().union(
        *(decoder_of(exchange).unknown_keys(f.payload, f.origin) for f in frames)
    )
    payloads = [each.payload for each in frames]
    tables, expected = decode(exchange, payloads, market)[0], defaultdict(list)
    for found in filter(None, (reference.decode(exchange, market, payload) for payload in payloads)):
        expected[found[0]] += found[1]
    for name, fields in reference.FIELDS.items():
        assert [tuple(map(row.get, fields)) for row in tables.get(name, [])] == expected[name]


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
            # A reply that is on its way at the stop would count as delivered.
            await until(lambda: not any(status.backfills_owed for status in capture.status()))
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
            assert {status.state for status in capture.status()} == {"live"}
            # A socket that has never sent data is compared with another, once in that time.
            assert max(status.reconnects for status in capture.status()) == 1
    assert not gaps_of(tmp_path / "data")
    assert not sim.breaches


@pytest.mark.parametrize("fault", ["freeze", "mute"])
@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_a_dead_or_mute_socket_is_replaced_and_leaves_a_stall(fast_clock, tmp_path, exchange, fault):
    async with open_simulator(rate=3) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, ["books"])) as capture:
            await trio.sleep(10)
            getattr(venue.connections[0], fault)()
            await until(lambda: len(venue.connects) == 2, 60, 1)
            await all_live(capture)
            await trio.sleep(1)
    assert [gap.reason for gap in gaps_of(tmp_path / "data")] == ["stall"]


@pytest.mark.filterwarnings("ignore:nothing matches")
@pytest.mark.parametrize(("exchange", "named"), [*((name, 2) for name in EXCHANGES), ("bitopro", 1)])
async def test_an_unknown_symbol_is_a_rejected_gap_and_the_rest_goes_on(
    fast_clock, tmp_path, caplog, exchange, named
):
    async with open_simulator(rate=1) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, symbols=["NO PE?/USDT", "BTC/USDT"][:named])) as capture:
            await trio.sleep(25)
            (status,) = capture.status()
    (gap,) = gaps_of(tmp_path / "data")
    assert (gap.reason, gap.symbol[:2], status.refused, len(venue.connects)) == ("rejected", "NO", 1, 1)
    assert caplog.text.count("refused") == 1
    assert bool(landed_trades(tmp_path / "data", exchange)) == (named == 2)


async def doubly_subscribed(venues, steps=0):
    """Markets move as it polls: each timer of their own would cost a real wait on the mock clock."""

    def is_so(venue):
        counts = Counter(topic for connection in venue.connections for topic in connection.subscriptions)
        return list(counts.values()) == [2] * len(all_channels(venue))

    def moved():
        for venue in venues:
            venue.step(steps)
        return True

    await until(lambda: moved() and all(map(is_so, venues)), 300, 0.5)
    for _ in range(2):
        await trio.sleep(0.5)
        moved()


@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_cutting_the_two_connections_in_turn_fifty_times_loses_and_doubles_nothing(
    fast_clock, tmp_path, exchange
):
    data = tmp_path / "data"
    async with open_simulator(rate=0, keep_books=True) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, all_channels(venue), redundancy=2), roll_every="500ms"):
            await doubly_subscribed([venue], 3)
            first = venue.produced[-1].serial
            for _ in range(50):
                oldest = {}
                for connection in venue.connections:
                    oldest.setdefault(frozenset(connection.subscriptions), connection)
                for connection in oldest.values():
                    venue.step(3)  # so that frames are in flight
                    connection.cut()
                await doubly_subscribed([venue], 3)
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


def liquidating():
    for venue in map(venue_of, EXCHANGES):
        if (own := decoder_of(venue.name).tables.get("liquidations")) and own.extends(LIQUIDATIONS):
            yield venue.name, next(market for market, kind in venue.kinds.items() if kind == "perpetual")


@pytest.mark.parametrize(("exchange", "market"), list(liquidating()))
async def test_each_liquidation_lands_once_over_two_connections_and_is_served(
    fast_clock, tmp_path, exchange, market
):
    data, symbols, channels = tmp_path / "data", ["BTC/USDT", "ETH/USDT"], ["tickers", "liquidations"]
    async with open_simulator(rate=0) as sim:
        venue = sim[exchange]
        async with capturing(tmp_path, feed(venue, channels, symbols, market, redundancy=2)) as capture:
            await all_live(capture)
            for _ in range(3):
                await trio.sleep(3)
                venue.step(20)  # all in one millisecond, so that only counting tells them apart
                venue.connections[0].cut()
                venue.step(20)
            await trio.sleep(1)
    roll(data)
    events = list(Archive(data).replay(table="liquidations"))
    assert len(events) > 20 and all(isinstance(each, Liquidation) for each in events) and not gaps_of(data)
    assert Counter((e.symbol, e.ts_event, e.side, e.price, e.size) for e in events) == Counter(
        (t.symbol, t.ts_ns, t.side, float(t.price), float(t.size)) for t in venue.liquidated
    )

    async def record_again():
        async with serving(data) as url:
            again = {"exchange": exchange, "market": market, "symbols": symbols, "channels": "liquidations"}
            async with capturing(
                tmp_path / "again", again | {"url": url + urlsplit(venue.url(market)).path}
            ) as copy:
                await until(lambda: copy.status()[0].frames >= len({each.ts_recv for each in events}))

    await trio.to_thread.run_sync(trio.run, record_again)  # on the real clock, which the server has
    before, after = (
        Archive(each).load("liquidations").drop(columns="ts_recv") for each in (data, tmp_path / "again/data")
    )
    pd.testing.assert_frame_equal(
        *(each.sort_values("symbol", kind="stable", ignore_index=True) for each in (before, after))
    )


async def test_cutting_both_at_once_is_one_honest_gap_per_stream(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        feeds = [feed(venue, all_channels(venue), redundancy=2) for venue in sim]
        async with capturing(tmp_path, *feeds):
            for cut in (True, False):
                await doubly_subscribed(list(sim), 1)
                for venue in sim if cut else ():
                    venue.cut_all()
    gaps = gaps_of(tmp_path / "data")
    assert list(Counter((gap.exchange, gap.channel, gap.reason) for gap in gaps).values()) == [1] * sum(
        len(all_channels(venue)) for venue in sim
    )


async def test_a_trial_of_every_channel_of_the_perpetuals_passes(tmp_path):
    async with open_simulator(rate=60) as sim:
        feeds = []
        for exchange, market in liquidating():
            channels = list(venue_of(exchange).channels(Endpoint(market)))
            feeds.append(feed(sim[exchange], channels, market=market, rest_url=sim[exchange].rest_url))
        said = (await recorder_async("check", "-c", write_config(tmp_path, feeds), "--connect")).stdout
    assert said.count(" ms ") == len(feeds) and not re.search("FAILED|unknown fields|none yet", said), said


async def test_the_symbols_command_lists_each_venue():
    async with open_simulator() as sim:
        for venue in sim:
            done = await recorder_async("symbols", venue.name, "--rest-url", venue.rest_url)
            assert done.stdout.split() == sorted(venue.symbols())
        venue.fail_rest = True
        assert (
            "HTTP 503"
            in (await recorder_async("symbols", venue.name, "--rest-url", venue.rest_url, code=1)).stderr
        )


async def test_new_listings_are_picked_up_and_a_failed_refresh_keeps_the_list(tmp_path):
    async with open_simulator(rate=5) as sim:

        def topics(venue):
            return sum(len(connection.topics) for connection in venue.connections)

        feeds = [feed(venue, symbols=["*USDT"], rest_url=venue.rest_url, refresh_every="1s") for venue in sim]
        async with capturing(tmp_path, *feeds):
            await until(lambda: all(topics(venue) == 3 for venue in sim))
            for venue in sim:
                venue.list_symbol(venue.symbols()[0].replace("BTC", "龙虾"))
            await until(lambda: all(topics(venue) == 4 for venue in sim))
            asked = {venue: len(venue.requests) for venue in sim}
            for venue in sim:
                venue.fail_rest = True
            await until(lambda: all(len(venue.requests) > asked[venue] + 2 for venue in sim))
            await until(
                lambda: all(any("龙虾" in trade.symbol for trade in venue.delivered) for venue in sim)
            )
            assert [topics(venue) for venue in sim] == [4] * len(EXCHANGES) and len(
                sim["bitget"].connects
            ) == 1
    assert set(Archive(tmp_path / "data").load("trades", symbol="龙虾/USDT").exchange) == {
        venue.name for venue in sim
    }
    assert not [path for path in tmp_path.rglob("*") if "龙虾" in path.name]


async def test_recording_from_the_server_gives_back_the_same_rows(recorded, tmp_path):
    original = Archive(recorded.data)
    frames = [len({event.ts_recv for event in original.replay(venue.name)}) for venue in recorded]
    async with serving(recorded.data) as url:
        feeds = [
            {
                "exchange": v.name,
                "url": url + v.server.path,
                "symbols": "BTC/USDT",
                "channels": all_channels(v),
            }
            for v in recorded
        ]
        async with capturing(tmp_path, *feeds) as capture:
            await until(lambda: [each.frames for each in capture.status()] == frames)
    for venue in recorded:
        for name in (channel.partition(":")[0] for channel in all_channels(venue)):
            before, after = (
                each.load(name, venue.name).drop(columns="ts_recv")
                for each in (original, Archive(tmp_path / "data"))
            )
            pd.testing.assert_frame_equal(before, after)
    assert Archive(tmp_path / "data").load("gaps").empty


async def test_each_markets_list_becomes_the_instruments_table(tmp_path):
    async with open_simulator(rate=0) as sim:
        feeds = [
            feed(venue, symbols=venue.symbols(market)[:1], market=market, rest_url=venue.rest_url)
            for venue in sim
            for market in venue.symbol_formats
        ]
        async with capturing(tmp_path, *feeds) as capture:
            await until(lambda: all(each.listing.instruments for each in capture.feeds()))
    roll(tmp_path / "data")
    for venue in sim:
        listed = table(tmp_path / "data", venue.name, "instruments")
        for market in venue.symbol_formats:
            rows = listed[listed.market == market].set_index("symbol")
            btc, truth = (
                rows.loc[venue.symbols(market)[0]],
                venue.instrument(venue.symbols(market)[0], market),
            )
            assert sorted(rows.index) == sorted(venue.symbols(market)) and rows.ts_recv.nunique() == 1
            assert (btc.base, btc.kind, btc.is_trading) == ("BTC", venue_of(venue.name).kinds[market], True)
            assert btc.is_inverse == (btc.settlement == "BTC") and btc.quote.startswith("USD")
            assert pd.isna(btc.tick_size) or btc.tick_size == float(truth.price(1))


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_its_raw_frames_import_to_the_same_trades(recorded, tmp_path, exchange):
    lines = json_lines(recorder("replay", "--raw", "--exchange", exchange, "--data", recorded.data))
    once = {line["payload"]: line["ts_recv"] for line in reversed(lines)}  # it was recorded twice over
    (tmp_path / "raw.txt").write_text(
        "".join(
            f"{datetime.fromtimestamp(ts / 1e9, UTC):%Y-%m-%dT%H:%M:%S.%f}0Z {payload}\n"
            for payload, ts in sorted(once.items(), key=lambda item: item[1])
            if payload.startswith("{") and json.loads(payload)
        )
    )
    market = ["--market", venue_of(exchange).markets[0]] * (not venue_of(exchange).frames_name_market)
    recorder("import", "--format", "tardis", tmp_path / "raw.txt", "--data", tmp_path / "data", *market)
    assert landed_trades(tmp_path / "data", exchange) == landed_trades(recorded.data, exchange) != Counter()


def test_no_source_file_outside_its_folder_names_a_venue():
    """Help texts, the package's first line and the registry's one aside."""
    names = re.compile(rf"(?i)(?<![a-z])({'|'.join(EXCHANGES)})(?![a-z])")
    found = []
    for path in (ROOT / "recorder").rglob("*.py"):
        relative, text = path.relative_to(ROOT / "recorder"), path.read_text()
        if relative.parts[0] == "venues" and relative.parts[1] in EXCHANGES:
            continue
        excused = {1} if str(relative) == "__init__.py" else set()
        for node in ast.walk(ast.parse(text)):
            is_command = isinstance(node, ast.FunctionDef) and "click." in "".join(
                map(ast.unparse, node.decorator_list)
            )
            if (isinstance(node, ast.keyword) and node.arg == "help") or (
                is_command and ast.get_docstring(node)
            ):
                shown = node.body[0] if is_command else node
                excused.update(range(shown.lineno, shown.end_lineno + 1))
        found += [
            f"{relative}:{number}: {line.strip()}"
            for number, line in enumerate(text.splitlines(), 1)
            if names.search(line) and number not in excused and not line.startswith("EXCHANGES = ")
        ]
    assert not found
