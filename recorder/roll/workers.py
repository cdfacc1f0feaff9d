"""Rolls a stretch in shares, on a pool of processes or a cluster. No table passes between processes."""

import logging
import multiprocessing
import os
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from recorder.base import durable
from recorder.base.allocator import trimming_paused
from recorder.base.collector import collector_paused
from recorder.base.errors import RecorderError
from recorder.base.imports import start_lean
from recorder.base.orphans import die_with_parent
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.extents import Extents
from recorder.journal.blocks import Kind, Record
from recorder.journal.events import Header, Opened, decode_event
from recorder.journal.reader import segment_records
from recorder.journal.segments import Segment, exchange_of, is_private, read_segment
from recorder.roll.stitch.shares import Indivisible, Share
from recorder.roll.stitch.state import State, decode_state, encode_state, joined, narrow
from recorder.roll.stretches import Stretch, roll_stretch
from recorder.venues import decoder_of

log = logging.getLogger(__name__)

SHARE_BYTES = 2**20  # of journal; less is not worth another worker
_MOST_SHARES = 8  # every share inflates the whole stretch


@dataclass
class Job:
    checkpoint: Checkpoint
    state: bytes
    stretch: Stretch
    count: int  # of shares


class ShareResult(NamedTuple):
    checkpoint: bytes  # with only the new files and their extents
    state: bytes
    contents: list[bytes]  # of those files, from a worker that could not stage them


def _connections(folder: Folder, segment: Segment) -> list[Opened]:
    """Those that were open when it began."""
    if segment.is_history:
        return []
    first = next(segment_records(folder, segment), None)
    header = decode_event(first.payload) if isinstance(first, Record) and first.kind == Kind.EVENT else None
    return header.connections if isinstance(header, Header) else []


@collector_paused()
@trimming_paused()
def roll_share(job: Job, source: LocalFolder | dict[str, bytes], number: int) -> ShareResult:
    """For a worker that cannot see the archive, `source` is the segments by path."""
    checkpoint = msgspec.structs.replace(job.checkpoint, files=list(job.checkpoint.files), holes=0)
    state = decode_state(job.state)
    new = slice(len(checkpoint.files), None)
    has_archive = True
    with ExitStack() as stack:
        if isinstance(source, LocalFolder):
            folder = source
        else:
            has_archive = False
            folder = LocalFolder(stack.enter_context(tempfile.TemporaryDirectory(prefix="recorder-roll-")))
            for path, content in source.items():
                (folder.root / path).parent.mkdir(parents=True, exist_ok=True)
                (folder.root / path).write_bytes(content)
        share = None
        if job.count > 1:
            connections = _connections(folder, max(job.stretch.segments))
            share = Share(decoder_of(exchange_of(checkpoint.journal)), number, job.count, connections)
            narrow(state, share.has)
        roll_stretch(folder, checkpoint, state, job.stretch, share=share, has_archive=has_archive)
        files = [] if has_archive else checkpoint.files[new]
        contents = [folder.read(checkpoint.staged_path(file)) for file in files]
    checkpoint.files = checkpoint.files[new]
    return ShareResult(msgspec.msgpack.encode(checkpoint), encode_state(state), contents)


def segment_contents(folder: Folder, stretch: Stretch) -> dict[str, bytes]:
    return {
        segment.path: read_segment(folder, segment) for segment in stretch.segments if not segment.is_history
    }


class Workers(ABC):
    count: int

    @abstractmethod
    def _roll_shares(self, folder: Folder, job: Job) -> list[ShareResult]: ...

    def roll(self, folder: Folder, checkpoint: Checkpoint, state: State, stretch: Stretch) -> State | None:
        """As `roll_stretch`, but it returns the new state; or None, with nothing changed, if it cannot."""
        count = min(self.count, _MOST_SHARES, 1 + stretch.size // SHARE_BYTES)
        if state.blind or is_private(checkpoint.journal):
            count = 1
        bare = msgspec.structs.replace(checkpoint, extents=[], open_gaps=[])
        try:
            results = self._roll_shares(folder, Job(bare, encode_state(state), stretch, count))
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
                checkpoint.lookback = part.lookback
                checkpoint.consulted = part.consulted
        checkpoint.extents = extents.listed()
        states = [decode_state(result.state) for result in results]
        return joined(states) if count > 1 else states[0]


@dataclass
class Pool(Workers):
    executor: Executor
    count: int

    def _roll_shares(self, folder: Folder, job: Job) -> list[ShareResult]:
        source = folder if isinstance(folder, LocalFolder) else segment_contents(folder, job.stretch)
        try:
            futures = [self.executor.submit(roll_share, job, source, number) for number in range(job.count)]
            wait(futures)  # all of them, so that none goes on staging files after an error
            return [future.result() for future in futures]
        except BrokenExecutor:
            raise RecorderError(
                "a worker process died, perhaps for want of memory; what is committed stands, "
                "and `recorder roll --jobs 1` needs less"
            ) from None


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
def local_workers(count: int) -> Iterator[Pool | None]:
    if count < 2:
        yield None
        return
    # Forking spares each worker the imports. It is safe only here, before any thread has started.
    forks = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if forks else "spawn")
    with ProcessPoolExecutor(count, context, _start_worker, (os.getpid(), not forks)) as pool:
        # All start now: later they would inherit a roll's lock, or die with the thread that started them.
        wait([pool.submit(int) for _ in range(count)])
        yield Pool(pool, count)
