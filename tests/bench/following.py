"""How soon a follower on the daemon's host gets each event, and what followers cost capture."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import trio

from recorder.venues.simulator import open_simulator
from tests.bench import workload
from tests.bench.load import on_wire
from tests.bench.measuring import REPEATS, environment, report, scratch
from tests.bench.sockets import running
from tests.bench.whole_market import PREBUILT, Sender
from tests.harness.daemons import daemon, feed, until, write_config

RATE = 2_000
SECONDS = 12
LEAD_SECONDS = 5  # of frames before the followers start
UNROLLED_SECONDS = 120  # of frames since a roll; there are 150 on average, by default
STARTS = 7
SETTLE_SECONDS = 3  # after their start, which are not counted
CONNECTIONS = 10
THREE_VENUES = (("bitget", "spot"), ("bingx", "spot"), ("binance", "spot"))

_FOLLOWER = """
import json, sys, time
from recorder import Archive
began, first, delays = time.time_ns(), 0, []
counted_from, end, options = int(sys.argv[2]), int(sys.argv[3]), json.loads(sys.argv[4])
for event in Archive(sys.argv[1]).replay(start=began, follow=True, **options):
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
        command = [sys.executable, "-c", _FOLLOWER, contender.folder / "data", "0", "0", "{}"]
        for _ in range(STARTS):
            output = subprocess.run(command, env=environment(), capture_output=True, timeout=60, check=True)
            times.append(json.loads(output.stdout)[0] / 1e6)
        sending.result()
    return times


def follow_run(peer, followers, **options):
    names = workload.symbols(CONNECTIONS)
    schedule = schedule_of(names, LEAD_SECONDS + SETTLE_SECONDS + SECONDS + 1)
    with running(peer, "ours", [[name] for name in names]) as contender, ThreadPoolExecutor(1) as sender:
        counted_from = time.time_ns() + (LEAD_SECONDS + SETTLE_SECONDS) * 10**9
        end = counted_from + SECONDS * 10**9
        sending = sender.submit(contender.server.pace, schedule)
        time.sleep(LEAD_SECONDS)
        command = [sys.executable, "-c", _FOLLOWER, contender.folder / "data", str(counted_from), str(end)]
        command.append(json.dumps(options))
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


async def delays_on_three_venues(folder, options):
    """The median and p99, in ms. The venues share the rate equally, with ten symbols each."""
    async with open_simulator(rate=0, extra_symbols=CONNECTIONS, keep_trades=False) as sim:
        senders, feeds = [], []
        for name, market in THREE_VENUES:
            load = PREBUILT[name, market]._replace(symbols=CONNECTIONS, rate=RATE / 3, levels=6)
            sim[name].join = sim[name].leave = lambda connection, topic: None  # it sends nothing itself
            senders.append(Sender(sim[name], market, load, 1))
            feeds.append(feed(sim[name], load.channels, sim[name].symbols(market)[:CONNECTIONS], market))
            feeds[-1].pop("rest_url", None)
        wanted = [len(table["symbols"]) * len(table["channels"]) for table in feeds]
        async with daemon(write_config(folder, feeds), env=environment()) as recording:
            await until(lambda: [sender.greet() for sender in senders] == wanted)
            counted_from = time.time_ns() + (LEAD_SECONDS + SETTLE_SECONDS) * 10**9
            arguments = [
                recording.data,
                str(counted_from),
                str(counted_from + SECONDS * 10**9),
                json.dumps(options),
            ]
            async with trio.open_nursery() as nursery:
                for sender in senders:
                    nursery.start_soon(sender.send, 60, 0.002)
                await trio.sleep(LEAD_SECONDS)
                with trio.fail_after(50):
                    command = [sys.executable, "-c", _FOLLOWER, *arguments]
                    done = await trio.run_process(command, env=environment(), capture_stdout=True)
                nursery.cancel_scope.cancel()
    _, delays = json.loads(done.stdout)
    return np.percentile(delays, [50, 99]) / 1e6


def other_followers(peer):
    def report_delays(work, median, p99):
        report(f"{work}: median from `ts_recv` to the event", median, unit="ms")
        report("The same, p99", p99, unit="ms")

    (symbol,) = workload.symbols(1)
    for work, options in (
        ("A follower of one symbol", {"symbol": symbol}),
        ("Of one symbol, with `depth=10`", {"symbol": symbol, "depth": 10}),
        ("Of ten symbols, with `depth=10`", {"depth": 10}),
    ):
        _, median, p99 = follow_run(peer, 1, **options)
        report_delays(work, median, p99)
    for work, options in (("Of three venues", {}), ("Of one symbol on three venues", {"symbol": "BTC/USDT"})):
        with scratch() as folder:
            report_delays(work, *trio.run(delays_on_three_venues, folder, options))


def follower_starts(peer):
    times = start_times(peer)
    work = f"From the call to the first new event, beside {UNROLLED_SECONDS} s of journal"
    report(f"{work}: median", np.median(times), unit="ms", at_most=1000)
    report(f"{work}: the longest of {STARTS}", max(times), unit="ms")
