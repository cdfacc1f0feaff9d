"""A whole market from the journal on, by the commands, on one core and on more."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

from tests.bench.market import write_market
from tests.bench.measuring import REPEATS, ROOT, environment, folder_size, report, scratch, side_by_side
from tests.harness.commands import COMMAND

SYMBOLS, SECONDS = 1000, 44
LONG_SECONDS = 240  # for rolls on more cores, which pay off on a backlog
# Through a small process: a child's peak would otherwise start from that of this one.
_MEASURE = """
import os, sys
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=sys.stderr)
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def cost(*words, cores=None):
    """Of a `recorder` command."""
    allowed, began = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *COMMAND, *map(str, words)],
        cwd=ROOT, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        timeout=900, preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )  # fmt: skip
    status, cpu, kilobytes = done.stderr.split()[-3:]
    assert status == "0", done.stderr
    return Cost(time.perf_counter() - began, float(cpu), int(kilobytes) * 1024 / 1e6)


def fresh_copy(data):
    shutil.rmtree(copy := data.with_name("copy"), ignore_errors=True)
    shutil.copytree(data, copy)
    os.sync()  # or the command would wait for this copy when it syncs
    return copy


def by_the_commands():
    """As users run it, which takes every core, beside `--jobs 1`."""
    with scratch() as folder:
        megabytes = write_market(folder / "data", SYMBOLS, SECONDS)
        cost("roll", "--help")  # so that its bytecode is cached

        def figures(*options):
            data = fresh_copy(folder / "data")
            roll, compact, verify = (
                cost(*job, "--data", data) for job in (["roll", *options], ["compact"], ["verify"])
            )
            journal, parquet = (folder_size(data / name) / 1e6 for name in ("journal", "parquet"))
            return {
                ("time of `roll`", "s"): roll.wall,
                ("CPU of `roll`", "s"): roll.cpu,
                ("CPU of `compact`, which also packs", "s"): compact.cpu,
                ("CPU of `verify`", "s"): verify.cpu,
                ("size of the journal", "MB"): journal,
                ("size of the Parquet", "MB"): parquet,
            }

        rounds = [(figures(), figures("--jobs", 1)) for _ in range(REPEATS)]
    title = f"Whole market ({4 * SYMBOLS:,} streams, {megabytes:.0f} MB), by default beside `--jobs 1`"
    for what, unit in rounds[0][0]:
        medians = (statistics.median(run[what, unit] for run in runs) for runs in zip(*rounds, strict=True))
        report(f"{title}: {what}", *medians, unit)
        title = "The same"


@contextmanager
def dask_cluster(workers, cores):
    """Its address, and a function that gives the CPU that its scheduler and workers have used."""
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    allowed = os.sched_getaffinity(0)
    with ExitStack() as stack:
        with mock.patch.dict(os.environ):  # Dask sets variables for its workers that would slow the others
            os.sched_setaffinity(0, sorted(allowed)[:cores])
            cluster = distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options)
            os.sched_setaffinity(0, allowed)
        client = stack.enter_context(stack.enter_context(cluster).get_client())
        client.run(exec, "import recorder.roll.jobs, pandas")  # as workers that have been up a while
        yield (
            cluster.scheduler_address,
            lambda: time.process_time() + sum(client.run(time.process_time).values()),
        )


def on_more_cores():
    with scratch() as folder:
        megabytes = write_market(data := folder / "data", SYMBOLS, LONG_SECONDS)

        def speed(cores):
            return megabytes / cost("roll", "--jobs", cores, "--data", fresh_copy(data), cores=cores).wall

        two, one = side_by_side(lambda: speed(2), lambda: speed(1))
    work = f"Whole market ({megabytes:.0f} MB): `roll` on two cores, beside one"
    report(work, two, one, "MB/s", at_least=1.8)


def on_dask():
    """The scheduler and the client run on the workers' cores."""
    with scratch() as folder:
        megabytes, parts = write_market(data := folder / "data", SYMBOLS, LONG_SECONDS), []

        def speed(workers, cores):
            with dask_cluster(workers, cores) as (address, cluster_cpu):
                copy, before = fresh_copy(data), cluster_cpu()
                client = cost("roll", "--scheduler", address, "--data", copy, cores=cores)
                if workers == 2:
                    parts.append((client.cpu, cluster_cpu() - before + client.cpu))
            return megabytes / client.wall

        two, one, helped = side_by_side(lambda: speed(2, 2), lambda: speed(1, 1), lambda: speed(1, 2))
    work = f"Whole market ({megabytes:.0f} MB) on Dask: two workers on two cores, beside one on one"
    report(work, two, one, "MB/s", at_least=1.7)
    report("The same, beside one that leaves its second core to Dask and the client", two, helped, "MB/s")
    report(
        "The client's CPU with two workers, beside all",
        *map(statistics.mean, zip(*parts, strict=True)),
        "s",
        at_most=0.15,
    )


def memory():
    with scratch() as folder:
        peaks, sizes = {}, []
        for seconds in (30, 420):  # ten times the bytes, as both open with the same snapshots
            sizes.append(write_market(data := folder / str(seconds), SYMBOLS // 4, seconds))
            for job in (["roll", "--jobs", 1], ["verify"], ["replay"]):
                peaks.setdefault(job[0], []).append(cost(*job, "--data", data).megabytes)
    for job, (short, long) in peaks.items():
        work = f"Whole market, {sizes[1]:.0f} MB beside {sizes[0]:.0f} MB: peak memory of `{job}`"
        report(work, long, short, "MB", at_most=1.2)
