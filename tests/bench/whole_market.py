"""One real daemon on every symbol of five venues, over TLS and across a midnight: `make whole-market`.

The simulator answers the subscriptions and heartbeats and keeps the caps. The frames of Binance, Bitget and
BingX are prebuilt; those of BitoPro and BGE, which are few, are simulated.
"""

import argparse
import os
import runpy
import ssl
import time
from collections import Counter, defaultdict
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import psutil
import trio
import trustme

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, HOUR, SECOND, day_of
from recorder.catalog.checkpoint import read_checkpoints
from recorder.venues.simulator import open_simulator
from tests.bench import prebuilt
from tests.bench.measuring import ROOT, environment, folder_size, scratch
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.truth import all_channels


class Load(NamedTuple):
    symbols: int
    rate: int  # frames a second, in the full market
    levels: int  # the most a side in an update
    turns: dict  # of every 20 frames, by kind of topic
    channels: tuple = ("trades", "books", "tickers", "candles:1m")


USUAL_TURNS = {"deltas": 11, "ticker": 5, "trades": 2, "candles": 2}
BINANCE_TURNS = {"quote": 13, "deltas": 4, "trades": 3}  # as in real captures of its busy symbols
BINANCE_CHANNELS = ("trades", "books", "bookTicker")
PREBUILT = {
    ("bitget", "spot"): Load(1000, 2600, 104, USUAL_TURNS),
    ("bitget", "usdt-futures"): Load(1000, 7600, 156, USUAL_TURNS),
    ("bingx", "swap"): Load(1270, 6500, 17, USUAL_TURNS),
    ("bingx", "spot"): Load(1000, 5100, 17, USUAL_TURNS),
    ("binance", "spot"): Load(400, 6000, 24, BINANCE_TURNS, BINANCE_CHANNELS),
    ("binance", "usdt-futures"): Load(500, 12_000, 24, BINANCE_TURNS, BINANCE_CHANNELS),
}
SIMULATED = {"bitopro": (35, 1.1), "bge": (20, 3.1)}  # symbols, and steps a second
TICK = 0.02
START_UP = 75  # seconds that subscribing takes, about
MOST_LAG, MOST_MEMORY = 120, 2e9  # seconds, which is four rolls, and bytes
MOST_GROWTH = 1.25  # of lag and memory, from the run's first third to its last


class Sender:
    def __init__(self, venue, market, load, share):
        self.frames = self.bytes = self.trades = 0
        self._venue, self._market, self._turns, self._rate = venue, market, load.turns, load.rate * share
        self._bodies, self._streams = prebuilt.Bodies(load.levels), {}

    def greet(self):
        """Sends each new subscription its first frame, and says how many there are."""
        for connection in self._venue.connections:
            for topic in connection.topics:
                if topic.market == self._market and self._streams.get(topic, [None])[0] is not connection:
                    frames = getattr(prebuilt, self._venue.name)(topic, self._bodies)
                    next(frames)
                    self._streams[topic] = connection, frames.send, topic.kind == "trades"
                    connection.write(frames.send(time.time_ns() // 10**6))
        return sum(connection.is_open for connection, _, _ in self._streams.values())

    async def send(self, seconds, tick=TICK):
        # Symbols of one connection are far apart, so that frames do not come in bunches.
        topics = sorted(self._streams, key=lambda topic: hash((topic.symbol[::-1], topic.channel)))
        rounds = max(self._turns.values())
        turns = cycle(
            [
                self._streams[topic]
                for turn in range(rounds)
                for topic in topics
                if (turn + hash(topic)) % rounds < self._turns[topic.kind]
            ]
        )
        began = trio.current_time()
        while (elapsed := trio.current_time() - began) < seconds:
            ms, due = time.time_ns() // 10**6, defaultdict(list)
            for connection, make, is_trade in islice(turns, int(elapsed * self._rate) - self.frames):
                due[connection].append(make(ms))
                self.trades += is_trade
            for connection, frames in due.items():
                connection.write_now(data := b"".join(frames))
                self.frames += len(frames)
                self.bytes += len(data)
            await trio.sleep(tick)


def set_clock(midnight_in):
    """Moves this process's wall clock, and returns the environment that moves the daemon's likewise."""
    offset = DAY - (time.time_ns() + int(midnight_in * SECOND)) % DAY
    os.environ["RECORDER_CLOCK_OFFSET_NS"] = str(offset)
    site = Path(__file__).with_name("offset_clock")
    runpy.run_path(str(site / "sitecustomize.py"))
    return {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT)])}


def make_certificate(folder):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(folder / "authority.pem")
    return context, {"SSL_CERT_FILE": str(folder / "authority.pem")}


def cpu_so_far(capture):
    """Of capture, the roll and the sender. A process's time includes that of its children that have ended."""
    roll = capture.children(True)
    return [sum(sum(own.cpu_times()[:4]) for own in group) for group in ([capture], roll, [psutil.Process()])]


