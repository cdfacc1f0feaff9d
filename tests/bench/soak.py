"""The real daemon against the simulator for a long time. Prints memory and open files as a table."""

import argparse
import os
import time
from collections import Counter

import psutil
import trio

from recorder.venues import EXCHANGES
from recorder.venues.simulator import open_simulator
from tests.bench.measuring import command_cost, environment, scratch
from tests.harness.daemons import daemon, feed, write_config
from tests.harness.truth import all_channels, gaps_of

# Symbols per venue. BitoPro and BGE send whole books, which cost the simulator far more to make.
SYMBOLS = dict.fromkeys(EXCHANGES, 3) | {"bitget": 40, "bingx": 30}

HEADING = "| Minute | Frames/s | Capture MB | Files | CPU % | Roll MB | Files | CPU % | Roll lag s |"


async def watch(running, seconds):
    """A row of the table: means for rates, and the most seen of everything else."""

    def frames():
        return sum(each["frames"] for each in running.status()["feeds"])

    capture, roll = (psutil.Process(running.status()[name]) for name in ("pid", "roll_pid"))
    capture.cpu_percent(), roll.cpu_percent()
    began, before, samples = time.monotonic(), frames(), []
    while time.monotonic() - began < seconds:
        await trio.sleep(0.5)
        usage = [n for each in (capture, roll) for n in (each.memory_info().rss / 1e6, each.num_fds())]
        samples.append([*usage, max(journal["roll_lag"] for journal in running.status()["journals"])])
    most = [max(column) for column in zip(*samples, strict=True)]
    rate = (frames() - before) / (time.monotonic() - began)
    return rate, *most[:2], capture.cpu_percent(), *most[2:4], roll.cpu_percent(), most[4]


async def soak(folder, minutes, rate):
    steps = rate / 3.05 / sum(SYMBOLS.values())  # a step of a market makes about 3 frames
    async with open_simulator(rate=steps, extra_symbols=40, keep_trades=False) as sim:
        feeds = [feed(venue, all_channels(venue), venue.symbols()[: SYMBOLS[venue.name]]) for venue in sim]
        async with daemon(write_config(folder, feeds, roll_every="10s"), env=environment()) as running:
            await running.live()
            print(HEADING, "|--:" * 9 + "|", sep="\n")
            for tenth in range(1, 11):
                row = minutes * tenth / 10, *await watch(running, minutes * 6)
                print("| " + " | ".join(f"{figure:,.0f}" for figure in row) + " |", flush=True)
            assert await running.stop() == 0
    print("\nGaps:", dict(Counter((gap.exchange, gap.detail) for gap in gaps_of(running.data))) or "none")
    print("Breaches of a venue's rules:", sim.breaches or "none")
    print(
        "`recorder verify` passed, in {:.0f} s and {:.0f} MB".format(
            *command_cost("verify", "--data", running.data)
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--rate", type=int, default=5000, help="frames a second, about")
    arguments = parser.parse_args()
    os.environ.update(environment())
    with scratch() as folder:
        trio.run(soak, folder, arguments.minutes, arguments.rate)
