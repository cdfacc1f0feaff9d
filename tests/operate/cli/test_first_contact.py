"""A bounded `run`, and `check --connect`, as a new operator meets them."""

import json
import re
import socket
import time

import pytest

from recorder.venues.simulator import open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.commands import recorder, recorder_async
from tests.harness.daemons import feed, write_config
from tests.harness.journals import table
from tests.harness.truth import all_channels

KEYS = {f"BITGET_API_{part}": f"the-{part.lower()}" for part in ("KEY", "SECRET", "PASSPHRASE")}


def run(venue, folder, symbol="BTCUSDT", *, code):
    options = "--exchange", venue.name, "--url", venue.url(), "--rest-url", venue.rest_url, "--duration", "3s"
    return recorder_async("run", *options, "--symbol", symbol, cwd=folder, code=code)


async def test_a_run_ends_with_the_frames_rows_and_gaps_of_this_run_alone(tmp_path):
    async with open_simulator() as sim:
        before = 0
        for _ in range(2):
            said = (await run(sim["bingx"], tmp_path, code=0)).stdout
            frames, rows, gaps = re.search(
                r"bingx-swap +live +(\S+) +(\S+) +(\d+)", said.replace(",", "")
            ).groups()
            total = sum(
                len(table(tmp_path / "data", "bingx", name)) for name in ("trades", "books", "tickers")
            )
            assert (int(rows), gaps) == (total - before, "0") and 0 < int(frames) < int(rows)
            before = total


async def test_a_forbidden_handshake_fails_with_its_status_its_body_and_the_likely_cause(tmp_path):
    async with open_simulator() as sim:
        sim["bitget"].refuse_connections = Response(b"<h1>Access\ndenied</h1>", 403)
        done = await run(sim["bitget"], tmp_path, code=1)
    assert re.search(r"bitget-spot +down +0 +0 +3", done.stdout)
    assert re.search(
        r"error: bitget-spot was never subscribed.*HTTP 403 '<h1>Access denied.*region.*banned", done.stderr
    )


@pytest.mark.parametrize(("exchange", "symbol"), [("bitget", "BTCUSTD"), ("bitopro", "BTC_USTD")])
async def test_a_mistyped_symbol_fails_with_the_nearest_listed(tmp_path, exchange, symbol):
    async with open_simulator() as sim:
        done = await run(sim[exchange], tmp_path, symbol, code=1)
    assert re.search(r"never subscribed.*the nearest are BTC_?USDT", done.stderr)


async def test_a_channel_of_which_nothing_decodes_fails_the_run(tmp_path):
    async with open_simulator() as sim:
        sim["bitget"].rewrite = lambda payload: payload.replace(b'"price"', b'"px"')
        done = await run(sim["bitget"], tmp_path, code=1)
    assert "error: bitget-spot sent trade of which nothing became a row: price is missing" in done.stderr


async def test_missing_keys_stop_their_own_feed_alone(tmp_path):
    async with open_simulator() as sim:
        private = feed(sim["bitget"], ["orders"], private=True)
        config = write_config(tmp_path, [private, feed(sim["bitget"])])
        done = await recorder_async("run", "-c", config, "--duration", "2s", code=1)
        alone = await recorder_async("run", "-c", write_config(tmp_path, [private]), code=2)
    assert re.search(r"private +stopped.*\n.*spot +live +[1-9]", done.stdout)
    assert "needs BITGET_API_KEY" in done.stderr and "needs BITGET_API_KEY" in alone.stderr


async def test_made_up_data_is_not_mixed_with_real_data_unseen(tmp_path):
    async with open_simulator() as sim:
        assert "made-up" not in (await run(sim["bge"], tmp_path, code=0)).stderr
        assert "holds real data" in (await recorder_async("demo", "--data", tmp_path / "data", code=2)).stderr
        await recorder_async("demo", "--data", tmp_path / "demo/data", "--duration", "2s")
        assert "holds made-up data" in (await run(sim["bge"], tmp_path / "demo", code=0)).stderr


async def test_check_connect_passes_every_venue_and_saves_only_public_frames(tmp_path):
    async with open_simulator() as sim:
        sim["bitget"].add_account("the-key", "the-passphrase", "the-secret")
        feeds = [feed(venue, all_channels(venue), ["*USDT"], rest_url=venue.rest_url) for venue in sim]
        config = write_config(tmp_path, [*feeds, feed(sim["bitget"], ["balances"], private=True)])
        done = await recorder_async(
            "check", "-c", config, "--connect", "--save", tmp_path / "frames", env=KEYS
        )
    for step in ("name lookup", "handshake", "acks", "decoding", "clock"):
        assert len(re.findall(rf"(?m)^  ok +{step}", done.stdout)) == len(feeds) + 1, done.stdout
    assert len(re.findall(r"ok +REST +3 instruments", done.stdout)) == len(feeds)
    saved = [json.loads(line) for line in (tmp_path / "frames").read_text().splitlines()]
    assert {line["exchange"] for line in saved} == {venue.name for venue in sim}
    assert not [line for line in saved if re.search("account|login", line["payload"])]
    assert not (tmp_path / "data").exists()


async def test_check_connect_names_the_step_that_fails_and_what_to_do(tmp_path):
    async with open_simulator() as sim, open_simulator(start_ns=time.time_ns() - 60 * 10**9) as late:
        bitget = sim["bitget"]
        bitget.rewrite = lambda payload: (
            None
            if b"books5" in payload
            else payload.replace(b'"lastPr"', b'"x"').replace(b'"price"', b'"px"')
        )
        sim["bge"].refuse_connections, sim["bingx"].fail_rest = Response(b"no", 451), True
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            feeds = {
                "connection": feed(sim["bge"], url=f"ws://127.0.0.1:{closed.getsockname()[1]}"),
                "TLS": feed(sim["bge"], url=sim["bge"].url().replace("ws:", "wss:")),
                "handshake": feed(sim["bge"]),
                "login": feed(bitget, ["orders"], private=True),
                "acks": feed(bitget, ["books"], ["BTCUSTD"], rest_url=bitget.rest_url),
                "first books5 frame": feed(bitget, ["books5"]),
                "decoding": feed(bitget, market="usdt-futures"),
                "REST": feed(sim["bingx"], rest_url=sim["bingx"].rest_url),
                "clock": feed(late["bingx"], market="spot", rest_url=late["bingx"].rest_url),
            }
            config = write_config(tmp_path, [table | {"name": name} for name, table in feeds.items()])
            done = await recorder_async("check", "-c", config, "--connect", env=KEYS, code=1)
    failed = re.findall(r"(?m)^error: (.*?): (.*?): (.*)", done.stderr)
    assert [(name, step) for name, step, _ in failed if name != step] == [("acks", "symbol BTCUSTD")]
    assert {name for name, step, advice in failed if name == step and advice} == set(feeds)
    assert "the nearest are BTCUSDT" in done.stderr and re.search(r"(59|60),\d+ ms ahead", done.stdout)


def test_save_needs_connect(tmp_path):
    assert "give both" in recorder("check", "--save", tmp_path / "frames", code=2).stderr
