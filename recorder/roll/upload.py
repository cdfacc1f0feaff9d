"""Uploads sealed segments and rolled days. Private journals and tables never leave the host."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec

from recorder.base import durable
from recorder.base.demo_mark import DEMO_MARK, is_demo
from recorder.base.errors import RecorderError, describe
from recorder.base.settings import SETTINGS, read_settings
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, day_of
from recorder.catalog.checkpoint import (
    STORE_WRITER,
    Checkpoint,
    DamagedCheckpoint,
    File,
    list_checkpoints,
    read_checkpoint,
)
from recorder.catalog.parquet import write_empty_gaps
from recorder.journal.segments import is_private, list_days, list_segments
from recorder.roll.commit import commit_staged
from recorder.roll.expired_copies import doubles_stored_trades
from recorder.venues import EXCHANGES

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.5  # seconds
_LONGEST_RETRY = 30
_FULL_LOOK_SECONDS = 600  # between looks at days that are long over


class _Ledger:
    """What of one journal's day has been uploaded and checked. Losing it only costs uploading again."""

    def __init__(self, folder: LocalFolder, store: Folder, journal: str, day: str) -> None:
        name = hashlib.sha256(store.location.encode()).hexdigest()[:16]
        self._folder = folder
        self._path = folder.root / "run" / f"uploaded-{name}" / f"{journal}.{day}.json"
        self._stamps: dict[str, tuple[int, int]] = {}
        with suppress(FileNotFoundError, msgspec.MsgspecError):
            self._stamps = msgspec.json.decode(self._path.read_bytes(), type=dict[str, tuple[int, int]])

    def stamp(self, path: str) -> tuple[int, int]:
        status = (self._folder.root / path).stat()
        return status.st_size, status.st_mtime_ns

    def has(self, path: str) -> bool:
        """Whether the file was uploaded as it is now."""
        return self._stamps.get(path) == self.stamp(path)

    def note(self, path: str, stamp: tuple[int, int]) -> None:
        self._stamps[path] = stamp
        durable.make_folder(self._path.parent)
        durable.write_file(self._path, msgspec.json.encode(self._stamps), durable=False)


def _upload_day(
    folder: LocalFolder, store: RemoteFolder, checkpoint: Checkpoint, *, everything: bool
) -> None:
    """Files that are not yet compacted stay hidden, unless `everything` is to be shown."""
    ours = read_settings(folder)
    theirs = read_settings(store)
    if ours and not theirs:
        store.write(SETTINGS, msgspec.json.encode(ours))
    elif ours and theirs and ours != theirs:
        raise OSError(
            f"{store.location} has {theirs.numbers} numbers and this host {ours.numbers}; one must be rebuilt"
        )
    state = folder.read(checkpoint.state_path) if checkpoint.state else None
    paths = {checkpoint.staging, *(checkpoint.partition(file.table) for file in checkpoint.files)}
    present = {f"{path}/{name}" for path in paths for name in store.names(path)}
    checked: list[File] = []
    with suppress(FileNotFoundError, DamagedCheckpoint):
        checked = read_checkpoint(store, checkpoint.path).files
    if doubles_stored_trades(folder, store, checkpoint, [f for f in checkpoint.files if f not in checked]):
        log.warning(
            "%s %s has trades that the store holds in an earlier day, so only its journal is uploaded; "
            "run `recorder roll` on the store",
            checkpoint.journal,
            checkpoint.day,
        )
        return
    for file in checkpoint.files:
        shown = checkpoint.file_path(file)
        staged = checkpoint.staged_path(file)
        if shown not in present and (staged not in present or file not in checked):
            store.add_file(staged, folder.root / shown, file.crc32)
    if state is not None:
        store.write(checkpoint.state_path, state)
    commit_staged(store, checkpoint, compacted_only=not everything)
    write_empty_gaps(store, checkpoint.journal)


def _is_taken_over(store: RemoteFolder, checkpoint: Checkpoint) -> bool:
    """A roll of the store has made this day from all hosts' journals, and ours would double it."""
    return f"{checkpoint.day}.{STORE_WRITER}.json" in store.names(f"checkpoints/{checkpoint.journal}")


