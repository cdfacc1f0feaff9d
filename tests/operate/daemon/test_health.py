"""Every way in which a stream can yield no rows, each in a feed of one real daemon."""

import json
import re
import socket
from contextlib import AsyncExitStack
from types import SimpleNamespace

import httpx
import pytest
import trio

from recorder import Archive
from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.alerts import firing, samples_of
from tests.harness.commands import recorder_async
from tests.harness.daemons import daemon, feed, free_port, until, write_config

KEYS = {f"BITGET_API_{part}": f"the-{part.lower()}" for part in ("KEY", "SECRET", "PASSPHRASE")}
UNLISTED = [f"GONE{number}USDT" for number in range(19)]
NOT_SERVED, LOST, NO_ROWS = "RecorderStreamsNotServed", "RecorderStreamsLost", "RecorderFramesMakeNoRows"

# feed: its state, its streams' condition, a part of the cause, the alert, and what the log says
CASES = {
    "forbidden": (
        "down",
        "disconnected",
        "HTTP 403 'Not available in your region'",
        LOST,
        "may not serve this region",
    ),
    "closed-port": ("down", "disconnected", "connection failed", LOST, "closed-port: connection failed"),
    "expired-login": ("down", "logged_out", "30014", LOST, "check this host's clock"),
    "mostly-refused": ("degraded", "refused", "the venue does not list it", NOT_SERVED, "was refused"),
    "left-out": ("degraded", "unacknowledged", "sent nothing for it", NOT_SERVED, "NO_PE trades was refused"),
    "no-snapshot": ("degraded", "silent", "no snapshot follows", NOT_SERVED, "SOLUSDT books15 is silent"),
    "gone-mute": ("degraded", "silent", "no snapshot follows", NOT_SERVED, "ETHUSDT ticker: it was mute"),
    "behind": ("degraded", "late", "after the venue's time", "RecorderFeedLate", "s behind the venue"),
    "broken-book": ("degraded", "broken_book", "pseq", LOST, "resubscribing usdc-futures BTCPERP books"),
    "renamed-field": (
        "degraded",
        "undecodable",
        "price is missing",
        NO_ROWS,
        "spot BTCUSDT trade cannot be decoded",
    ),
    "some-frames-bad": ("degraded", "undecodable", "unknown value 'both'", NO_ROWS, '"side":"both"'),
    "new-envelope": (
        "degraded",
        "undecodable",
        "neither a topic's data",
        NO_ROWS,
        "(no stream) cannot be decoded",
    ),
    "empty-frames": (
        "degraded",
        "no_rows",
        "its frames are empty",
        NO_ROWS,
        "SOLUSDT publicTrade yields no rows",
    ),
}
# These are listed, and leave their feed live.
NOTED = {
    "quiet": ("silent", "the market may be quiet", None, "SOLUSDT trade is silent"),
    "one-delisted": (
        "refused",
        "does not list it",
        "RecorderSymbolsGoneOrRenamed",
        "GONE-USDT trade was refused",
    ),
    "new-name": (
        "renamed",
        "now calls OLDUSDT NEWUSDT",
        "RecorderSymbolsGoneOrRenamed",
        "renamed OLDUSDT to NEWUSDT",
    ),
}


def misbehave(muted):
    """What the venue does to each feed's frames. Each feed has its own market, symbol and channel."""
    updates = iter(range(10**9))

    def rewrite(payload):
        frame = json.loads(payload)
        arg = frame["arg"]
        match arg["instType"], arg.get("instId", arg.get("symbol")), arg.get("channel", arg.get("topic")):
            case "SPOT", "BTCUSDT", "trade":
                return payload.replace(b'"price"', b'"px"')
            case "USDT-FUTURES", "BTCUSDT", "trade" if frame["action"] == "update" and next(updates) % 2:
                return re.sub(rb'"side":"\w+"', b'"side":"both"', payload)
            case "spot", "SOLUSDT", "publicTrade":
                return json.dumps(frame | {"data": []}).encode()
            case "SPOT", "SOLUSDT", "books15" | "trade":
                return None
            case "SPOT", "ETHUSDT", "ticker" if muted:
                return None
            case "USDC-FUTURES", _, "books":
                return payload.replace(b'"pseq":1', b'"pseq":2')
            case "SPOT", "ETHUSDT", "books5":
                return payload.replace(b'"asks"', b'"venueScore":7,"asks"')
        return payload

    return rewrite


