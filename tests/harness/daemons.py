"""Configs, and the daemon as a real process or inside the test."""

import json
import os
import re
import resource
import signal
import socket
import subprocess
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio

from recorder.capture.capture import open_capture
from recorder.capture.config.file import read_config
from recorder.venues import venue_of
from tests.harness.commands import COMMAND


def feed(venue, channels=("trades",), symbols=("BTC/USDT",), market=None, **options):
    """A feed table that points at a simulated venue."""
    url = venue.url(market, options.get("api", ""), options.get("private", False))
    table = {"exchange": venue.name, "url": url, "symbols": list(symbols), "channels": list(channels)}
    table |= {"rest_url": venue.rest_url} if venue_of(venue.name).joins_books else {}
    return table | ({"market": market} if market else {}) | options


def write_config(folder, feeds, **settings):
    def lines(table):
        return [f"{key} = {json.dumps(value)}" for key, value in table.items() if not isinstance(value, dict)]

    text = lines(settings)
    for name, table in settings.items():
        text += [f"[{name}]", *lines(table)] if isinstance(table, dict) else []
    for table in feeds:
        text += ["[[feed]]", *lines(table)]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "recorder.toml").write_text("\n".join(text) + "\n")
    return folder / "recorder.toml"


def capturing(folder, *feeds, **settings):
    """Capture alone, in this process, so that it can run on a mock clock. Data goes to folder/data."""
    return open_capture(read_config({"feed": list(feeds), **settings}, folder))


async def until(condition, patience=60, step=0.02):
    """Waits for a condition. The patience only bounds a failure; it is not a speed requirement."""
    with trio.move_on_after(patience):
        while not (result := condition()):
            await trio.sleep(step)
        return result
    raise AssertionError(f"still not true after {patience} s")


async def all_live(capture, patience=60):
    await until(lambda: all(each.state == "live" for each in capture.status()), patience, 0.1)


class Process:
    def __init__(self, process, data, role):
        self.process, self.data, self.role = process, data, role
        self.log = ""

    def status(self):
        """What this process last wrote, or None."""
        path = self.data / "run" / f"{self.role}.json"
        status = json.loads(path.read_text()) if path.exists() else None
        return status if status and status["pid"] == self.process.pid else None

    async def live(self):
        def is_live():
            assert self.process.poll() is None, self.log
            status = self.status()
            return status and all(each["state"] == "live" for each in status["feeds"])

        await until(is_live)

    async def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        code = await self.process.wait()
        assert "Traceback" not in self.log, self.log
        return code

    async def _read_log(self):
        async for data in self.process.stderr:
            self.log += data.decode(errors="replace")


@asynccontextmanager
async def daemon(config, *args, env=None, role="run"):
    """`recorder run -c config` on config's folder/data. It is killed, by its id, if the block leaves it."""
    command = [*COMMAND, "run", "-c", str(config), *args]
    process = await trio.lowlevel.open_process(command, stderr=subprocess.PIPE, env=os.environ | (env or {}))
    running = Process(process, config.parent / "data", role)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(running._read_log)
        try:
            yield running
        finally:
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()
            nursery.cancel_scope.cancel()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def fill_disk(pid, full=True):
    """Makes every write of the process to a file fail, as on a full disk, and needs no privilege."""
    with suppress(ProcessLookupError):
        resource.prlimit(
            pid, resource.RLIMIT_FSIZE, (0 if full else resource.RLIM_INFINITY, resource.RLIM_INFINITY)
        )


def is_alive(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@asynccontextmanager
async def serving(data, *args, log=None):
    """`recorder replay --serve` on a free port. Yields its address, and at last adds its lines to `log`."""
    command = [*COMMAND, "replay", "--data", str(data), "--serve", "0", *map(str, args)]
    process = await trio.lowlevel.open_process(command, stderr=subprocess.PIPE)
    running = Process(process, data, "")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(running._read_log)
        try:
            yield (await until(lambda: re.search(r"ws://127\.0\.0\.1:\d+(?=/)", running.log)))[0]
            assert await running.stop() == 0 and "error" not in running.log, running.log
            if log is not None:
                log += running.log.splitlines()
        finally:
            process.kill()
            nursery.cancel_scope.cancel()
