"""The CPU time and memory of `import` and `audit`. Commands are measured whole, with their start."""

import gzip
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.csv

from recorder.base.times import DAY, MILLISECOND, parse_time
from tests.bench.busy_book import GENERATOR
from tests.bench.measuring import command_cost, command_cpu, report, scratch, side_by_side
from tests.harness.commands import COMMAND

FIRST_MS = parse_time("2026-03-01") // MILLISECOND
_PART = 500_000
_PLAIN = """
import sys, zipfile, pyarrow.csv as csv, pyarrow.parquet as pq
packed = zipfile.ZipFile(sys.argv[1])
rows = csv.read_csv(packed.open(packed.namelist()[0]), csv.ReadOptions(autogenerate_column_names=True))
pq.write_table(rows, sys.argv[2], compression="zstd")
"""


def write_trades(path, count, days):
    """A zip laid out as Binance's spot trades are."""
    random = np.random.default_rng(1)
    step = days * (DAY // MILLISECOND) / count
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed,
        packed.open(path.with_suffix(".csv").name, "w", force_zip64=True) as file,
    ):
        for first in range(0, count, _PART):
            numbers = np.arange(first, first + _PART)
            prices = (6_460_000 + random.integers(-2, 3, _PART).cumsum()) / 100
            sizes = np.ceil(random.lognormal(4.5, 2, _PART)) / 1e5
            columns = {
                "id": numbers + 5 * 10**9,
                "price": pa.array(prices).cast(pa.decimal128(18, 8)),
                "size": pa.array(sizes).cast(pa.decimal128(18, 8)),
                "value": pa.array(prices * sizes).cast(pa.decimal128(18, 8)),
                "time": ((FIRST_MS + (numbers + random.random(_PART)) * step) * 1000).astype(np.int64),
                "is_buyer_maker": random.random(_PART) < 0.5,
                "is_best": np.ones(_PART, bool),
            }
            text = pa.BufferOutputStream()
            pyarrow.csv.write_csv(pa.table(columns), text, pyarrow.csv.WriteOptions(include_header=False))
            file.write(text.getvalue())
    return path


def process_cpu(words):
    before = os.times()
    subprocess.run(list(map(str, words)), capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def history():
    with scratch() as folder:
        data = folder / "data"
        peaks = {}

        def measured(*words):
            before = os.times()
            _, peaks[words[0]] = command_cost(*words, "--data", data)
            after = os.times()
            return after.children_user + after.children_system - before.children_user - before.children_system

        def to_parquet(path):
            shutil.rmtree(data, ignore_errors=True)
            return measured("import", path) + measured("roll", "--jobs", 1)

        day = write_trades(folder / "BTCUSDT-trades-2026-03-01.zip", 4_000_000, 1)
        plain = [sys.executable, "-c", _PLAIN, day, folder / "plain.parquet"]
        ours, theirs = side_by_side(lambda: to_parquet(day), lambda: process_cpu(plain))
        report("A day of 4 million trades, zip to Parquet; pyarrow", ours, theirs, "s", at_most=5)
        report("Its peak memory", max(peaks.values()), unit="MB", at_most=1000)
        report("`audit` of that day", measured("audit"), unit="s", at_most=10)
        report("Its peak memory", peaks.pop("audit"), unit="MB")
        of_day = max(peaks.values())
        to_parquet(write_trades(folder / "BTCUSDT-trades-2026-03.zip", 12_000_000, 31))
        report("Peak memory for a month of 12 million; for the day", max(peaks.values()), of_day, "MB")


def captures():
    with scratch() as folder:
        capture = folder / "capture"
        subprocess.run([sys.executable, GENERATOR, capture, "60"], check=True, stdout=subprocess.DEVNULL)
        data = folder / "data"

        def imported():
            shutil.rmtree(data, ignore_errors=True)
            return command_cpu("import", capture, "--data", data)

        ours, rolled = side_by_side(imported, lambda: command_cpu("roll", "--jobs", 1, "--data", data))
        report("`import` of the busy hour; its roll", ours, rolled, "s", at_most=1)
        blank = folder / "blank.gz"
        blank.write_bytes(gzip.compress(b"\n" * 2**24) * 300)
        report(
            "Refusing 5 GB of blank lines in a 5 MB gzip",
            process_cpu([*COMMAND, "import", blank, "--data", data]),
            unit="s",
        )