def falling_behind():
    """Dates each frame a little earlier than the one before, on every socket."""
    lags = iter(range(0, 10**12, 250))

    def rewrite(payload):
        lag = next(lags)
        return re.sub(rb'"ts":"(\d+)"', lambda match: b'"ts":"%d"' % (int(match[1]) - lag), payload)

    return rewrite


async def observe(folder):
    port, muted = free_port(), []
    async with AsyncExitStack() as stack:
        sim, other = [
            await stack.enter_async_context(open_simulator(rate=10, extra_symbols=17)) for _ in "ab"
        ]
        closed = stack.enter_context(socket.socket())
        closed.bind(("127.0.0.1", 0))
        bitget = sim["bitget"]
        bitget.rewrite, bitget.login_error = misbehave(muted), (30014, "Request timestamp expired")
        bitget.list_symbol("OLDUSDT")
        bitget.rename_symbol("OLDUSDT", "NEWUSDT")
        sim["bge"].refuse_connections = Response(b"Not available in your region", 403)
        other["bingx"].rewrite = lambda payload: payload.replace(b"dataType", b"topic")
        other["okx"].rewrite = falling_behind()
        listed = {"rest_url": bitget.rest_url}
        feeds = {
            "sound": feed(sim["bingx"], ["trades", "books", "tickers"], market="spot"),
            "forbidden": feed(sim["bge"]),
            "closed-port": feed(other["bge"], url=f"ws://127.0.0.1:{closed.getsockname()[1]}"),
            "expired-login": feed(bitget, ["orders"], private=True),
            "mostly-refused": feed(bitget, ["trades"], ["ETHUSDT", *UNLISTED], **listed),
            "left-out": feed(sim["bitopro"], symbols=["BTC/USDT", "NO/PE"]),
            "no-snapshot": feed(bitget, ["books15"], ["SOLUSDT"]),
            "gone-mute": feed(bitget, ["tickers"], ["BTCUSDT", "ETHUSDT"], stall_after="1s"),
            "broken-book": feed(bitget, ["books", "tickers"], ["BTCPERP"], "usdc-futures"),
            "behind": feed(other["okx"], ["books5"]),
            "renamed-field": feed(bitget),
            "some-frames-bad": feed(bitget, market="usdt-futures"),
            "new-envelope": feed(other["bingx"], symbols=["SOL-USD"], market="coin-m"),
            "empty-frames": feed(bitget, symbols=["SOLUSDT"], api="v3"),
            "quiet": feed(bitget, symbols=["SOLUSDT"]),
            "one-delisted": feed(
                sim["bingx"], symbols=[*sim["bingx"].symbols(), "GONE-USDT"], rest_url=sim["bingx"].rest_url
            ),
            "new-name": feed(bitget, ["trades", "books"], ["OLDUSDT", "SIM0001USDT"]),
            "new-field": feed(bitget, ["books5"], ["ETHUSDT"]),
            "no-match": feed(bitget, symbols=["*EUR"], **listed),
        }
        config = write_config(
            folder, [table | {"name": name} for name, table in feeds.items()], roll_every="3s", metrics=port
        )
        expected = {name: case[1] for name, case in CASES.items()} | {
            name: case[0] for name, case in NOTED.items()
        }

        def feeds_now():
            return {each["name"]: each for each in (running.status() or {"feeds": []})["feeds"]}

        def shows_all():
            found = {
                name: {fault["condition"] for fault in each["faults"]} for name, each in feeds_now().items()
            }
            return all(condition in found[name] for name, condition in expected.items())

        async with (
            daemon(config, env=KEYS) as running,
            httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}") as http,
        ):
            await until(lambda: feeds_now().get("gone-mute", {}).get("frames", 0) > 80)
            muted.append(True)
            for _ in range(5):  # a broken book is sound for a moment after each new snapshot
                await until(shows_all, 90)
                seen = SimpleNamespace(
                    health=await http.get("/health"),
                    metrics=(await http.get("/metrics")).text,
                    text=(await recorder_async("status", "-c", config, code=1)).stdout,
                )
                if all("broken_book" in each for each in (seen.health.text, seen.text)) and shows_all():
                    break
            assert await running.stop() == 0
    seen.feeds = {each["name"]: each for each in seen.health.json()["feeds"]}
    seen.log, seen.data, seen.bitget = running.log, running.data, bitget
    return seen


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    return trio.run(observe, tmp_path_factory.mktemp("health"))


