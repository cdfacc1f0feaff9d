"""How soon a follower on the daemon's host gets each event, and what followers cost capture."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from tests.bench import workload
from tests.bench.load import on_wire
from tests.bench.measuring import REPEATS, environment, report
from tests.bench.sockets import running

RATE = 2_000
SECONDS = 12
LEAD_SECONDS = 5  # of frames before the followers start
UNROLLED_SECONDS = 120  # of frames since a roll; there are 150 on average, by default
STARTS = 7
SETTLE_SECONDS = 3  # after their start, which are not counted
CONNECTIONS = 10

_FOLLOWER = """
import json, sys, time
from recorder import Archive
began, first, delays = time.time_ns(), 0, []
counted_from, end = int(sys.argv[2]), int(sys.argv[3])
for event in Archive(sys.argv[1]).replay(start=began, follow=True):
    now = time.time_ns()
    if not first and event.ts_recv > began:
        first = now
    if first and event.ts_recv >= end:
        break
    if event.ts_recv >= counted_from:
        delays.append(now - event.ts_recv)
print(json.dumps([first - began, delays]))
"""


class Following(NamedTuple):
    cpu: float  # of capture, in µs a frame
    median: float  # of the first follower's delay, in ms
    p99: float


def schedule_of(names, seconds):
    # Dated as a venue dates them: old trades would have to be looked up in the archive.
    frames = workload.frames(names, RATE * seconds, start_ms=time.time_ns() // 10**6, step_ms=1000 / RATE)
    return [(number * 10**9 // RATE, at, on_wire(payload)) for number, (at, payload) in enumerate(frames)]


def start_times(peer):
    """From the call to the first new event, in ms, for followers that start one after another."""
    names = workload.symbols(CONNECTIONS)
    schedule = schedule_of(names, UNROLLED_SECONDS + 4 * STARTS)
    times = []
    with running(peer, "ours", [[name] for name in names]) as contender, ThreadPoolExecutor(1) as sender:
        sending = sender.submit(contender.server.pace, schedule)
        time.sleep(UNROLLED_SECONDS)
        command = [sys.executable, "-c", _FOLLOWER, contender.folder / "data", "0", "0"]
        for _ in range(STARTS):
            output = subprocess.run(command, env=environment(), capture_output=True, timeout=60, check=True)
            times.append(json.loads(output.stdout)[0] / 1e6)
        sending.result()
    return times


def follow_run(peer, followers):
    names = workload.symbols(CONNECTIONS)
    schedule = schedule_of(names, LEAD_SECONDS + SETTLE_SECONDS + SECONDS + 1)
    with running(peer, "ours", [[name] for name in names]) as contender, ThreadPoolExecutor(1) as sender:
        counted_from = time.time_ns() + (LEAD_SECONDS + SETTLE_SECONDS) * 10**9
        end = counted_from + SECONDS * 10**9
        sending = sender.submit(contender.server.pace, schedule)
        time.sleep(LEAD_SECONDS)
        command = [sys.executable, "-c", _FOLLOWER, contender.folder / "data", str(counted_from), str(end)]
        processes = [
            subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) for _ in range(followers)
        ]
        try:
            time.sleep((counted_from - time.time_ns()) / 1e9)
            cpu_before = contender.own_cpu()
            time.sleep(SECONDS)
            cpu = (contender.own_cpu() - cpu_before) / (RATE * SECONDS) * 1e6
            results = [json.loads(process.communicate(timeout=60)[0]) for process in processes]
        finally:
            for process in processes:
                process.kill()
        sending.result()
    if not results:
        return Following(cpu, 0, 0)
    _, delays = results[0]
    return Following(cpu, *np.percentile(delays, [50, 99]) / 1e6)


def followers(peer):
    rounds = [[follow_run(peer, count) for count in (0, 1, 4)] for _ in range(REPEATS)]
    none, one, four = (Following(*figures) for figures in np.median(rounds, axis=0))
    work = f"A follower at {RATE:,} frames/s, median from `ts_recv` to its event"
    report(work, one.median, unit="ms", at_most=20)
    report("The same, p99", one.p99, unit="ms", at_most=100)
    report("CPU of capture with one follower, beside none", one.cpu, none.cpu, "µs/frame")
    report("The same with four", four.cpu, none.cpu, "µs/frame", at_most=1.1)
    report("With four, median from `ts_recv` to the event", four.median, unit="ms")


def follower_starts(peer):
    times = start_times(peer)
    work = f"From the call to the first new event, beside {UNROLLED_SECONDS} s of journal"
    report(f"{work}: median", np.median(times), unit="ms", at_most=1000)
    report(f"{work}: the longest of {STARTS}", max(times), unit="ms")
