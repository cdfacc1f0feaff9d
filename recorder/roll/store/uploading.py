"""Uploads sealed segments and rolled days. Private journals and tables never leave the host."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from recorder.base.errors import RecorderError, describe
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, day_of
from recorder.journal.segments import is_private, list_days, list_segments
from recorder.roll.catalog.checkpoint import STORE_WRITER, Checkpoint, list_checkpoints, read_checkpoint
from recorder.roll.store.ledger import Ledger
from recorder.roll.store.publishing import publish_day, share_settings
from recorder.venues import EXCHANGES

log = logging.getLogger(__name__)

_FIRST_RETRY, _LONGEST_RETRY = 0.5, 30  # seconds
_FULL_LOOK_SECONDS = 600  # between looks at days that are long over


def _is_taken_over(store: RemoteFolder, checkpoint: Checkpoint) -> bool:
    """A roll of the store has made this day from all hosts' journals, and ours would double it."""
    return f"{checkpoint.day}.{STORE_WRITER}.json" in store.names(f"checkpoints/{checkpoint.journal}")


def pending_uploads(
    folder: LocalFolder, store: RemoteFolder, *, everything: bool, since: str = ""
) -> list[Callable[[], None]]:
    """Journals come first: they are the truth."""

    def send_segment(ledger: Ledger, path: str) -> None:
        stamp = ledger.stamp(path)
        store.put(path, folder.read(path))
        ledger.note(path, stamp)

    def send_day(ledger: Ledger, path: str) -> None:
        stamp, checkpoint = ledger.stamp(path), read_checkpoint(folder, path)
        if not checkpoint.expired and not _is_taken_over(
            store, checkpoint
        ):  # retention is for this disk alone
            share_settings(folder, store)
            publish_day(folder, store, checkpoint, everything=everything)
        ledger.note(path, stamp)

    segments: list[Callable[[], None]] = []
    days: list[Callable[[], None]] = []
    for journal in EXCHANGES:
        rolled = list_checkpoints(folder, journal)
        for day in sorted(day for day in {*list_days(folder, journal), *rolled} if day >= since):
            ledger = Ledger(folder, store, journal, day)
            with suppress(FileNotFoundError):  # retention took the day
                sealed = [
                    segment.path for segment in list_segments(folder, journal, day) if not segment.is_open
                ]
                segments += [partial(send_segment, ledger, path) for path in sealed if not ledger.has(path)]
                for path in rolled.get(day, []):
                    if not ledger.has(path) or (everything and _hides_files(folder, path)):
                        days.append(partial(send_day, ledger, path))
    return segments + days


def _hides_files(folder: LocalFolder, path: str) -> bool:
    checkpoint = read_checkpoint(folder, path)
    return any(file.last >= checkpoint.compacted for file in checkpoint.files)


def is_uploaded(folder: LocalFolder, store: RemoteFolder, path: str) -> bool:
    """Whether the store has, right now, the segment at `path`, or the checkpoint and all its files."""
    kind, journal, name = path.split("/")[:3]
    try:
        if is_private(journal) or not Ledger(folder, store, journal, name[:10]).has(path):
            return False
        if kind == "journal":
            return store.size(path) == folder.size(path)
        checkpoint = read_checkpoint(folder, path)
        if _is_taken_over(store, checkpoint):
            theirs = read_checkpoint(store, f"checkpoints/{journal}/{checkpoint.day}.{STORE_WRITER}.json")
            if not theirs.segments.keys() >= checkpoint.segments.keys():
                return False
            checkpoint = theirs
        return all(store.size(checkpoint.file_path(file)) == file.size for file in checkpoint.files)
    except (OSError, RecorderError):
        return False


class Uploader:
    """A thread of the roll process, so that a store that is slow or down holds up nothing else."""

    def __init__(self, folder: LocalFolder, url: str, report: Callable[[int, str], None]) -> None:
        self.url = url
        self._folder, self._store, self._report = folder, RemoteFolder(url), report
        self._bell = threading.Event()
        self._stopping = self._abandoned = False
        self._error = ""
        self._thread = threading.Thread(target=self._run, name="upload", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._bell.set()

    def stop(self, patience: float) -> None:
        self._stopping, self._abandoned = True, not patience
        self._bell.set()
        self._thread.join(patience)
        if patience and (self._thread.is_alive() or self._error):
            log.warning("not everything is uploaded; the next start or `recorder upload` goes on")

    def is_safe(self, path: str) -> bool:
        return not self._error and is_uploaded(self._folder, self._store, path)

    def _run(self) -> None:
        wait, look_at = _FIRST_RETRY, 0.0
        while not self._abandoned:
            self._bell.clear()
            is_last, is_full = self._stopping, self._stopping or time.monotonic() >= look_at
            since = "" if is_full else day_of(time.time_ns() - 2 * DAY)
            waiting, error = self._pass(since, everything=is_last)
            if error and not self._error:
                log.warning("cannot upload, and will keep trying: %s", error)
            elif self._error and not error:
                log.info("uploading works again")
            self._error = error
            self._report(waiting, error)
            if is_last:
                return
            if is_full and not waiting and not error:
                look_at = time.monotonic() + _FULL_LOOK_SECONDS
            self._bell.wait(wait if waiting or error else None)
            wait = min(2 * wait, _LONGEST_RETRY) if error else _FIRST_RETRY

    def _pass(self, since: str, *, everything: bool) -> tuple[int, str]:
        """How many uploads are left, and why."""
        waiting = 0
        try:
            uploads = pending_uploads(self._folder, self._store, everything=everything, since=since)
            waiting = len(uploads)
            for upload in uploads:
                with suppress(
                    FileNotFoundError
                ):  # replaced by a roll meanwhile; the next pass takes the new one
                    upload()
                    waiting -= 1
        except Exception as error:  # whatever it is, the thread must live to try again
            return waiting, describe(error)[:300]
        return waiting, ""
