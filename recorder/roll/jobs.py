"""Rolls every journal of a data directory, with as many cores as it is given."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import DamagedCheckpoint, newest_checkpoints
from recorder.journal.segments import all_segments, exchange_of
from recorder.roll.cluster import cluster
from recorder.roll.numbers import settle_numbers
from recorder.roll.roller import Outcome, Roller
from recorder.roll.workers import Workers, local_workers, usable_cores
from recorder.venues import EXCHANGES

_T = TypeVar("_T")
_WORTH_A_POOL = 4 * 2**20  # of compressed journal


def journals_in(folder: Folder) -> list[str]:
    return [name for name in folder.names("journal") if exchange_of(name) in EXCHANGES]


def backlog(folder: Folder, *, rebuild: bool, rolled: Mapping[str, int] | None = None) -> int:
    """About how many bytes of journal a roll will read. `rolled` spares reading those checkpoints."""
    total = 0
    for journal in journals_in(folder):
        through = (rolled or {}).get(journal, 0)
        if not (rebuild or through):
            through = _rolled_through(folder, journal)
        for segment in all_segments(folder, journal, through + 1):
            with suppress(FileNotFoundError):
                total += 0 if segment.is_open else folder.size(segment.path)
    return total


def _rolled_through(folder: Folder, journal: str) -> int:
    with suppress(DamagedCheckpoint):
        return min((checkpoint.through for checkpoint in newest_checkpoints(folder, journal)), default=0)
    return 0


def each_journal(roll: Callable[[str], _T], journals: list[str], workers: Workers | None) -> Iterator[_T]:
    """With workers, several at a time, so that small journals keep them busy too."""
    if workers is None or len(journals) < 2:
        yield from map(roll, journals)
    else:
        with ThreadPoolExecutor(workers.count) as threads:
            yield from threads.map(roll, journals)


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
        return Roller(folder, journal, settled).roll(rebuild=rebuild, workers=workers, progress=progress)

    if not jobs:
        is_large = folder.is_shared or backlog(folder, rebuild=rebuild) > _WORTH_A_POOL
        jobs = usable_cores() if is_large else 1
    settled = settle_numbers(folder, numbers, rebuild=rebuild)
    journals = journals_in(folder)
    with local_workers(jobs) if isinstance(jobs, int) else cluster(jobs) as workers:
        return list(each_journal(roll, journals, workers))
