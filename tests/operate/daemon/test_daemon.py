"""The daemon as a real process, seen as systemd and an operator see it."""

import json
import os
import re
import signal
import socket
import subprocess
import time
from collections import Counter

import httpx
import trio

from recorder.venues.simulator import open_simulator
from tests.conftest import ROOT
from tests.harness.commands import COMMAND, recorder_async
from tests.harness.daemons import daemon, feed, fill_disk, free_port, is_alive, until, write_config
from tests.harness.journals import table
from tests.harness.truth import check_books, gaps_of, key_of, landed_trades


class Systemd:
    def __init__(self, path):
        self._socket, self._said = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), []
        self._socket.bind(str(path))
        self._socket.setblocking(False)
        self.env = {"NOTIFY_SOCKET": str(path), "WATCHDOG_USEC": "400000"}

    def said(self):
        try:
            while True:
                self._said += self._socket.recv(4096).decode().splitlines()
        except BlockingIOError:
            return self._said

    async def is_fed(self):
        count = self.said().count("WATCHDOG=1")
        return await until(lambda: self.said().count("WATCHDOG=1") > count + 2)

    async def is_starved(self):
        """Waits until nothing has come for a second, which is over twice the watchdog's period."""
        with trio.fail_after(20):
            count = None
            while count != (count := self.said().count("WATCHDOG=1")):
                await trio.sleep(1)


async def test_notify_reload_and_a_clean_stop(tmp_path, tmp_path_factory):
    systemd, data = Systemd(tmp_path_factory.mktemp("n") / "s"), tmp_path / "data"
    async with open_simulator() as sim:
        config = write_config(tmp_path, [feed(sim["bitget"]), feed(sim["bge"])])
        async with daemon(config, env=systemd.env) as running:
            await until(lambda: "STATUS=2 of 2 feeds live" in systemd.said())
            sim["bge"].refuse_connections = True
            sim["bge"].cut_all()
            await until(lambda: any("bge-spot is down" in line for line in systemd.said()))
            await systemd.is_fed()  # an exchange's outage is no reason to restart

            config.write_text(config.read_text().replace("symbols", "symbolz"))
            running.process.send_signal(signal.SIGHUP)
            await until(lambda: systemd.said().count("READY=1") == 2)
            await until(lambda: "the old config runs on" in running.log)
            write_config(
                tmp_path, [feed(sim["bitget"], symbols=["BTC/USDT", "ETH/USDT"]), feed(sim["bingx"])]
            )
            running.process.send_signal(signal.SIGHUP)
            await until(
                lambda: (
                    systemd.said()
                    and sim["bingx"].delivered
                    and len(sim["bitget"].connections[0].topics) == 2
                )
            )
            assert len(sim["bitget"].connects) == 1

            process = await trio.run_process(
                [*COMMAND, "run", "-c", config], check=False, capture_stderr=True
            )
            assert process.returncode == 1 and b"already running" in process.stderr
            systemd.said()
            assert await running.stop() == 0
    states = [line for line in systemd.said() if line.startswith(("READY", "RELOADING", "STOPPING"))]
    assert states == ["READY=1", *["RELOADING=1", "READY=1"] * 2, "STOPPING=1"]
    for name in ("bitget", "bingx", "bge"):
        assert sorted(table(data, name, "trades").trade_id) == sorted(t.trade_id for t in sim[name].delivered)


async def test_the_watchdog_starves_while_the_journal_writer_is_stuck(tmp_path, tmp_path_factory):
    systemd = Systemd(tmp_path_factory.mktemp("n") / "s")
    async with (
        open_simulator() as sim,
        daemon(write_config(tmp_path, [feed(sim["bitget"])], roll_every="200ms"), env=systemd.env) as running,
    ):
        await until(lambda: systemd.said() and list(tmp_path.glob("data/journal/*/*/*")))
        await systemd.is_fed()
        (tmp_path / "data/journal").rename(tmp_path / "aside")
        (tmp_path / "data/journal").touch()
        await until(lambda: systemd.said() and "cannot write the journal" in running.log)
        await systemd.is_starved()
        (tmp_path / "data/journal").unlink()
        (tmp_path / "aside").rename(tmp_path / "data/journal")
        await systemd.is_fed()


