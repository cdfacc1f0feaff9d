"""Records for 90 days of a virtual clock, checks the archive, and compares day 90 with day 10."""

import argparse
import logging
import os
import statistics
import time

from tests.bench.measuring import scratch
from tests.harness.folders import in_memory_folder
from tests.months.checks import check_archive
from tests.months.life import cpu_of_pass, live

EARLY_DAY = 10
MOST_GROWTH = 1.1
TIMINGS = 9

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--days", type=int, default=90, help="a multiple of 10, from 20 on")
last_day = parser.parse_args().days
logging.getLogger("recorder").addHandler(logging.NullHandler())
began = time.monotonic()


def progress(day, record):
    if day % 5 == 0:
        figures = (day, record.objects, record.blocks, record.open_files, record.state_bytes)
        seconds = time.monotonic() - began
        print("| " + " | ".join(f"{figure:,.0f}" for figure in (*figures, seconds)) + " |", flush=True)


with scratch(in_memory_folder()) as folder:
    print(
        "| Day | Objects | Memory blocks | Open files | State, bytes | Seconds so far |",
        "|--:" * 6 + "|",
        sep="\n",
    )
    life = live(folder, last_day, timed_days=(EARLY_DAY, last_day), progress=progress)
    print("\n" + ", ".join(f"{count} {what}" for what, count in life.events.items()))
    early, late = life.days[EARLY_DAY], life.days[last_day]
    # In turns, so that a slow spell of the machine hits both.
    turns = [[cpu_of_pass(life, day.pass_input) * 1000 for day in (early, late)] for _ in range(TIMINGS)]
    compared = {
        "Objects that capture and the roll hold": (early.objects, late.objects),
        "Memory blocks of the whole process": (early.blocks, late.blocks),
        "Open files": (early.open_files, late.open_files),
        "The roll's state, bytes": (early.state_bytes, late.state_bytes),
        "CPU of a pass, ms": tuple(map(statistics.median, zip(*turns, strict=True))),
    }
    print(f"\n| | Day {EARLY_DAY} | Day {last_day} | Ratio |\n|---|--:|--:|--:|")
    for name, (before, after) in compared.items():
        print(f"| {name} | {before:,.0f} | {after:,.0f} | {after / before:.2f} |")
    print("", *check_archive(life), sep="\n")
    print(f"It took {time.monotonic() - began:.0f} s, and {sum(os.times()[:4]):.0f} s of CPU.")
    grown = [name for name, (before, after) in compared.items() if after > before * MOST_GROWTH]
    assert not grown, f"grown by over a tenth: {grown}"
