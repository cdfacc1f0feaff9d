"""Queries and whole-archive jobs, on an archive of 500 symbols and on one ten times as long."""

from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from recorder import Archive
from recorder.base.times import HOUR, MINUTE
from tests.bench.measuring import command_cost, folder_size, isolated, report, scratch, seconds, side_by_side
from tests.bench.workload import START, write_hours

FRAMES_AN_HOUR = 250_000


def read_seconds(data, bare):
    paths = sorted(Path(data).glob("parquet/*/*/*/*.parquet"))
    pq.read_table(paths[-1]), Archive(data).load("trades", end=START + MINUTE)  # imports are not counted
    if bare:
        return seconds(lambda: sum(len(pq.read_table(path)) for path in paths))
    return seconds(
        lambda: sum(len(rows) for batch in Archive(data).replay_batches() for rows in batch.values())
    )


def queries(data, hour):
    """Milliseconds, each query through a new `Archive` and for another symbol."""
    start, names = START + hour * HOUR, iter(f"S{at:03}USDT" for at in range(3, 500, 7))
    return side_by_side(
        lambda: 1000 * seconds(lambda: Archive(data).book_at("bitget", next(names), start + 50 * MINUTE)),
        lambda: (
            1000 * seconds(lambda: Archive(data).load("books", "bitget", next(names), start, start + HOUR))
        ),
        repeats=31,
    )


def archives():
    with scratch() as folder:
        short, long, costs = folder / "1", folder / "10", {}
        for data in (short, long):
            write_hours(data, int(data.name), FRAMES_AN_HOUR)
            for job in (["roll", "--jobs", 1], ["compact"], ["replay"], ["export", "--table", "books"]):
                costs.setdefault(job[0], []).append(command_cost(*job, "--data", data))
        for job, ((time_1, memory_1), (time_10, memory_10)) in costs.items():
            report(f"`{job}` of 10 hours beside 1 hour, time", time_10, time_1, "s", at_most=11)
            report(f"`{job}` of 10 hours beside 1 hour, peak memory", memory_10, memory_1, "MB")
        report(
            "The most memory of those",
            max(cost[1] for each in costs.values() for cost in each),
            unit="MB",
            at_most=500,
        )
        timings = [partial(isolated, read_seconds, long, bare) for bare in (False, True)]
        report("Replay to Arrow batches, beside a bare scan", *side_by_side(*timings), "s", at_most=3)
        pairs = zip(isolated(queries, long, 9), isolated(queries, short, 0), strict=True)
        for work, pair in zip(("`book_at`", "One symbol-hour of books"), pairs, strict=True):
            report(f"{work}, in 10 hours beside 1 hour", *pair, "ms", at_most=1.5)
        for name in ("journal", "parquet"):
            report(
                f"Size of `{name}` for the made-up frames",
                folder_size(long / name) / 10 / FRAMES_AN_HOUR,
                unit="B/frame",
            )
