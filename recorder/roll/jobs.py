"""Rolls every journal of a data directory, with as many cores as it is given."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from recorder.base.orphans import die_with_parent
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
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


def backlog(folder: Folder, *, rebuild: bool) -> int:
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


def roll_all(
    folder: Folder,
    *,
    numbers: Numbers | None = None,
    rebuild: bool = False,
    jobs: int | str | None = 1,
    progress: Callable[[int], None] | None = None,
) -> list[Outcome]:
    """`jobs` is a number of processes, a Dask scheduler's address, or None for the cores that pay off."""

    def roll(journal: str) -> Outcome:
        return Roller(folder, journal, decoding).roll(rebuild=rebuild)

    if not jobs:
        is_large = folder.is_shared or backlog(folder, rebuild=rebuild) > _WORTH_A_POOL
        jobs = min(os.cpu_count() or 1, 4) if is_large else 1
    numbers, journals = settle_numbers(folder, numbers, rebuild=rebuild), journals_in(folder)
    if isinstance(jobs, int):
        with decoders(jobs) as executor:
            decoding = Decoding(numbers, executor, jobs + 1 if executor else 0, progress)
            return list(map(roll, journals))
    with cluster(jobs) as (executor, threads), ThreadPoolExecutor() as exchanges:
        decoding = Decoding(numbers, executor, min(2 * threads, _MOST_AHEAD), progress)
        return list(exchanges.map(roll, journals))
