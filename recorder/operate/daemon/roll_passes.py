"""The daemon's passes over the archive: each rolls, compacts, uploads and applies retention."""

import logging
import queue
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import pyarrow as pa

from recorder.base.errors import RecorderError, describe
from recorder.base.settings import read_settings
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_of
from recorder.operate.daemon.messages import Rolled, RollRequest, Uploaded
from recorder.roll.jobs import backlog, each_journal, journals_in
from recorder.roll.maintenance import maintain
from recorder.roll.numbers import settle_numbers
from recorder.roll.retention import apply_retention
from recorder.roll.roller import Roller
from recorder.roll.upload import Uploader
from recorder.roll.workers import Workers, local_workers, usable_cores

log = logging.getLogger("recorder.roll")

# Of journal. Workers cost memory and some CPU twice, so they are started only for a pass that is behind.
_WORTH_WORKERS = 128 * 2**20
_RETRY_SECONDS = 30  # between passes when no request comes
_UPKEEP_SECONDS = 60
_LAST_UPLOAD_SECONDS = 20
_EVERY_JOURNAL = ""  # in place of a journal's name


@contextmanager
def _surviving(what: str, problems: list[str]) -> Iterator[None]:
    """One journal's trouble must not hold up the others."""
    try:
        yield
    except (RecorderError, OSError) as error:
        problems.append(f"cannot {what}: {error}")
    except Exception as error:
        log.exception("internal error")
        problems.append(f"cannot {what}: internal error: {describe(error)}")


class RollPasses:
    def __init__(
        self, inbox: "queue.SimpleQueue[RollRequest]", report: Callable[[Rolled | Uploaded], None]
    ) -> None:
        self._inbox = inbox
        self._report = report
        self._rollers: dict[str, Roller] = {}
        self._through: dict[str, int] = {}
        self._uploader: Uploader | None = None
        self._maintained_since = ""
        self._upkeep_at = 0.0
        self._upkeep_problems: dict[str, list[str]] = {}
        self._logged: set[str] = set()

    def run(self) -> int:
        request = self._inbox.get()
        while True:
            while not self._inbox.empty():
                request = self._inbox.get()
            problems = self.make_pass(request)
            if request.last:
                if self._uploader:
                    self._uploader.stop(_LAST_UPLOAD_SECONDS)
                return int(bool(problems))
            pa.default_memory_pool().release_unused()
            try:
                request = self._inbox.get(timeout=_RETRY_SECONDS)
            except queue.Empty:
                continue

    def make_pass(self, request: RollRequest) -> set[str]:
        """Returns the problems that it found."""
        folder = LocalFolder(request.data_dir)
        found = set()
        with ExitStack() as stack:
            workers = None
            journals = journals_in(folder)
            with suppress(RecorderError, OSError):  # the rolls report what is wrong, or do without workers
                if backlog(folder, rebuild=False, rolled=self._through) > _WORTH_WORKERS:
                    workers = stack.enter_context(local_workers(usable_cores()))
            for report in each_journal(partial(self._roll, folder, request, workers), journals, workers):
                report.problems += self._upkeep_problems.get(report.journal, [])
                report.problems += self._upkeep_problems.get(_EVERY_JOURNAL, [])
                found.update(report.problems)
                self._report(report)
        self._follow_store(folder, request.store)
        if time.monotonic() >= self._upkeep_at and (not request.last or self._upkeep_at == 0):
            self._upkeep(folder, request)
        if self._uploader:
            self._uploader.wake()
        for problem in found - self._logged:
            log.error("%s", problem)
        self._logged = found
        return found

    def _roll(
        self, folder: LocalFolder, request: RollRequest, workers: Workers | None, journal: str
    ) -> Rolled:
        report = Rolled(journal, 0, [], [])
        with _surviving(f"roll {journal}", report.problems):
            if journal not in self._rollers:
                # The config only chooses for a new archive; after that each roll reads the settings.
                wanted = None if read_settings(folder) and folder.names("parquet") else request.numbers
                self._rollers[journal] = Roller(folder, journal, settle_numbers(folder, wanted))
            outcome = self._rollers[journal].roll(workers=workers)
            self._through[journal] = max(outcome.through, self._through.get(journal, 0))
            return Rolled(journal, outcome.through, outcome.broken_books, outcome.problems)
        return report

    def _follow_store(self, folder: LocalFolder, url: str | None) -> None:
        if self._uploader and self._uploader.url != url:
            self._uploader.stop(0)
            self._uploader = None
        if url and self._uploader is None:
            self._uploader = Uploader(
                folder, url, lambda waiting, error: self._report(Uploaded(waiting, error))
            )

    def _upkeep(self, folder: LocalFolder, request: RollRequest) -> None:
        problems: dict[str, list[str]] = {_EVERY_JOURNAL: []}
        began = time.monotonic()
        is_idle = self._inbox.empty()  # packing is dear, and can wait

        def should_yield() -> bool:
            return not self._inbox.empty() and time.monotonic() - began > 2

        # Retention goes first: on a full disk, nothing else can work until it has.
        with _surviving("apply retention", problems[_EVERY_JOURNAL]):
            apply_retention(folder, request.retention, self._uploader.is_safe if self._uploader else None)
        to_compact = [] if request.last else journals_in(folder)
        for journal in to_compact:
            with _surviving(f"compact {journal}", problems.setdefault(journal, [])):
                maintain(
                    folder,
                    journal,
                    since=self._maintained_since,
                    packing=request.pack_journal and is_idle,
                    interrupt=should_yield,
                )
        if is_idle and not should_yield() and not any(problems.values()):
            self._maintained_since = day_of(time.time_ns() - 2 * DAY)
        self._upkeep_problems = problems
        self._upkeep_at = time.monotonic() + (1 if should_yield() or not is_idle else _UPKEEP_SECONDS)
