"""Backfills that are owed, and other troubles that pass."""

import json
import time
from collections import Counter
from itertools import pairwise

import pytest
import trio

from recorder.base.times import DAY
from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.truth import key_of, landed_trades

KEYS = {f"BITGET_API_{part}": f"the-{part.lower()}" for part in ("KEY", "SECRET", "PASSPHRASE")}


def histories(venue):
    return [target for target in venue.requests if "fills" in target]


async def miss_trades(venue, capture, count=30):
    await all_live(capture)
    venue.cut_all()
    venue.step(count)
    await until(lambda: capture.status()[0].backfills_owed)


@pytest.mark.parametrize(
    "failure",
    [
        *(Response({"code": code, "msg": "try again"}, 400) for code in ("45001", "40725")),
        *(Response({"code": code, "msg": "try again"}) for code in ("40808", "40015")),
        Response(status=503),
        Response(b"<html>maintenance</html>"),
    ],
)
@pytest.mark.filterwarnings("ignore:nothing matches")
async def test_an_outage_stays_owed_through_failures_and_a_restart(fast_clock, tmp_path, failure):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.trade_snapshots, venue.fail_rest = False, failure
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await miss_trades(venue, capture)
            await until(lambda: "fills-history answered" in str(capture.status()[0].notes), 600, 1)
            assert capture.status()[0].backfills_owed == 1
        assert not landed_trades(tmp_path / "data", "bitget")
        (owed,) = [
            each for each in json.loads(next(tmp_path.glob("data/run/outages*")).read_text()) if each[2]
        ]
        venue.fail_rest, asked = False, len(histories(venue))
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await all_live(capture)
            await until(lambda: not capture.status()[0].backfills_owed, 600, 1)
    assert f"startTime={owed[1] // 10**6}" in histories(venue)[asked]
    assert not [each for each in json.loads(next(tmp_path.glob("data/run/outages*")).read_text()) if each[2]]


async def test_a_stream_that_is_down_when_the_recorder_stops_is_filled_from_when_it_went_down(
    virtual_clock, tmp_path
):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.trade_snapshots = False
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await all_live(capture)
            venue.refuse_connections = True
            venue.cut_all()
            venue.step(30)
            await trio.sleep(6)  # longer than the margin by which a backfill reaches back
        venue.refuse_connections = False
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await until(lambda: histories(venue) and not capture.status()[0].backfills_owed)
    assert landed_trades(tmp_path / "data", "bitget") == Counter(map(key_of, venue.produced)) != Counter()


async def test_what_lies_beyond_the_venues_history_is_named_and_the_rest_is_fetched(tmp_path, caplog):
    now = time.time_ns()
    (tmp_path / "data/run").mkdir(parents=True)
    (tmp_path / "data/run/outages-bitget-run.json").write_text(
        json.dumps([[["spot", "BTCUSDT", "trade"], now - 100 * DAY, now - 89 * DAY - DAY * 3 // 4]])
    )
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await until(lambda: histories(venue) and not capture.status()[0].backfills_owed)
            (note,) = capture.status()[0].notes
        options = (
            "--exchange",
            "bitget",
            "--symbol",
            "ETHUSDT",
            "--rest-url",
            venue.rest_url,
            "--data",
            tmp_path,
        )
        done = await recorder_async("backfill", *options, "--from", "-100d", code=1)
    assert all("is beyond the venue's history" in said for said in (note, caplog.text, done.stderr))
    assert sum(landed_trades(tmp_path, "bitget").values()) == 50


async def test_a_refusal_that_will_not_pass_is_given_up_aloud(tmp_path):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url)) as capture:
            await until(lambda: venue.requests)
            venue.fail_rest = Response({"code": "40034", "msg": "Parameter does not exist"}, 400)
            await miss_trades(venue, capture)
            await until(lambda: not capture.status()[0].backfills_owed)
            assert "40034" in capture.status()[0].notes[-1] and len(histories(venue)) == 1


@pytest.mark.parametrize("steps", [30, 400])
async def test_v3_coin_futures_are_filled_from_v3_as_far_as_it_reaches(tmp_path, steps):
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.trade_snapshots = False
        config = feed(venue, symbols=["BTCUSD_CM"], market="coin-futures", api="v3", rest_url=venue.rest_url)
        async with capturing(tmp_path, config) as capture:
            await miss_trades(venue, capture, steps)
            await until(lambda: not capture.status()[0].backfills_owed)
            notes = capture.status()[0].notes
    assert [target.partition("?")[0] for target in histories(venue)] == ["/api/v3/market/fills"]
    assert {key[2] for key in landed_trades(tmp_path / "data", "bitget")} == {
        t.trade_id for t in venue.produced[-100:]
    }
    assert bool(notes) == (len(venue.produced) > 100)


@pytest.mark.parametrize("code", [30014, 30005])
async def test_a_login_that_may_pass_is_tried_for_ever_and_a_lost_one_is_renewed(
    fast_clock, tmp_path, monkeypatch, code
):
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.add_account("the-key", "the-passphrase", "the-secret")
        venue.login_error = code, "Request timestamp expired"
        async with capturing(tmp_path, feed(venue, ["orders"], private=True)) as capture:
            await until(lambda: len(venue.connects) > 10, 600, 5)
            venue.login_error = None
            await all_live(capture)
            connects = len(venue.connects)
            venue.connections[0].server.error(30004, "User not logged in")
            await until(lambda: len(venue.connects) > connects)
            await all_live(capture)
            assert venue.connections[-1].server.logged_in


@pytest.mark.parametrize("status", [429, 418])
async def test_retry_after_holds_back_every_handshake_and_request_of_the_address(
    fast_clock, tmp_path, status
):
    async with open_simulator(rate=0) as sim:
        venue = sim["bingx"]
        venue.refuse_connections = venue.fail_rest = Response(status=status, headers={"Retry-After": "200"})
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url), feed(venue, market="spot")):
            await trio.sleep(190)
            assert (len(venue.connects), len(venue.requests)) == (2, 1)
            await trio.sleep(60)
    assert (
        len(venue.requests) == 2
        and max(later - earlier for earlier, later in pairwise(venue.connects)) >= 200
    )
    assert {agent.partition("/")[0] for _, agent in venue.clients} == {"tick-recorder"}


