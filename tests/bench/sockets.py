"""The daemon and cryptofeed, each as a real process on the same TLS server."""

import json
import os
import signal
import statistics
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.journal.blocks import Kind
from recorder.journal.reader import journal_records
from recorder.roll.maintenance import maintain
from tests.bench import workload
from tests.bench.load import LoadServer, on_wire
from tests.bench.measuring import (
    REPEATS,
    command_cost,
    environment,
    folder_size,
    isolated,
    report,
    scratch,
    seconds,
)
from tests.harness.captures import received_lines
from tests.harness.commands import COMMAND
from tests.harness.daemons import write_config

PEER = Path(__file__).with_name("peer.py")
FLOOD_FRAMES, FLOOD_SYMBOLS = 400_000, 16
PACED_RATE, PACED_SECONDS, PACED_CONNECTIONS = 10_000, 15, 50
GENTLE_RATE = 2_000  # leaves a core free even on a slow machine


class Contender:
    def __init__(self, process, server, folder):
        self.server, self.folder, self._process = server, folder, process
        self._watched = psutil.Process(process.pid)
        time.sleep(2)  # start-up is over, the roll process's too, and is not counted
        self._own, self._all = (
            self._cpu(self._watched),
            sum(map(self._cpu, [self._watched, *self._watched.children()])),
        )

    @staticmethod
    def _cpu(process):
        return sum(process.cpu_times()[:2])

    def own_cpu(self):
        return self._cpu(self._watched) - self._own

    def status(self):
        return json.loads((self.folder / "data/run/run.json").read_text())["feeds"][0]

    def stop(self):
        """The CPU seconds of all its processes, up to their exit."""
        self._process.send_signal(signal.SIGTERM)
        time.sleep(0.3)
        self.server.hang_up()
        _, status, usage = os.wait4(self._process.pid, 0)
        assert status == 0
        self._process.returncode = 0
        return usage.ru_utime + usage.ru_stime - self._all


@contextmanager
def running(peer, mode, groups, exchange="bitget", **settings):
    """`mode` is ours, or cryptofeed's record (no parsing) or parse."""
    with scratch() as folder, LoadServer(folder) as server:
        command = [peer, PEER, mode, folder / "capture.pcap.zst", server.url, json.dumps(groups), exchange]
        if mode == "ours":
            channels = ["trades", "books", "tickers" if exchange == "bitget" else "bookTicker"]
            table = {"exchange": exchange, "url": server.url, "channels": channels}
            feeds = [table | {"symbols": group} for group in groups]
            command = [*COMMAND, "run", "-c", write_config(folder, feeds, **settings)]
        env = environment(SSL_CERT_FILE=str(server.authority))
        with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as process:
            try:
                server.accept(len(groups))
                yield Contender(process, server, folder)
            finally:
                children = psutil.Process(process.pid).children(True) if process.poll() is None else []
                for each in (process, *children):
                    each.kill()


def data_frames(data):
    records = journal_records(LocalFolder(data), "bitget")
    return [record for _, record in records if record.kind == Kind.TEXT and b'"data"' in record.payload]


def iterate_events(data):
    archive = Archive(data)
    archive.load("gaps")  # imports are not counted, on either side
    counted = []
    took = seconds(lambda: counted.append(len({event.ts_recv for event in archive.replay()})))
    return counted[0] / took


