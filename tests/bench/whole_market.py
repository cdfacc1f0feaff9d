"""One real daemon on every symbol of four venues, for minutes: `make whole-market`.

The simulator answers the subscriptions and heartbeats and keeps the caps. Bitget's and BingX's frames are
prebuilt; BitoPro's and BGE's, which are few, are simulated.
"""

import argparse
import time
from collections import Counter, defaultdict
from itertools import cycle, islice

import psutil
import trio

from recorder import Archive
from recorder.venues.simulator import open_simulator
from tests.bench import prebuilt
from tests.bench.measuring import environment, folder_size, scratch
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.truth import all_channels

# Symbols, frames a second, and the most levels a side in an update.
PREBUILT = {
    ("bitget", "spot"): (1000, 2600, 104),
    ("bitget", "usdt-futures"): (1000, 7600, 156),
    ("bingx", "swap"): (1270, 6500, 17),
    ("bingx", "spot"): (1000, 5100, 17),
}
SIMULATED = {"bitopro": (35, 1.1), "bge": (20, 3.1)}  # symbols, and steps a second
TURNS = {"deltas": 11, "ticker": 5, "trades": 2, "candles": 2}  # of every 20 frames
TICK = 0.01
MOST_LAG, MOST_MEMORY = 120, 2e9  # seconds, which is four rolls, and bytes


class Sender:
    def __init__(self, venue, market, rate, levels):
        self.frames = self.bytes = self.trades = 0
        self._venue, self._market, self._rate = venue, market, rate
        self._bodies, self._streams = prebuilt.Bodies(levels), {}

    def greet(self):
        """Sends each new subscription its first frame, and says how many there are."""
        for connection in self._venue.connections:
            for topic in connection.topics:
                if topic.market == self._market and self._streams.get(topic, [None])[0] is not connection:
                    frames = getattr(prebuilt, self._venue.name)(topic, self._bodies)
                    next(frames)
                    self._streams[topic] = connection, frames.send, topic.kind == "trades"
                    connection.write(frames.send(time.time_ns() // 10**6))
        return sum(each[0].is_open for each in self._streams.values())

    async def send(self, seconds):
        # Symbols of one connection are far apart, so that frames do not come in bunches.
        topics = sorted(self._streams, key=lambda topic: hash((topic.symbol[::-1], topic.channel)))
        turns = cycle(
            [self._streams[t] for turn in range(11) for t in topics if (turn + hash(t)) % 11 < TURNS[t.kind]]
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
            await trio.sleep(TICK)


def cpu_of(processes):
    return sum(sum(each.cpu_times()[:4]) for each in processes)


async def watch(running, seconds, lags):
    """The largest sum of the processes' resident memory. Notes each minute's longest roll lag."""
    capture, peak, began = psutil.Process(running.process.pid), 0, trio.current_time()
    while (elapsed := trio.current_time() - began) < seconds:
        try:
            peak = max(peak, sum(each.memory_info().rss for each in (capture, *capture.children(True))))
        except psutil.NoSuchProcess:
            continue
        minute = int(elapsed // 60)
        lags[minute] = max(lags[minute], *(each["roll_lag"] for each in running.status()["journals"]))
        await trio.sleep(1)
    return peak


async def main(folder, share, seconds):
    async with open_simulator(rate=0, extra_symbols=1267, keep_trades=False) as sim:
        senders, feeds = [], []
        for (name, market), (symbols, rate, levels) in PREBUILT.items():
            sim[name].join = sim[name].leave = lambda connection, topic: None  # it sends nothing itself
            senders.append(Sender(sim[name], market, rate * share, levels))
            feeds.append(
                feed(sim[name], all_channels(sim[name]), sim[name].symbols(market)[:symbols], market)
            )
        for name, (symbols, rate) in SIMULATED.items():
            sim[name].rate = rate * share
            feeds.append(feed(sim[name], all_channels(sim[name]), sim[name].symbols()[:symbols]))
        wanted = [len(each["symbols"]) * len(each["channels"]) for each in feeds]
        async with daemon(write_config(folder, feeds, roll_every="30s"), env=environment()) as running:
            await until(lambda: [each.greet() for each in senders] == wanted[: len(senders)], 240, 0.5)
            with trio.move_on_after(20):
                await running.live()
            assert all(each["state"] == "live" for each in running.status()["feeds"]), running.log[:3000]
            sim["bingx"].breaches.clear()  # while it is busy starting, the sender sees requests in bunches
            began = time.time_ns()
            capture, lags = psutil.Process(running.process.pid), Counter()
            groups = ([capture], capture.children(True), [psutil.Process()])
            before, counted = (
                list(map(cpu_of, groups)),
                sum(each["frames"] for each in running.status()["feeds"]),
            )
            async with trio.open_nursery() as nursery:
                for sender in senders:
                    nursery.start_soon(sender.send, seconds)
                peak = await watch(running, seconds, lags)
            sim.pause()
            groups = ([capture], capture.children(True), [psutil.Process()])
            cores = [(cpu_of(group) - spent) / seconds for group, spent in zip(groups, before, strict=True)]
            await trio.sleep(2.5)
            status, ended = running.status(), time.time_ns()
            assert await running.stop() == 0, running.log[:3000]
    frames = sum(each["frames"] for each in status["feeds"]) - counted
    sockets = sum(each["connections"] for each in status["feeds"])
    megabytes = sum(sender.bytes for sender in senders) / 1e6
    print(f"{sum(wanted):,} streams on {sockets} sockets, for {seconds / 60:g} min at {share:g} of the rate")
    print(f"sent: {frames / seconds:,.0f} frames/s; prebuilt, {megabytes / seconds:.1f} MB/s")
    print(f"cores: capture {cores[0]:.2f}, roll {cores[1]:.2f}, sender {cores[2]:.2f}")
    print(f"longest roll lag in each minute, in s: {' '.join(f'{lag:.0f}' for lag in lags.values())}")
    print(f"peak memory of all its processes: {peak / 1e6:,.0f} MB", flush=True)
    assert max(lags.values()) <= MOST_LAG, "the roll fell behind: try a lower SHARE"
    print(f"the recorder's CPU for a second of the full market: {(cores[0] + cores[1]) / share:.2f} s")
    check_archive(folder / "data", began, ended, sum(sender.trades for sender in senders))
    assert peak < MOST_MEMORY and not sim.breaches, sim.breaches[:5]


def check_archive(data, began, ended, sent_trades):
    for part in ("journal", "parquet"):
        print(f"{part}: {folder_size(data / part) / 1e6:,.0f} MB")
    archive = Archive(data)
    gaps = archive.load("gaps", start=began, end=ended).query("reason != 'not_running'")
    trades = sum(
        archive.scan("trades", exchange=name, start=began).count_rows() for name in ("bitget", "bingx")
    )
    print(f"gaps: {len(gaps)}; prebuilt trades: {trades:,} landed of {sent_trades:,}")
    assert gaps.empty, gaps.groupby(["exchange", "reason", "detail"], observed=True).size().head(20)
    assert trades == sent_trades


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the full market's rate")
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    with scratch() as folder:
        trio.run(main, folder, arguments.share, arguments.minutes * 60)