@pytest.mark.parametrize(
    ("exchange", "market", "trading", "idle"),
    [
        ("bitget", "usdt-futures", ["limit_open", "restrictedAPI"], ["maintain", "off", "listed"]),
        ("bitget", "spot", ["limit_close", "gray"], ["halt", "offline"]),
        ("bingx", "spot", ["29"], ["0", "5", "25", "30"]),
        ("bge", "spot", [], ["off", "pause"]),
        ("bitopro", "spot", [], ["maintain"]),
        ("okx", "swap", ["post_only"], ["suspend", "preopen"]),
        ("bybit", "linear", ["PreLaunch"], ["Delivering"]),
    ],
)
async def test_a_pattern_takes_what_still_trades_and_logs_what_it_leaves_out(
    tmp_path, caplog, exchange, market, trading, idle
):
    caplog.set_level("INFO")
    async with open_simulator(rate=0, extra_symbols=4) as sim:
        venue = sim[exchange]
        venue.statuses = dict(zip(venue.symbols(market), idle + trading, strict=False))
        async with capturing(
            tmp_path, feed(venue, symbols=["*"], market=market, rest_url=venue.rest_url)
        ) as capture:
            await until(lambda: capture.status()[0].state == "live")
            recorded = {topic.symbol for connection in venue.connections for topic in connection.topics}
    assert recorded == set(venue.symbols(market)[len(idle) :])
    assert f"leaving out {len(idle)} matching symbols" in caplog.text and repr(idle[0]) in caplog.text


@pytest.mark.parametrize(("extra", "excused"), [(17, True), (2, False)])
async def test_a_few_refused_symbols_stop_failing_their_feed_after_an_hour(
    fast_clock, tmp_path, monkeypatch, extra, excused
):
    monkeypatch.setattr("recorder.capture.health._EXCUSED_AFTER", 30)
    async with open_simulator(rate=0, extra_symbols=extra) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, symbols=[*venue.symbols(), "GONE"])) as capture:
            await trio.sleep(25)
            assert capture.status()[0].state == "degraded"
            await trio.sleep(10)
            assert capture.status()[0].state == ("live" if excused else "degraded")


async def test_margin_channels_are_addressed_as_bitget_documents(fast_clock, tmp_path, monkeypatch):
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.add_account("the-key", "the-passphrase", "the-secret")
        feeds = [
            feed(venue, ["index-price"], market="margin"),
            feed(venue, ["account-isolated", "orders-isolated"], market="margin", private=True),
        ]
        async with capturing(tmp_path, *feeds) as capture:
            await all_live(capture)
            sent = [
                json.loads(text)
                for each in venue.connections
                for text in each.received
                if '"subscribe' in text
            ]
    assert sorted(tuple(arg.items())[1:] for request in sent for arg in request["args"]) == [
        (("channel", "account-isolated"), ("coin", "default")),
        (("channel", "index-price"), ("instId", "default")),
        (("channel", "orders-isolated"), ("instId", "BTCUSDT")),
    ]
