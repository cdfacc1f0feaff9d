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

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.imports import start_lean
from recorder.base.logs import start_logging
from recorder.base.orphans import die_with_parent
from recorder.base.storage.folder import LocalFolder
from recorder.capture.status import Findings
from recorder.operate.daemon.messages import Rolled, RollRequest, Samples, Uploaded
from recorder.operate.daemon.roll_passes import RollPasses
from recorder.operate.daemon.stream_checks import StreamChecks

log = logging.getLogger("recorder.roll")


def _send(message: Rolled | Uploaded | Findings) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")  # whole, as the buffer has a lock
    sys.stdout.buffer.flush()


class RollProcess:
    """The main thread rolls. Another reads what the daemon sends, and decodes its samples."""

    def __init__(self, started: int) -> None:
        self._started = started
        self._inbox: queue.SimpleQueue[RollRequest] = queue.SimpleQueue()
        self._request: RollRequest
        self._checks: dict[str, StreamChecks] = {}
        self._sent: dict[str, Findings] = {}
        self._lock = threading.Lock()

    def run(self) -> int:
        threading.Thread(target=self._listen, daemon=True).start()
        return RollPasses(self._inbox, self._report).run()

    def _listen(self) -> None:
        decode = msgspec.json.Decoder(RollRequest | Samples).decode
        for message in map(decode, sys.stdin.buffer):
            if isinstance(message, RollRequest):
                self._request = message
                self._inbox.put(message)
                continue
            for journal, samples in message.by_journal.items():
                self._check(journal, partial(StreamChecks.check_samples, samples=samples))
        os._exit(1)  # the daemon is gone; every step of a roll is safe to abandon

    def _report(self, message: Rolled | Uploaded) -> None:
        if isinstance(message, Rolled):
            folder = LocalFolder(self._request.data_dir)
            self._check(message.journal, partial(StreamChecks.check_roll, folder=folder))
        _send(message)

    def _check(self, journal: str, step: Callable[[StreamChecks], None]) -> None:
        with self._lock:
            try:
                if journal not in self._checks:
                    self._checks[journal] = StreamChecks(journal, self._started)
                with suppress(
                    RecorderError, OSError
                ):  # the roll reports those, and the next check catches up
                    step(self._checks[journal])
                findings = self._checks[journal].findings(time.time_ns())
            except Exception:
                log.exception("internal error while checking the streams of %s", journal)
                return
            if findings != self._sent.get(journal):
                self._sent[journal] = findings
                _send(findings)


def main() -> None:
    parent, level, started = map(int, sys.argv[1:])
    die_with_parent(parent)
    for number in (signal.SIGTERM, signal.SIGHUP):  # sent to the whole group, they are meant for the daemon
        signal.signal(number, signal.SIG_IGN)
    os.nice(19)
    start_lean()
    start_logging(level)
    os._exit(
        RollProcess(started).run()
    )  # without waiting for threads that are blocked on a pipe or the network


if __name__ == "__main__":
    main()