async def test_after_kill_9_the_next_start_recovers_and_records_the_downtime(tmp_path):
    async with open_simulator() as sim:
        venue = sim["bingx"]
        config = write_config(tmp_path, [feed(venue)])
        async with daemon(config) as running:
            await running.live()
            first = await until(lambda: running.status()["roll_pid"])
            os.kill(first, signal.SIGKILL)
            second = await until(
                lambda: running.status()["roll_pid"] != first and running.status()["roll_pid"]
            )
            killed = time.time_ns()
            await running.stop(signal.SIGKILL)
        await until(lambda: not is_alive(second))
        with next(tmp_path.glob("data/journal/bingx/*/*open*")).open("ab") as segment:
            segment.write(b"\x28\xb5\x2f\xfd torn")
        async with daemon(config) as running:
            await running.live()
            assert await running.stop(signal.SIGINT) == 0
    (gap,) = table(tmp_path / "data", "bingx", "gaps").itertuples()
    assert gap.reason == "not_running" and gap.ts_start.value < killed < gap.ts_end.value
    landed = landed_trades(tmp_path / "data", "bingx")
    assert all(
        landed[key_of(t)] == 1
        for t in venue.delivered
        if not gap.ts_start.value - 10**9 < t.made_ns < gap.ts_end.value
    )
    await recorder_async("verify", "--data", tmp_path / "data")


async def test_a_full_disk_is_loud_keeps_the_socket_and_ends_by_itself(tmp_path):
    port, data = free_port(), tmp_path / "data"
    async with (
        open_simulator(rate=200, keep_books=True) as sim,
        httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}") as http,
    ):
        venue = sim["bitget"]
        config = write_config(
            tmp_path, [feed(venue, ["trades", "books"])], buffer="300kB", metrics=f"127.0.0.1:{port}"
        )
        async with daemon(config) as running:
            await running.live()
            assert (await http.get("/health")).status_code == 200
            fill_disk(running.process.pid)
            await until(lambda: "frames are being dropped" in running.log)
            with trio.fail_after(60):
                while "dropping frames" not in (health := await http.get("/health")).text:
                    await trio.sleep(0.1)
            metrics = (await http.get("/metrics")).text
            fill_disk(running.process.pid, full=False)
            await until(lambda: "resubscribing" in running.log)
            await until(lambda: (own := running.status()["feeds"][0])["resyncs"] and own["state"] == "live")
            assert await running.stop() == 0
    assert health.status_code == 503 and "dropping frames" in health.text and len(venue.connects) == 1
    assert re.search(r'recorder_frames_shed_total\{journal="bitget"\} [1-9]', metrics)
    alerted = set(re.findall(r"recorder_\w+", (ROOT / "systemd/alerts.yml").read_text()))
    alerted = {name for name in alerted if "_audit_" not in name}  # those come with the first audit
    assert alerted and alerted <= set(re.findall(r"(?m)^recorder_\w+", metrics))
    overflows = [gap for gap in gaps_of(data) if gap.reason == "overflow"]
    assert {gap.channel for gap in overflows} == {"trade", "books"} and "frames" in overflows[0].detail
    assert check_books(data, venue) > 100


async def test_a_crossed_book_is_resynchronised_after_the_roll_that_finds_it(tmp_path):
    async with open_simulator() as sim:
        async with daemon(
            write_config(tmp_path, [feed(sim["bingx"], ["books"])], roll_every="500ms")
        ) as running:
            await running.live()
            sim["bingx"].cross_book("BTC-USDT")
            await until(lambda: running.status()["feeds"][0]["resyncs"] == 1)
            await running.live()
            assert await running.stop() == 0
        assert len(sim["bingx"].connects) == 1
    assert {gap.reason for gap in gaps_of(tmp_path / "data")} == {"crossed_book"}


async def test_books_that_stay_crossed_are_fetched_afresh_long_before_a_roll(tmp_path):
    async with open_simulator(rate=5) as sim:
        venues = [sim[name] for name in ("bitget", "bingx", "binance", "okx", "bybit")]
        config = write_config(tmp_path, [feed(venue, ["books"]) for venue in venues], roll_every="1d")
        async with daemon(config) as running:
            await running.live()
            for venue in venues:
                venue.cross_book(venue.symbols()[0])
            await until(lambda: all(status["resyncs"] == 1 for status in running.status()["feeds"]))
            await running.live()
            assert not list(tmp_path.glob("data/parquet/*/books"))
            assert await running.stop() == 0
    gaps = gaps_of(tmp_path / "data")
    assert {(gap.exchange, gap.reason) for gap in gaps} == {(venue.name, "crossed_book") for venue in venues}
    assert max(gap.ts_end - gap.ts_start for gap in gaps) < 30 * 10**9


