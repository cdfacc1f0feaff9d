"""Prints a Markdown table. Name sections to run only those."""

import argparse
import os
import platform
import re
from pathlib import Path

import pyarrow as pa

from tests.bench import (
    busy_book,
    flood,
    following,
    importing,
    market_roll,
    old_archive,
    reading,
    rolling,
    sockets,
)
from tests.bench.measuring import ROOT

CAPTURES = [ROOT.parent / "shared/samples/bitget" / name for name in ("BITGET.ws.1.0", "BITGET.ws.2.0")]
SECTIONS = {
    "flood": flood.floods,
    "burst": sockets.burst,
    "paced": sockets.paced,
    "follow": following.followers,
    "follow-others": following.other_followers,
    "follow-start": following.follower_starts,
    "real-roll": lambda peer: rolling.real_books(CAPTURES),
    "market": lambda peer: market_roll.by_the_commands(),
    "market-cores": lambda peer: market_roll.on_more_cores(),
    "market-dask": lambda peer: market_roll.on_dask(),
    "market-memory": lambda peer: market_roll.memory(),
    "venues": lambda peer: rolling.venues(),
    "archives": lambda peer: reading.archives(),
    "busy-book": lambda peer: busy_book.speed(),
    "busy-book-memory": lambda peer: busy_book.memory(),
    "history": lambda peer: importing.history(),
    "import": lambda peer: importing.captures(),
    "year": lambda peer: old_archive.thousand_streams(),
    "year-whole-market": lambda peer: old_archive.whole_market(),
    "real-sizes": lambda peer: (sockets.journal_size(peer, CAPTURES), rolling.parquet_size(CAPTURES)),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--peer", required=True, help="a Python that has cryptofeed 3.0.1")
parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS))
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(unknown)}")

cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
print(f"{cpu[1] if cpu else platform.machine()}, {os.cpu_count()} cores", end=", ")
print(f"Python {platform.python_version()}, pyarrow {pa.__version__}\n")
print("| Work | recorder | Beside | Ratio | Target |\n|---|--:|--:|--:|---|")
for name in arguments.sections or SECTIONS:
    if name.startswith("real") and not CAPTURES[0].exists():
        print(f"| {name}: skipped, as it needs third-party captures in {CAPTURES[0].parent} | | | | |")
    else:
        SECTIONS[name](os.path.abspath(arguments.peer))