def pending_uploads(
    folder: LocalFolder, store: RemoteFolder, *, everything: bool, since: str = ""
) -> list[Callable[[], None]]:
    """Journals come first: they are the truth."""

    def send_segment(ledger: _Ledger, path: str) -> None:
        stamp = ledger.stamp(path)
        store.write(path, folder.read(path))
        ledger.note(path, stamp)

    def send_day(ledger: _Ledger, path: str) -> None:
        stamp = ledger.stamp(path)
        checkpoint = read_checkpoint(folder, path)
        # Retention is for this disk alone: the store has the whole journal, and rolls late frames from that.
        if not (checkpoint.expired or checkpoint.is_late or _is_taken_over(store, checkpoint)):
            _upload_day(folder, store, checkpoint, everything=everything)
        ledger.note(path, stamp)

    segments: list[Callable[[], None]] = []
    days: list[Callable[[], None]] = []
    for journal in EXCHANGES:
        rolled = list_checkpoints(folder, journal)
        for day in sorted(day for day in {*list_days(folder, journal), *rolled} if day >= since):
            ledger = _Ledger(folder, store, journal, day)
            with suppress(FileNotFoundError):  # retention took the day
                sealed = [
                    segment.path for segment in list_segments(folder, journal, day) if not segment.is_open
                ]
                segments += [partial(send_segment, ledger, path) for path in sealed if not ledger.has(path)]
                for path in rolled.get(day, []):
                    if not ledger.has(path) or (everything and _hides_files(folder, path)):
                        days.append(partial(send_day, ledger, path))
    if (segments or days) and is_demo(folder):
        segments.insert(0, lambda: store.write(DEMO_MARK, folder.read(DEMO_MARK)))
    return segments + days


def _hides_files(folder: LocalFolder, path: str) -> bool:
    checkpoint = read_checkpoint(folder, path)
    return not checkpoint.is_late and any(file.last >= checkpoint.compacted for file in checkpoint.files)


def is_uploaded(folder: LocalFolder, store: RemoteFolder, path: str) -> bool:
    """Whether the store has, right now, the segment at `path`, or the checkpoint and all its files."""
    kind, journal, name = path.split("/")[:3]
    try:
        if is_private(journal) or not _Ledger(folder, store, journal, name[:10]).has(path):
            return False
        if kind == "journal":
            return store.size(path) == folder.size(path)
        checkpoint = read_checkpoint(folder, path)
        if checkpoint.is_late:
            return all(store.size(segment.path) for segment in checkpoint.segments_read())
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
        self._folder = folder
        self._store = RemoteFolder(url)
        self._report = report
        self._woken = threading.Event()
        self._stopping = self._abandoned = False
        self._error = ""
        self._thread = threading.Thread(target=self._run, name="upload", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, patience: float) -> None:
        self._stopping = True
        self._abandoned = not patience
        self._woken.set()
        self._thread.join(patience)
        if patience and (self._thread.is_alive() or self._error):
            log.warning("not everything is uploaded; the next start or `recorder upload` goes on")

    def is_safe(self, path: str) -> bool:
        return not self._error and is_uploaded(self._folder, self._store, path)

    def _run(self) -> None:
        wait = _FIRST_RETRY
        look_at = 0.0
        while not self._abandoned:
            self._woken.clear()
            is_last = self._stopping
            is_full = self._stopping or time.monotonic() >= look_at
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
            self._woken.wait(wait if waiting or error else None)
            wait = min(2 * wait, _LONGEST_RETRY) if error else _FIRST_RETRY

    def _pass(self, since: str, *, everything: bool) -> tuple[int, str]:
        """How many uploads are left, and why."""
        waiting = 0
        try:
            uploads = pending_uploads(self._folder, self._store, everything=everything, since=since)
            waiting = len(uploads)
            for upload in uploads:
                with suppress(FileNotFoundError):  # replaced by a roll; the next pass takes the new one
                    upload()
                    waiting -= 1
        except Exception as error:  # whatever it is, the thread must live to try again
            return waiting, describe(error)[:300]
        return waiting, ""