async def test_what_the_roll_process_prints_harms_nothing(tmp_path):
    (tmp_path / "site").mkdir()
    guard = (ROOT / "tests/guard/sitecustomize.py").read_text()
    (tmp_path / "site/sitecustomize.py").write_text(f"{guard}\nprint('hello from the site', flush=True)\n")
    async with open_simulator() as sim:
        config = write_config(tmp_path, [feed(sim["bitget"])], roll_every="500ms")
        async with daemon(config, env={"PYTHONPATH": f"{tmp_path / 'site'}:{ROOT}"}) as running:
            await until(lambda: list(tmp_path.glob("data/parquet/bitget/trades/*/*")))
            assert "hello from the site" in running.log and running.status()["roll_restarts"] == 0
            assert await running.stop() == 0
    assert len(table(tmp_path / "data", "bitget", "trades")) == len(sim["bitget"].delivered)


async def test_status_shows_health_and_an_outage_does_not_flood_the_log(tmp_path):
    async with open_simulator() as sim:
        config = write_config(
            tmp_path, [feed(sim["bitget"]), feed(sim["bitopro"], ["trades", "books", "tickers"])]
        )
        async with daemon(config) as running:
            await running.live()
            assert re.search(
                r"bitget-spot +live.*roll lag.*free disk.*healthy",
                (await recorder_async("status", "-c", config)).stdout,
                re.S,
            )
            sim["bitopro"].refuse_connections = True
            sim["bitopro"].cut_all()
            await until(lambda: len(sim["bitopro"].connects) > 11)
            status = json.loads((await recorder_async("status", "--json", "-c", config, code=1)).stdout)
            assert [(each["state"], each["open_gaps"]) for each in status["feeds"]] == [
                ("live", 0),
                ("down", 3),
            ]
            assert status["feeds"][0]["rate"] > 0 and running.log.count("warning") <= 3
            shown = await recorder_async("status", "-c", config, "--symbol", "btc/usdt", code=1)
            assert re.search(r"bitget +spot +BTCUSDT +trade +live .* ago +\d", shown.stdout), shown.stdout
            assert len(re.findall(r"bitopro +spot +\S+ +\S+ +disconnected", shown.stdout)) == 3
            wrong = await recorder_async("status", "-c", config, "--symbol", "BTC/UDST", code=2)
            assert "BTC/UDST" in wrong.stderr

            command = [*COMMAND, "status", "-c", str(config), "--watch", "--json"]
            watch = await trio.lowlevel.open_process(command, stdout=subprocess.PIPE)
            printed = b""
            while printed.count(b"\n") < 2:
                printed += await watch.stdout.receive_some()
            watch.send_signal(signal.SIGINT)
            assert await watch.wait() == 0
        assert "not running" in (await recorder_async("status", "-c", config, code=1)).stdout


async def test_follow_tails_a_running_daemon_across_rolls(tmp_path):
    async with open_simulator(rate=40) as sim, trio.open_nursery() as nursery:
        config = write_config(
            tmp_path, [feed(sim["bitget"]), feed(sim["bingx"], ["trades", "books"])], roll_every="1s"
        )
        async with daemon(config) as running:
            await running.live()
            end, printed = time.time_ns() + 4 * 10**9, {}

            async def replay(*options):
                done = await recorder_async("replay", "--data", running.data, "--to", end, *options)
                printed[options] = done.stdout.splitlines()

            for options in (["--follow"], ["--follow", "--raw"]):
                nursery.start_soon(replay, *options)
            await until(lambda: len(printed) == 2)
            assert await running.stop() == 0
        await replay()
        await replay("--raw")
    assert len(printed[()]) > 200 and Counter(printed["--follow",]) == Counter(printed[()])
    assert sorted(printed["--follow", "--raw"]) == sorted(printed["--raw",])
