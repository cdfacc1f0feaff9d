"""The daemon's child: rolls, tidies, uploads and applies retention, at low priority."""

import logging
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import pyarrow as pa

from recorder.base.errors import RecorderError, describe
from recorder.base.folder import LocalFolder
from recorder.base.imports import start_lean
from recorder.base.logs import start_logging
from recorder.base.orphans import die_with_parent
from recorder.base.times import DAY, day_of
from recorder.roll.jobs import journals_in
from recorder.roll.numbers import settle_numbers
from recorder.roll.retention import apply_retention
from recorder.roll.rolling import Roller
from recorder.roll.tidying import tidy
from recorder.service.messages import Orders, Rolled, Uploaded
from recorder.stitch.timeline import Decoding
from recorder.store.uploading import Uploader

log = logging.getLogger("recorder.roll")

_RETRY_SECONDS = 30  # between passes when no order comes
_CHORES_SECONDS = 60
_LAST_UPLOAD_SECONDS = 20


def _report(message: Rolled | Uploaded) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")  # whole, as the buffer has a lock
    sys.stdout.buffer.flush()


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


class Child:
    def __init__(self, inbox: "queue.SimpleQueue[Orders]") -> None:
        self._inbox = inbox
        self._rollers: dict[str, Roller] = {}
        self._uploader: Uploader | None = None
        self._tidied_since = ""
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
                    self._rollers[journal] = Roller(
                        folder, journal, Decoding(settle_numbers(folder, orders.numbers))
                    )
                outcome = self._rollers[journal].roll()
                report = Rolled(journal, outcome.through, outcome.broken_books, outcome.problems)
            report.problems += self._chore_problems.get(journal, []) + self._chore_problems.get("", [])
            found.update(report.problems)
            _report(report)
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
            self._uploader = Uploader(folder, url, lambda waiting, error: _report(Uploaded(waiting, error)))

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
                tidy(
                    folder,
                    journal,
                    since=self._tidied_since,
                    packing=orders.pack_journal,
                    interrupt=should_yield,
                )
        if not should_yield() and not any(problems.values()):
            self._tidied_since = day_of(time.time_ns() - 2 * DAY)
        self._chore_problems = problems
        self._chores_at = time.monotonic() + (1 if should_yield() else _CHORES_SECONDS)


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    for number in (signal.SIGTERM, signal.SIGHUP):  # sent to the whole group, they are meant for the daemon
        signal.signal(number, signal.SIG_IGN)
    os.nice(10)
    start_lean()
    start_logging(int(sys.argv[2]))
    inbox: queue.SimpleQueue[Orders] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            inbox.put(msgspec.json.decode(line, type=Orders))
        os._exit(1)  # the daemon is gone; every step of a roll is safe to abandon

    threading.Thread(target=listen, daemon=True).start()
    os._exit(Child(inbox).run())  # without waiting for threads that are blocked on a pipe or the network


if __name__ == "__main__":
    main()
