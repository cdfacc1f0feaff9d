"""Rolls a stretch in shares, on a pool of processes or a cluster. No table passes between processes."""

import logging
import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from recorder.base import durable
from recorder.base.collector import collector_paused
from recorder.base.errors import RecorderError
from recorder.base.imports import start_lean
from recorder.base.orphans import die_with_parent
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.journal.segments import exchange_of, is_private, read_segment
from recorder.roll.catalog.checkpoint import Checkpoint, File
from recorder.roll.stitch.extents import Extents
from recorder.roll.stitch.shares import Indivisible, Share
from recorder.roll.stitch.state import State, decode_state, encode_state, joined, narrow
from recorder.roll.stretches import Stretch, roll_stretch
from recorder.venues import decoder_of

log = logging.getLogger(__name__)

SHARE_BYTES = 2**20  # of journal; less is not worth another worker
_MOST_SHARES = 8  # every share inflates the whole stretch


@dataclass
class _Job:
    checkpoint: Checkpoint
    state: bytes
    stretch: Stretch
    source: LocalFolder | dict[str, bytes]  # or, for a worker that cannot see it, the segments by path


class _Result(NamedTuple):
    checkpoint: bytes  # with only the new files and their extents
    state: bytes
    contents: list[bytes]  # of those files, from a worker that could not stage them


@collector_paused()
def _roll_share(job: _Job, number: int, count: int) -> _Result:
    checkpoint, state, share = job.checkpoint, decode_state(job.state), None
    checkpoint = msgspec.structs.replace(checkpoint, files=list(checkpoint.files), holes=0)
    if count > 1:
        share = Share(decoder_of(exchange_of(checkpoint.journal)), number, count)
        narrow(state, share.has)
    new, contents = slice(len(checkpoint.files), None), []
    if isinstance(job.source, LocalFolder):
        roll_stretch(job.source, checkpoint, state, job.stretch, share=share)
    else:
        with tempfile.TemporaryDirectory(prefix="recorder-roll-") as scratch:
            folder = LocalFolder(scratch)
            for path, content in job.source.items():
                (folder.root / path).parent.mkdir(parents=True, exist_ok=True)
                (folder.root / path).write_bytes(content)
            roll_stretch(folder, checkpoint, state, job.stretch, share=share, has_archive=False)
            contents = [folder.read(checkpoint.staged_path(file)) for file in checkpoint.files[new]]
    checkpoint.files = checkpoint.files[new]
    return _Result(msgspec.msgpack.encode(checkpoint), encode_state(state), contents)


@dataclass
class Workers:
    executor: Executor
    count: int
    see_the_disk: bool

    @property
    def shares(self) -> int:
        return min(self.count, _MOST_SHARES)

    def roll(self, folder: Folder, checkpoint: Checkpoint, state: State, stretch: Stretch) -> State | None:
        """As `roll_stretch`, but it returns the new state; or None, with nothing changed, if it cannot."""
        count = min(self.shares, 1 + stretch.size // SHARE_BYTES)
        if state.blind or is_private(checkpoint.journal):
            count = 1
        job = _Job(
            msgspec.structs.replace(checkpoint, extents=[], open_gaps=[]),
            encode_state(state),
            stretch,
            folder
            if self.see_the_disk and isinstance(folder, LocalFolder)
            else {segment.path: read_segment(folder, segment) for segment in stretch.segments},
        )
        try:
            futures = [self.executor.submit(_roll_share, job, number, count) for number in range(count)]
            wait(futures)  # all of them, so that none goes on staging files after an error
            results = [future.result() for future in futures]
        except BrokenExecutor:
            raise RecorderError(
                "a worker process died, perhaps for want of memory; what is committed stands, "
                "and `recorder roll --jobs 1` needs less"
            ) from None
        except Indivisible as reason:
            log.debug("%s %s is not shared out: %s", checkpoint.journal, checkpoint.day, reason)
            return None
        extents = Extents(checkpoint.extents)
        for result in results:
            part = msgspec.msgpack.decode(result.checkpoint, type=Checkpoint)
            for file, content in zip(part.files, result.contents, strict=False):
                _stage(folder, checkpoint, file, content)
            for extent in part.extents:
                extents.include(extent)
            checkpoint.files += part.files
            checkpoint.holes += part.holes
            if part.lookback and part.lookback < (checkpoint.lookback or checkpoint.day):
                checkpoint.lookback, checkpoint.consulted = part.lookback, part.consulted
        checkpoint.extents = extents.listed()
        states = [decode_state(result.state) for result in results]
        return joined(states) if count > 1 else states[0]


def _stage(folder: Folder, checkpoint: Checkpoint, file: File, content: bytes) -> None:
    local = folder.scratch(checkpoint.staging) / f"{file.name}.part"
    try:
        with open(durable.create(local, private=is_private(checkpoint.journal)), "wb") as copy:
            copy.write(content)
        folder.add_file(checkpoint.staged_path(file), local, file.crc32)
    finally:
        local.unlink(missing_ok=True)


def usable_cores() -> int:
    """Those that this process may run on, up to 4: each worker takes a few hundred MB."""
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def _start_worker(parent: int, is_spawned: bool) -> None:
    die_with_parent(parent)
    if is_spawned:
        start_lean()


@contextmanager
def local_workers(count: int) -> Iterator[Workers | None]:
    if count < 2:
        yield None
        return
    # Forking spares each worker the imports. It is safe only here, before any thread has started.
    forks = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if forks else "spawn")
    with ProcessPoolExecutor(count, context, _start_worker, (os.getpid(), not forks)) as pool:
        # All start now: later they would inherit a roll's lock, or die with the thread that started them.
        wait([pool.submit(int) for _ in range(count)])
        yield Workers(pool, count, see_the_disk=True)