def counted(seen, metric, name, **labels):
    wanted = {"feed": name, **labels}.items()
    (value,) = [s.value for s in samples_of(seen.metrics) if s.name == metric and wanted <= s.labels.items()]
    return value


@pytest.mark.parametrize("name", CASES)
def test_a_failure_shows_in_status_health_a_metric_an_alert_and_the_log(seen, name):
    state, condition, cause, alert, logged = CASES[name]
    assert re.search(rf"(?m)^{name} +{state} ", seen.text)
    assert re.search(rf"(?m)^{name}: {condition}: .*{re.escape(cause)}", seen.text)
    assert seen.health.status_code == 503
    assert any(
        each.startswith(f"{name} is {state}") and cause in each for each in seen.health.json()["problems"]
    )
    assert counted(seen, "recorder_failing_streams", name, condition=condition) >= 1
    assert {alert, "RecorderFeedDown"} <= firing(seen.metrics, name)
    assert logged in seen.log


@pytest.mark.parametrize("name", NOTED)
def test_what_is_no_failure_is_listed_and_pages_nobody(seen, name):
    condition, cause, alert, logged = NOTED[name]
    assert seen.feeds[name]["state"] == "live" and logged in seen.log
    assert re.search(rf"(?m)^note: {name}: {condition}: .*{cause}", seen.text)
    assert counted(seen, "recorder_noted_streams", name, condition=condition) >= 1
    assert firing(seen.metrics, name) == {alert or "RecorderFeedSilent"}


def test_a_sound_feed_beside_them_shows_nothing(seen):
    assert (seen.feeds["sound"]["state"], seen.feeds["sound"]["faults"]) == ("live", [])
    assert not firing(seen.metrics, "sound") and not seen.feeds["sound"]["unknown_fields"]


def test_a_renamed_field_is_one_log_line_with_the_stream_the_field_and_a_sample(seen):
    (line,) = [line for line in seen.log.splitlines() if "price is missing" in line]
    assert "bitget spot BTCUSDT trade" in line and '"px":"7' in line
    assert counted(seen, "recorder_undecodable_frames_total", "renamed-field") > 10


def test_the_delay_is_a_column_of_status_and_a_metric(seen):
    assert float(re.search(r"(?m)^behind +degraded .* ([\d.]+) s$", seen.text)[1]) > 10
    assert (
        counted(seen, "recorder_delay_seconds", "behind")
        > 10
        > counted(seen, "recorder_delay_seconds", "sound")
    )


def test_status_names_every_refused_stream(seen):
    assert all(re.search(rf"(?m)^mostly-refused: refused: {symbol} trade", seen.text) for symbol in UNLISTED)


def test_a_pattern_that_matches_nothing_is_down(seen):
    assert "no-match is down: no listed symbol matches *EUR" in seen.text
    assert "RecorderFeedDown" in firing(seen.metrics, "no-match") and "no listed symbol matches" in seen.log


def test_an_unknown_field_is_reported_once_and_is_no_failure(seen):
    assert seen.log.count("has a field that no schema knows: venueScore") == 1
    assert "note: new-field: books5 has a field that Parquet lacks: venueScore" in seen.text
    assert firing(seen.metrics, "new-field") == {"RecorderUnknownFields"}


def test_a_renamed_symbol_lands_under_its_new_name_with_no_gap(seen):
    gaps = Archive(seen.data).load("gaps", "bitget")
    books = Archive(seen.data).load("books", "bitget", "NEWUSDT")
    assert not gaps.symbol.isin(["OLDUSDT", "NEWUSDT"]).any()
    assert len(books) > 500 and not books.in_gap.any() and seen.feeds["new-name"]["resyncs"] == 0
