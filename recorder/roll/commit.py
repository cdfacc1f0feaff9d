"""Commits a checkpoint, then makes the Parquet tree show exactly its files: on a disk or in a store.

New files are staged, the checkpoint is replaced, and only then does anything become visible. A note in the
staging folder outlives a crash at any step, and tells the next roll to finish the job.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import msgspec

from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import STORE_WRITER, Checkpoint, DamagedCheckpoint, read_checkpoint
from recorder.catalog.parquet import tables_of
from recorder.journal.segments import is_private, rolls_held

_UNFINISHED = "replaces-unlisted"  # holds the name of the writer whose commit is under way


@contextmanager
def exclusively(folder: Folder, journal: str) -> Iterator[None]:
    """One process at a time changes a journal's Parquet, and first finishes what the last one began."""
    with rolls_held(folder, journal):
        for day in folder.names(f"parquet/.staging/{journal}"):
            staging = f"parquet/.staging/{journal}/{day}"
            with suppress(FileNotFoundError, DamagedCheckpoint):  # never committed, or to be rolled again
                writer = folder.read(f"{staging}/{_UNFINISHED}").decode()
                _publish(folder, read_checkpoint(folder, f"checkpoints/{journal}/{day}.{writer}.json"))
            folder.delete(f"{staging}/{_UNFINISHED}" if folder.is_shared else staging)
        yield


def commit(folder: Folder, checkpoint: Checkpoint, state: bytes | None = None) -> None:
    private = is_private(checkpoint.journal)
    note = f"{checkpoint.staging}/{_UNFINISHED}"
    if state is not None:
        checkpoint.state = f"{checkpoint.day}.{checkpoint.writer}.{os.urandom(4).hex()}.state"
        folder.write(checkpoint.state_path, state, private=private)
    folder.write(note, checkpoint.writer.encode())
    commit_staged(folder, checkpoint)
    folder.delete(note if folder.is_shared else checkpoint.staging)


def commit_staged(folder: Folder, checkpoint: Checkpoint, *, compacted_only: bool = False) -> None:
    """For a writer that tries again by itself if it is cut off. Files that are not shown stay staged."""
    folder.write(checkpoint.path, msgspec.json.encode(checkpoint), private=is_private(checkpoint.journal))
    _publish(folder, checkpoint, compacted_only=compacted_only)


def set_aside(folder: Folder, checkpoints: Sequence[Checkpoint]) -> str:
    """Keep files that are about to be replaced, because they hold rows that the journal has lost."""
    for checkpoint in checkpoints:
        for file in checkpoint.files:
            kept = f"salvage/{checkpoint.journal}/{file.table}/date={checkpoint.day}/{file.name}"
            for path in (checkpoint.file_path(file), checkpoint.staged_path(file)):
                with suppress(FileNotFoundError, FileExistsError):
                    folder.copy(path, kept, private=is_private(checkpoint.journal))
    return f"{folder.location}/salvage/{checkpoints[0].journal}"


def _publish(folder: Folder, checkpoint: Checkpoint, *, compacted_only: bool = False) -> None:
    writer = checkpoint.writer
    is_alone = writer == STORE_WRITER if folder.is_shared else not (checkpoint.is_late or checkpoint.frozen)

    def ours(path: str) -> set[str]:
        names = folder.names(path)
        return {name for name in names if is_alone or f".{writer}-" in name or f".{writer}." in name}

    staged = {f"{checkpoint.staging}/{name}" for name in ours(checkpoint.staging) if name.endswith(".tmp")}
    for table in tables_of(checkpoint.journal):
        partition = checkpoint.partition(table.name)
        shown = {name for name in ours(partition) if name.endswith(".parquet")}
        files = {file.name: file for file in checkpoint.files if file.table == table.name}
        hidden = {name: checkpoint.staged_path(files[name]) for name in files.keys() - shown}
        new = {
            name: path
            for name, path in hidden.items()
            if path in staged and (not compacted_only or files[name].last < checkpoint.compacted)
        }
        staged -= set(hidden.values())
        if (old := shown - files.keys()) or new:
            folder.replace_files(partition, old, new, checkpoint.staging, private=table.private)
    parent = f"checkpoints/{checkpoint.journal}"
    beside = {f"{parent}/{name}" for name in ours(parent) if name.startswith(checkpoint.day)}
    for path in sorted(staged | (beside - {checkpoint.path, checkpoint.state_path}), key=len):
        folder.delete(path)  # the shorter name first: a checkpoint before its state
