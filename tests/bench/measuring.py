"""Timing, processes, and the table of results."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.harness.commands import COMMAND

ROOT = Path(__file__).parents[2]
REPEATS = int(os.environ.get("REPEATS", 3))


def environment(**more):
    """The tests' guard keeps every measured process on loopback."""
    kept = {
        k: v
        for k, v in os.environ.items()
        if not k.lower().endswith("_proxy") and k != "PYTHONDONTWRITEBYTECODE"
    }
    return kept | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests" / "guard"), str(ROOT)])} | more


@contextmanager
def scratch(parent=None):
    with tempfile.TemporaryDirectory(prefix="recorder-bench-", dir=parent) as folder:
        yield Path(folder)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def side_by_side(*contenders, repeats=REPEATS):
    """The median of what each returns, taking turns so that a slow spell of the machine hits all."""
    rounds = [[contender() for contender in contenders] for _ in range(repeats)]
    return [statistics.median(results) for results in zip(*rounds, strict=True)]


def isolated(function, *arguments, cores=None):
    """Calls a function of this package in a fresh process, which may use only that many cores."""
    code = f"import json, sys; from {function.__module__} import {function.__name__} as function\n"
    code += "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [sys.executable, "-c", code, json.dumps(arguments, default=str)],
        env=environment(), stdout=subprocess.PIPE, check=True, timeout=900,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )  # fmt: skip
    return json.loads(done.stdout)


def command_cost(*words):
    """Seconds and peak resident MB of a `recorder` command."""
    # Through a small process: a child's peak would otherwise start from that of this one.
    code = "import os, sys; pid = os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:])\n"
    code += "_, status, usage = os.wait4(pid, 0); print(status, usage.ru_maxrss, file=sys.stderr)"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, *COMMAND, *map(str, words)],
        env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, timeout=900,
    )  # fmt: skip
    status, kilobytes = done.stderr.split()[-2:]
    assert status == "0", done.stderr
    return time.perf_counter() - began, int(kilobytes) * 1024 / 1e6


def command_cpu(*words):
    """CPU seconds of a `recorder` command, its start included."""
    before = os.times()
    command_cost(*words)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def folder_size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def report(work, ours, beside=None, unit="", *, at_least=None, at_most=None):
    """A row of the Markdown table. The target applies to the ratio, or with no peer to the figure."""

    def shown(value):
        return "" if value is None else f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"

    ratio = ours / beside if beside else ours
    met = ratio >= at_least if at_least else ratio <= at_most if at_most else None
    target = (
        ""
        if met is None
        else f"{'≥' if at_least else '≤'} {at_least or at_most}: {'met' if met else 'missed'}"
    )
    print(
        f"| {work} | {shown(ours)} | {shown(beside)} | {f'{ratio:.2f}' if beside else ''} | {target} |",
        flush=True,
    )
