"""The real daemon against the simulator for a long time. Prints memory and open files as a table."""

import argparse
import os
import time

import psutil
import trio

from recorder.simulator import open_simulator
from tests.bench.measuring import command_cost, environment, scratch
from tests.harness.daemons import daemon, feed, write_config
from tests.harness.truth import all_channels, gaps_of

# Symbols per venue. BitoPro and BGE send whole books, which cost the simulator far more to make.
SYMBOLS = {"bitget": 40, "bingx": 30, "bitopro": 3, "bge": 3}


async def soak(folder, minutes, rate):
    async with open_simulator(
        rate=rate / 3.15 / sum(SYMBOLS.values()), extra_symbols=40, keep_trades=False
    ) as sim:
        feeds = [feed(venue, all_channels(venue), venue.symbols()[: SYMBOLS[venue.name]]) for venue in sim]
        async with daemon(write_config(folder, feeds, roll_every="10s"), env=environment()) as running:
            await running.live()
            processes = [psutil.Process(running.status()[name]) for name in ("pid", "roll_pid")]
            print(
                "| Minute | Frames/s | Capture MB | Open files | CPU % | Roll MB | Open files | CPU % | Roll lag s |"
            )
            print("|--:" * 9 + "|")
            for tenth in range(1, 11):
                began, frames, samples = (
                    time.monotonic(),
                    sum(f["frames"] for f in running.status()["feeds"]),
                    [],
                )
                for process in processes:
                    process.cpu_percent()
                while time.monotonic() - began < minutes * 6:
                    await trio.sleep(0.5)
                    usage = [
                        figure
                        for each in processes
                        for figure in (each.memory_info().rss / 1e6, each.num_fds())
                    ]
                    samples.append(
                        [*usage, max(journal["roll_lag"] for journal in running.status()["journals"])]
                    )
                most = [max(column) for column in zip(*samples, strict=True)]
                speed = (sum(f["frames"] for f in running.status()["feeds"]) - frames) / (
                    time.monotonic() - began
                )
                row = (
                    minutes * tenth / 10,
                    speed,
                    *most[:2],
                    processes[0].cpu_percent(),
                    *most[2:4],
                    processes[1].cpu_percent(),
                    most[4],
                )
                print("| " + " | ".join(f"{figure:,.0f}" for figure in row) + " |", flush=True)
            assert await running.stop() == 0
    print(f"\n{len(gaps_of(running.data))} gaps, {len(sim.breaches)} breaches of a venue's rules")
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