def burst(peer):
    """What a burst of frames costs from the socket on, in a run that ends with their roll."""
    names = workload.symbols(FLOOD_SYMBOLS)
    data = b"".join(on_wire(payload) for _, payload in workload.frames(names, FLOOD_FRAMES))
    found = {}
    for mode in ("ours", "parse") * REPEATS:
        with running(peer, mode, [names], roll_every="1d") as contender:
            contender.server.flood(data)
            figures = {"cpu": contender.stop() / FLOOD_FRAMES * 1e6}
            archive = contender.folder / "data"
            if mode == "ours":
                assert len(data_frames(archive)) == FLOOD_FRAMES and Archive(archive).load("gaps").empty
                figures["replay"] = isolated(iterate_events, archive)
                began = time.process_time()
                maintain(LocalFolder(archive), "bitget", now=time.time_ns() + 2 * 3600 * 10**9)
                figures["upkeep"] = (time.process_time() - began) / FLOOD_FRAMES * 1e6
            elif mode == "parse":
                command = [
                    peer,
                    PEER,
                    "play",
                    contender.folder / "capture.pcap.zst",
                    contender.server.url,
                    json.dumps([names]),
                ]
                played = json.loads(
                    subprocess.run(command, env=environment(), capture_output=True, check=True).stdout
                )
                assert played["frames"] >= FLOOD_FRAMES
                figures["replay"] = played["frames"] / played["seconds"]
        for name, figure in figures.items():
            found.setdefault((mode, name), []).append(figure)
    median = {key: statistics.median(figures) for key, figures in found.items()}
    report(
        "Socket to Parquet, CPU of all processes",
        median["ours", "cpu"],
        median["parse", "cpu"],
        "µs/frame",
        at_most=0.25,
    )
    report("Compacting and packing afterwards, CPU", median["ours", "upkeep"], unit="µs/frame")
    report(
        "Replay to Python events", median["ours", "replay"], median["parse", "replay"], "frames/s", at_least=5
    )


def paced_run(peer, mode, rate):
    """Capture's CPU a frame in µs; for ours, also the p99 delay in ms, overall and during rolls."""
    names = workload.symbols(PACED_CONNECTIONS)
    frames = list(workload.frames(names, rate * PACED_SECONDS, step_ms=1000 / rate))
    schedule = [(number * 10**9 // rate, at, on_wire(payload)) for number, (at, payload) in enumerate(frames)]
    with running(peer, mode, [[name] for name in names], roll_every="5s") as contender:
        sent = np.array(contender.server.pace(schedule))
        cpu = contender.own_cpu() / len(frames) * 1e6
        contender.stop()
        if mode != "ours":
            return [cpu]
        stamps = {record.payload: record.ts for record in data_frames(contender.folder / "data")}
    delays = (np.array([stamps[payload] for _, payload in frames]) - sent) / 1e6
    rolling = sent % (5 * 10**9) < 1.5e9  # a roll starts within 0.75 s of the cut
    return [cpu, np.percentile(delays, 99), np.percentile(delays[rolling], 99)]


def paced(peer):
    runs = [("ours", PACED_RATE), ("parse", PACED_RATE), ("ours", GENTLE_RATE)]
    rounds = [[figure for run in runs for figure in paced_run(peer, *run)] for _ in range(REPEATS)]
    cpu, overall, rolling, theirs, _, gently, gently_rolling = np.median(rounds, axis=0)
    work = f"{PACED_RATE:,} frames/s over {PACED_CONNECTIONS} connections"
    report(f"{work}, CPU of capture", cpu, theirs, "µs/frame", at_most=0.4)
    report("The same, p99 from send to `ts_recv`", overall, unit="ms", at_most=5)
    report("The same, during rolls", rolling, unit="ms", at_most=5)
    report(f"At {GENTLE_RATE:,} frames/s, p99 from send to `ts_recv`", gently, unit="ms")
    report("The same, during rolls", gently_rolling, unit="ms")


def journal_size(peer, captures):
    """The real frames, once, at the pace at which they were received."""
    lines = sorted(received_lines(captures))
    schedule = [(ts - lines[0][0], 0, on_wire(text.encode())) for ts, text in lines]
    with running(peer, "record", [["AVAXUSDT"]]) as contender:
        contender.server.pace(schedule)
        contender.stop()
        theirs = (contender.folder / "capture.pcap.zst").stat().st_size / 1000
    with running(peer, "ours", [["AVAXUSDT"]], pack_journal=False, roll_every="1d") as contender:
        contender.server.pace(schedule)
        contender.stop()
        journal = contender.folder / "data" / "journal"
        report("Journal of the real captures, as first written", folder_size(journal) / 1000, theirs, "kB")
        command_cost("compact", "--data", journal.parent)
        report(
            "Journal of the real captures, once packed",
            folder_size(journal) / 1000,
            theirs,
            "kB",
            at_most=0.8,
        )