async def watch(running, seconds):
    """For each minute, the longest roll lag and the largest sum of the processes' resident memory."""
    capture, lags, memory, began = (
        psutil.Process(running.process.pid),
        Counter(),
        Counter(),
        trio.current_time(),
    )
    while (elapsed := trio.current_time() - began) < seconds:
        minute = int(elapsed // 60)
        try:
            resident = sum(process.memory_info().rss for process in (capture, *capture.children(True)))
        except psutil.NoSuchProcess:
            continue
        if minute and minute not in lags:
            print(
                f"minute {minute}: lag {lags[minute - 1]:.0f} s, {memory[minute - 1] / 1e6:.0f} MB",
                flush=True,
            )
        memory[minute] = max(memory[minute], resident)
        lags[minute] = max(lags[minute], *(journal["roll_lag"] for journal in running.status()["journals"]))
        await trio.sleep(1)
    return list(lags.values()), list(memory.values())


def plan_load(sim, share):
    senders, feeds = [], []
    for (name, market), load in PREBUILT.items():
        sim[name].join = sim[name].leave = lambda connection, topic: None  # it sends nothing itself
        senders.append(Sender(sim[name], market, load, share))
        feeds.append(feed(sim[name], load.channels, sim[name].symbols(market)[: load.symbols], market))
        feeds[-1].pop("rest_url", None)
    for name, (symbols, rate) in SIMULATED.items():
        sim[name].rate = rate * share
        feeds.append(feed(sim[name], all_channels(sim[name]), sim[name].symbols()[:symbols]))
    return senders, feeds


async def main(folder, share, seconds):
    context, trust = make_certificate(folder)
    env = environment(**set_clock(START_UP + 0.4 * seconds), **trust)
    async with open_simulator(rate=0, extra_symbols=1267, keep_trades=False, tls=context) as sim:
        senders, feeds = plan_load(sim, share)
        wanted = [len(table["symbols"]) * len(table["channels"]) for table in feeds]
        async with daemon(write_config(folder, feeds, roll_every="30s"), env=env) as running:
            await until(lambda: [sender.greet() for sender in senders] == wanted[: len(senders)], 240, 0.5)
            with trio.move_on_after(20):
                await running.live()
            assert all(own["state"] == "live" for own in running.status()["feeds"]), running.log[:3000]
            for venue in sim:
                venue.breaches.clear()  # while it is busy starting, the sender sees requests in bunches
            began, capture = time.time_ns(), psutil.Process(running.process.pid)
            cpu_before, frames_before = (
                cpu_so_far(capture),
                sum(own["frames"] for own in running.status()["feeds"]),
            )
            async with trio.open_nursery() as nursery:
                for sender in senders:
                    nursery.start_soon(sender.send, seconds)
                lags, memory = await watch(running, seconds)
            sim.pause()
            cores = [
                (now - before) / seconds for now, before in zip(cpu_so_far(capture), cpu_before, strict=True)
            ]
            await trio.sleep(2.5)
            status, ended = running.status(), time.time_ns()
            assert await running.stop() == 0, running.log[:3000]
    frames = sum(own["frames"] for own in status["feeds"]) - frames_before
    sockets = sum(own["connections"] for own in status["feeds"])
    megabytes = sum(sender.bytes for sender in senders) / 1e6
    print(f"{sum(wanted):,} streams on {sockets} sockets, for {seconds / 60:g} min at {share:g} of the rate")
    print(f"sent: {frames / seconds:,.0f} frames/s; prebuilt, {megabytes / seconds:.1f} MB/s")
    print(f"cores: capture {cores[0]:.2f}, roll {cores[1]:.2f}, sender {cores[2]:.2f}")
    print(f"longest roll lag in each minute, in s: {' '.join(f'{lag:.0f}' for lag in lags)}")
    print(f"peak memory in each minute, in MB: {' '.join(f'{size / 1e6:.0f}' for size in memory)}")
    print(*[line for line in running.log.splitlines() if " info " not in line][:10], sep="\n", flush=True)
    check_archive(folder / "data", began, ended, sum(sender.trades for sender in senders))
    assert max(lags) <= MOST_LAG, "the roll fell behind: try a lower SHARE"
    assert max(memory) < MOST_MEMORY and not sim.breaches, sim.breaches[:5]
    if third := len(lags) // 3:
        assert max(lags[-third:]) <= MOST_GROWTH * max(lags[:third]), (
            "the lag is not level: try a lower SHARE"
        )
        assert max(memory[-third:]) <= MOST_GROWTH * max(memory[:third]), "the memory is not level"


def check_archive(data, began, ended, sent_trades):
    for part in ("journal", "parquet"):
        print(f"{part}: {folder_size(data / part) / 1e6:,.0f} MB")
    archive, names = Archive(data), sorted({name for name, _ in PREBUILT})
    gaps = archive.load("gaps", start=began, end=ended).query("reason != 'not_running'")
    trades = sum(archive.scan("trades", exchange=name, start=began).count_rows() for name in names)
    print(f"gaps: {len(gaps)}; prebuilt trades: {trades:,} landed of {sent_trades:,}")
    assert gaps.empty, gaps.groupby(["exchange", "reason", "detail"], observed=True).size().head(20)
    assert trades == sent_trades

    midnight = ended - ended % DAY
    assert began < midnight, "the run did not cross midnight"
    opening = archive.load("books", names, start=midnight, end=midnight + SECOND // 1000)
    books = len(opening[opening.is_keyframe].groupby(["exchange", "market", "symbol"], observed=True))
    first_day = [read_checkpoints(LocalFolder(data), name, before=day_of(midnight))[-1] for name in names]
    compacted = sum(checkpoint.compacted > midnight - HOUR for checkpoint in first_day)
    print(f"keyframes at midnight: {books:,} books; journals whose first day is compacted: {compacted}")
    assert books == sum(load.symbols for load in PREBUILT.values()) and compacted == len(names)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--share", type=float, default=0.2, help="of the full market's 40,000 frames a second"
    )
    parser.add_argument("--minutes", type=float, default=30)
    arguments = parser.parse_args()
    with scratch() as folder:
        trio.run(main, folder, arguments.share, arguments.minutes * 60)
