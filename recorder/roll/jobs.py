"""Rolls every journal of a data directory, with as many cores as it is given."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import repeat

from recorder.base.orphans import die_with_parent
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.journal.segments import all_segments, exchange_of
from recorder.roll.catalog.checkpoint import DamagedCheckpoint, list_checkpoints, read_checkpoint
from recorder.roll.cluster import cluster
from recorder.roll.numbers import settle_numbers
from recorder.roll.roller import Outcome, Roller
from recorder.roll.stitch.timeline import Decoding
from recorder.venues import EXCHANGES

_WORTH_A_POOL = 4 * 2**20  # of compressed journal
_MOST_AHEAD = 32  # pieces of one exchange on a cluster


def journals_in(folder: Folder) -> list[str]:
    return [name for name in folder.names("journal") if exchange_of(name) in EXCHANGES]


def backlog(folder: LocalFolder, *, rebuild: bool) -> int:
    """About how many bytes of journal a roll will read."""
    total = 0
    for journal in journals_in(folder):
        through = 0
        for paths in [] if rebuild else list(list_checkpoints(folder, journal).values())[-1:]:
            with suppress(DamagedCheckpoint):
                through = read_checkpoint(folder, paths[0]).through
        for segment in all_segments(folder, journal, through + 1):
            with suppress(FileNotFoundError):
                total += folder.size(segment.path)
    return total


@contextmanager
def decoders(jobs: int) -> Iterator[Executor | None]:
    if jobs < 2:
        yield None
        return
    # Forking spares each worker the imports. It is safe only here, before any thread has started.
    method = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
    context = multiprocessing.get_context(method)
    with ProcessPoolExecutor(jobs, context, initializer=die_with_parent, initargs=(os.getpid(),)) as pool:
        pool.submit(int).result()  # start them now, so that they do not inherit the roll's lock
        # The threads that feed the pool need the GIL for every 64 kB, and by default wait 5 ms for it.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0001)
        try:
            yield pool
        finally:
            sys.setswitchinterval(interval)


def roll_each(
    journals: list[str],
    roll: Callable[[str, Decoding], Outcome],
    numbers: Numbers,
    jobs: int | str,
    progress: Callable[[int], None] | None,
) -> list[Outcome]:
    """`jobs` is a number of processes, or the address of a Dask scheduler."""
    if isinstance(jobs, int):
        with decoders(jobs) as executor:
            decoding = Decoding(numbers, executor, jobs + 1 if executor else 0, progress)
            return [roll(journal, decoding) for journal in journals]
    with cluster(jobs) as (executor, threads), ThreadPoolExecutor() as exchanges:
        decoding = Decoding(numbers, executor, min(2 * threads, _MOST_AHEAD), progress)
        return list(exchanges.map(roll, journals, repeat(decoding)))


def usual_jobs() -> int:
    return min(os.cpu_count() or 1, 4)


def roll_all(
    folder: LocalFolder,
    *,
    numbers: Numbers | None = None,
    rebuild: bool = False,
    jobs: int | str | None = 1,
    progress: Callable[[int], None] | None = None,
) -> list[Outcome]:
    """`jobs=None` uses the cores there are, if the backlog is worth it."""

    def roll(journal: str, decoding: Decoding) -> Outcome:
        return Roller(folder, journal, decoding).roll(rebuild=rebuild)

    jobs = jobs or (usual_jobs() if backlog(folder, rebuild=rebuild) > _WORTH_A_POOL else 1)
    return roll_each(
        journals_in(folder), roll, settle_numbers(folder, numbers, rebuild=rebuild), jobs, progress
    )
