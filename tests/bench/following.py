"""How soon a follower on the daemon's host gets each event, and what followers cost capture."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.bench import workload
from tests.bench.load import on_wire
from tests.bench.measuring import REPEATS, environment, report
from tests.bench.sockets import running

RATE = 2_000
SECONDS = 12
LEAD_SECONDS = 5  # of frames before the followers start, which they must first decode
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
    if event.ts_recv >= end:
        break
    if event.ts_recv >= counted_from:
        delays.append(now - event.ts_recv)
print(json.dumps([first - began, delays]))
"""


def follow_run(peer, followers):
    """Capture's CPU a frame in µs; then the first follower's start, median and p99 delay, in ms."""
    names = workload.symbols(CONNECTIONS)
    total = RATE * (LEAD_SECONDS + SETTLE_SECONDS + SECONDS + 1)
    # Dated as a venue dates them: old trades would have to be looked up in the archive.
    frames = workload.frames(names, total, start_ms=time.time_ns() // 10**6, step_ms=1000 / RATE)
    schedule = [(number * 10**9 // RATE, at, on_wire(payload)) for number, (at, payload) in enumerate(frames)]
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
        return [cpu, 0, 0, 0]
    start, delays = results[0]
    return [cpu, start / 1e6, *np.percentile(delays, [50, 99]) / 1e6]


def followers(peer):
    rounds = [[follow_run(peer, count) for count in (0, 1, 4)] for _ in range(REPEATS)]
    none, one, four = np.median(rounds, axis=0)
    report(
        f"A follower at {RATE:,} frames/s, median from `ts_recv` to its event", one[2], unit="ms", at_most=20
    )
    report("The same, p99", one[3], unit="ms", at_most=100)
    report(
        f"From the call to its first new event, {LEAD_SECONDS} s after a roll",
        one[1],
        unit="ms",
        at_most=1000,
    )
    report("CPU of capture with one follower, beside none", one[0], none[0], "µs/frame")
    report("The same with four", four[0], none[0], "µs/frame", at_most=1.1)
    report("With four, median from `ts_recv` to the event", four[2], unit="ms")
