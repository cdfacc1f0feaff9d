"""Proxies and local addresses, through real proxy programs on loopback."""

import shutil
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager
from urllib.parse import quote

import pytest

from recorder import UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.capture.config.file import read_config
from recorder.journal.reader import journal_records
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import all_live, capturing, daemon, feed, free_port, until, write_config

PASSWORD, EXIT = "s3cr.et-pw", "127.0.0.9"  # each proxy connects on from that address


def command_of(program, scheme, port, folder):
    if program == "pproxy":
        # It fails on today's uvloop, which `make test-clients` brings in.
        code = "import sys; sys.modules['uvloop'] = None; import pproxy.server; pproxy.server.main()"
        listen = f"{scheme}://127.0.0.1:{port}/@{EXIT}#user:{PASSWORD}"
        return [sys.executable, "-c", code, "--auth", "0", "-l", listen]
    if program == "microsocks":
        return [program, "-i", "127.0.0.1", "-p", str(port), "-u", "user", "-P", PASSWORD, "-b", EXIT]
    (folder / "proxy.conf").write_text(
        f"Port {port}\nListen 127.0.0.1\nBind {EXIT}\nBasicAuth user {PASSWORD}\n"
    )
    return [program, "-d", "-c", folder / "proxy.conf"]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@asynccontextmanager
async def proxy(folder, program="pproxy", scheme="socks5"):
    port = free_port()
    command = command_of(program, scheme, port, folder)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            await until(lambda: is_listening(port))
            yield f"{scheme}://user:{quote(PASSWORD).replace('.', '%2E')}@127.0.0.1:{port}"
        finally:
            process.kill()


def if_installed(program, scheme):
    is_missing = not shutil.which(program)
    return pytest.param(program, scheme, marks=pytest.mark.skipif(is_missing, reason=f"needs {program}"))


@pytest.mark.parametrize(
    ("program", "scheme"),
    [
        ("pproxy", "http"),
        ("pproxy", "socks5"),
        if_installed("tinyproxy", "http"),
        if_installed("microsocks", "socks5"),
    ],
)
async def test_sockets_and_rest_go_through_the_proxy_and_its_password_is_kept_nowhere(
    tmp_path, program, scheme
):
    async with proxy(tmp_path, program, scheme) as url, open_simulator() as sim:
        good, bad = sim["bitget"], sim["bingx"]
        feeds = [
            feed(good, symbols=["BTC*"], rest_url=good.rest_url),
            feed(bad, rest_url=bad.rest_url, proxy=url.replace("user:", "other:")),
        ]
        done = await recorder_async(
            "run", "-c", write_config(tmp_path, feeds), "--proxy", url, "--duration", "3s", code=1
        )
    assert (
        good.delivered and good.requests and {peer for peer, _ in good.clients} == {EXIT} and not bad.clients
    )
    assert "bingx-swap was never subscribed" in done.stderr and "proxy failed" in done.stderr
    records = [
        r.payload
        for name in ("bitget", "bingx")
        for _, r in journal_records(LocalFolder(tmp_path / "data"), name)
    ]
    files = [path.read_bytes() for path in (tmp_path / "data").rglob("*") if path.is_file()]
    assert b"et-pw" not in b"".join([*records, *files, (done.stdout + done.stderr).encode()])


async def test_the_environments_proxy_is_used_only_on_request_and_a_failure_mentions_it(
    tmp_path, monkeypatch
):
    async with proxy(tmp_path) as url, open_simulator() as sim:
        monkeypatch.setenv("HTTPS_PROXY", url)
        sim["bge"].refuse_connections = True
        feeds = feed(sim["bitget"], proxy="none"), feed(sim["bingx"]), feed(sim["bge"], proxy="none")
        async with capturing(tmp_path, *feeds, proxy="env") as capture:
            await until(lambda: [each.state for each in capture.status()] == ["live", "live", "down"])
            error = capture.status()[2].error
    assert [{peer for peer, _ in sim[name].clients} for name in ("bitget", "bingx")] == [
        {"127.0.0.1"},
        {EXIT},
    ]
    assert 'HTTPS_PROXY is set, and is not used unless proxy = "env"' in error and "et-pw" not in error


@pytest.mark.parametrize(
    "written", ["ftp://u:hunter2@host:1", "http://u:hunter2/x@host:1", "u:hunter2@host", "env"]
)
def test_a_bad_proxy_is_refused_without_being_quoted(tmp_path, written):
    with pytest.raises(UsageError, match=r"proxy: (expected http://|it is \"env\", but none)") as refusal:
        read_config({"proxy": written, "feed": {"exchange": "bge", "symbols": "BTC/USDT"}}, tmp_path)
    assert "hunter2" not in str(refusal.value)


async def test_each_local_address_has_caps_of_its_own(tmp_path):
    symbols = [f"S{number}-USDT" for number in range(7000)]
    async with open_simulator() as sim:
        venue = sim["bingx"]
        big = [feed(venue, symbols=symbols, market=market) for market in ("swap", "spot")]
        refused = await recorder_async("check", "-c", write_config(tmp_path, big), code=2)
        config = write_config(tmp_path, [big[0], big[1] | {"local_address": EXIT}])
        planned = await recorder_async("check", "-c", config)
        async with capturing(tmp_path, feed(venue, rest_url=venue.rest_url, local_address=EXIT)) as capture:
            await all_live(capture)
            await until(lambda: venue.requests)
    assert (
        "`local_address` or a `proxy`" in refused.stderr
        and f"bingx from {EXIT}: 35 connections" in planned.stdout
    )
    assert {peer for peer, _ in venue.clients} == {EXIT}


async def test_shards_on_one_host_share_their_addresses_sockets(tmp_path):
    async with open_simulator(rate=0, extra_symbols=67) as sim:
        venue = sim["bingx"]
        config = write_config(tmp_path, [feed(venue, symbols=[symbol]) for symbol in venue.symbols()])
        async with (
            daemon(config, "--shard", "1/2", role="run1of2") as one,
            daemon(config, "--shard", "2/2", role="run2of2") as two,
        ):
            await until(lambda: len(venue.connections) == 60)
            await until(
                lambda: any(
                    "that this address may open are in use" in str(each.status()) for each in (one, two)
                )
            )
            # Two more reports of each daemon, so that every waiting connection has had its turns.
            later = time.time_ns() + 15 * 10**8
            await until(lambda: all(shard.status()["updated"] > later for shard in (one, two)))
            assert len(venue.connects) == 60 and not sim.breaches
