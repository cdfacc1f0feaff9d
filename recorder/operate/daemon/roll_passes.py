"""The daemon's passes over the archive: each rolls, compacts, uploads and applies retention."""

import logging
import queue
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyarrow as pa

from recorder.base.errors import RecorderError, describe
from recorder.base.settings import read_settings
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_of
from recorder.operate.daemon.messages import Orders, Rolled, Uploaded
from recorder.roll.jobs import journals_in
from recorder.roll.maintenance import maintain
from recorder.roll.numbers import settle_numbers
from recorder.roll.retention import apply_retention
from recorder.roll.roller import Roller
from recorder.roll.upload import Uploader

log = logging.getLogger("recorder.roll")

_RETRY_SECONDS = 30  # between passes when no order comes
_CHORES_SECONDS = 60
_LAST_UPLOAD_SECONDS = 20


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
        self, inbox: "queue.SimpleQueue[Orders]", report: Callable[[Rolled | Uploaded], None]
    ) -> None:
        self._inbox, self._report = inbox, report
        self._rollers: dict[str, Roller] = {}
        self._uploader: Uploader | None = None
        self._maintained_since = ""
        self._chores_at = 0.0
        self._chore_problems: dict[str, list[str]] = {}
        self._logged: set[str] = set()

    def run(self) -> int:
        orders = self._inbox.get()
        while True:
            while not self._inbox.empty():
                orders = self._inbox.get()
            problems = self._pass(orders)
            if orders.last:
                if self._uploader:
                    self._uploader.stop(_LAST_UPLOAD_SECONDS)
                return int(bool(problems))
            pa.default_memory_pool().release_unused()
            try:
                orders = self._inbox.get(timeout=_RETRY_SECONDS)
            except queue.Empty:
                continue

    def _pass(self, orders: Orders) -> set[str]:
        folder, found = LocalFolder(orders.data_dir), set()
        for journal in journals_in(folder):
            report = Rolled(journal, 0, [], [])
            with _surviving(f"roll {journal}", report.problems):
                if journal not in self._rollers:
                    # The config only chooses for a new archive; after that each roll reads the settings.
                    wanted = None if read_settings(folder) and folder.names("parquet") else orders.numbers
                    self._rollers[journal] = Roller(folder, journal, settle_numbers(folder, wanted))
                outcome = self._rollers[journal].roll()
                report = Rolled(journal, outcome.through, outcome.broken_books, outcome.problems)
            report.problems += self._chore_problems.get(journal, []) + self._chore_problems.get("", [])
            found.update(report.problems)
            self._report(report)
        self._follow_store(folder, orders.store)
        if time.monotonic() >= self._chores_at and (not orders.last or self._chores_at == 0):
            self._chores(folder, orders)
        if self._uploader:
            self._uploader.wake()
        for problem in found - self._logged:
            log.error("%s", problem)
        self._logged = found
        return found

    def _follow_store(self, folder: LocalFolder, url: str | None) -> None:
        if self._uploader and self._uploader.url != url:
            self._uploader.stop(0)
            self._uploader = None
        if url and self._uploader is None:
            self._uploader = Uploader(
                folder, url, lambda waiting, error: self._report(Uploaded(waiting, error))
            )

    def _chores(self, folder: LocalFolder, orders: Orders) -> None:
        problems: dict[str, list[str]] = {"": []}
        began = time.monotonic()

        def should_yield() -> bool:
            return not self._inbox.empty() and time.monotonic() - began > 2

        # Retention goes first: on a full disk, nothing else can work until it has.
        with _surviving("apply retention", problems[""]):
            apply_retention(folder, orders.retention, self._uploader.is_safe if self._uploader else None)
        for journal in [] if orders.last else journals_in(folder):
            with _surviving(f"compact {journal}", problems.setdefault(journal, [])):
                maintain(
                    folder,
                    journal,
                    since=self._maintained_since,
                    packing=orders.pack_journal,
                    interrupt=should_yield,
                )
        if not should_yield() and not any(problems.values()):
            self._maintained_since = day_of(time.time_ns() - 2 * DAY)
        self._chore_problems = problems
        self._chores_at = time.monotonic() + (1 if should_yield() else _CHORES_SECONDS)
