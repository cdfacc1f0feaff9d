"""The daemon's child process, which does at low priority all that needs pyarrow."""

import logging
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import BinaryIO

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.imports import start_lean
from recorder.base.logs import start_logging
from recorder.base.orphans import die_with_parent
from recorder.base.storage.folder import LocalFolder
from recorder.capture.status import Findings
from recorder.operate.daemon.journal_watch import LOOK_EVERY, JournalWatch
from recorder.operate.daemon.messages import Report, Rolled, RollRequest, SampleBatch, Uploaded
from recorder.operate.daemon.roll_passes import RollPasses
from recorder.operate.daemon.stream_checks import StreamChecks

log = logging.getLogger("recorder.roll")


class RollProcess:
    """The main thread rolls. Another decodes the daemon's samples, and a third watches the journals."""

    def __init__(self, started: int, reports: BinaryIO) -> None:
        self._reports = reports
        self._watches: dict[str, JournalWatch] = {}
        self._rolled_through: dict[str, int] = {}
        self._started = started
        self._inbox: queue.SimpleQueue[RollRequest] = queue.SimpleQueue()
        self._request: RollRequest | None = None
        self._checks: dict[str, StreamChecks] = {}
        self._sent: dict[str, Findings] = {}
        self._lock = threading.Lock()

    def run(self) -> int:
        threading.Thread(target=self._listen, daemon=True).start()
        threading.Thread(target=self._watch_journals, daemon=True).start()
        return RollPasses(self._inbox, self._report).run()

    def _listen(self) -> None:
        decode = msgspec.json.Decoder(RollRequest | SampleBatch).decode
        for message in map(decode, sys.stdin.buffer):
            if isinstance(message, RollRequest):
                self._request = message
                self._inbox.put(message)
                continue
            for journal, samples in message.by_journal.items():
                self._check(journal, partial(StreamChecks.check_samples, samples=samples))
        os._exit(1)  # the daemon is gone; every step of a roll is safe to abandon

    def _report(self, message: Rolled | Uploaded) -> None:
        if isinstance(message, Rolled) and self._request:
            self._rolled_through[message.journal] = message.through
            folder = LocalFolder(self._request.data_dir)
            self._check(message.journal, partial(StreamChecks.check_roll, folder=folder))
        self._send(message)

    def _send(self, message: Report) -> None:
        self._reports.write(msgspec.json.encode(message) + b"\n")  # whole, as the buffer has a lock
        self._reports.flush()

    def _watch_journals(self) -> None:
        started_from: dict[str, int] = {}
        while True:
            time.sleep(LOOK_EVERY)
            request = self._request
            if request is None or request.last:
                continue
            for journal in request.watched:
                if journal not in self._watches:
                    folder = LocalFolder(request.data_dir)
                    self._watches[journal] = JournalWatch(folder, journal, request.role, self._is_stopping)
                through = self._rolled_through.get(journal, 0)
                if through > started_from.get(journal, 0):
                    started_from[journal] = through
                    self._watches[journal].start_again()
                try:
                    if news := self._watches[journal].look():
                        self._send(news)
                except (RecorderError, OSError):
                    pass  # a roll replaced its files meanwhile, or reports what is wrong with them
                except Exception:
                    log.exception("internal error while looking at the books of %s", journal)

    def _is_stopping(self) -> bool:
        return self._request is not None and self._request.last

    def _check(self, journal: str, step: Callable[[StreamChecks], None]) -> None:
        with self._lock:
            try:
                if journal not in self._checks:
                    self._checks[journal] = StreamChecks(journal, self._started)
                # The roll reports those, and the next check catches up.
                with suppress(RecorderError, OSError):
                    step(self._checks[journal])
                findings = self._checks[journal].findings(time.time_ns())
            except Exception:
                log.exception("internal error while checking the streams of %s", journal)
                return
            if findings != self._sent.get(journal):
                self._sent[journal] = findings
                self._send(findings)


def main() -> None:
    parent, level, started, pipe = map(int, sys.argv[1:])
    os.set_inheritable(pipe, False)  # or a worker would keep it open after this process has died
    die_with_parent(parent)
    for number in (signal.SIGTERM, signal.SIGHUP):  # sent to the whole group, they are meant for the daemon
        signal.signal(number, signal.SIG_IGN)
    os.nice(19)
    start_lean()
    start_logging(level)
    code = RollProcess(started, os.fdopen(pipe, "wb")).run()
    os._exit(code)  # without waiting for threads that are blocked on a pipe or the network


if __name__ == "__main__":
    main()
