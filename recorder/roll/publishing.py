"""Commits a checkpoint, then makes the Parquet tree show exactly its files.

New files are staged, the checkpoint is replaced, and only then does anything become visible. The staging
folder outlives a crash at any step, and tells the next roll to finish the job or undo it.
"""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from recorder.base import durable
from recorder.base.storage.folder import LocalFolder
from recorder.journal.segments import exchange_of, is_private
from recorder.roll.catalog.checkpoint import Checkpoint, DamagedCheckpoint, File, read_checkpoint
from recorder.venues import decoder_of

_REPLACES = "replaces-unlisted"  # in the staging folder: what the checkpoint does not list is to go


def commit(folder: LocalFolder, checkpoint: Checkpoint, state: bytes | None = None) -> None:
    root, private = folder.root, is_private(checkpoint.journal)
    staging = root / checkpoint.staging
    durable.make_folder(staging)
    durable.make_folder((root / checkpoint.path).parent, private=private)
    if state is not None:
        checkpoint.state = f"{checkpoint.day}.{checkpoint.writer}.{os.urandom(4).hex()}.state"
        durable.write_file(root / checkpoint.state_path, state, private=private)
    content = msgspec.json.encode(checkpoint)
    durable.write_file(staging / _REPLACES, checkpoint.writer.encode())
    durable.write_file(root / checkpoint.path, content, private=private)
    _publish(folder, checkpoint)
    shutil.rmtree(staging)


def finish_interrupted(folder: LocalFolder, journal: str) -> None:
    for day in folder.names(f"parquet/.staging/{journal}"):
        staging = folder.root / "parquet" / ".staging" / journal / day
        if (staging / _REPLACES).exists():
            path = f"checkpoints/{journal}/{day}.{(staging / _REPLACES).read_text()}.json"
            with suppress(FileNotFoundError, DamagedCheckpoint):  # never committed, or to be rolled again
                _publish(folder, read_checkpoint(folder, path))
        shutil.rmtree(staging)


def set_aside(folder: LocalFolder, checkpoints: Sequence[Checkpoint]) -> Path:
    """Keep files that are about to be replaced, because they hold rows that the journal has lost."""
    root, first = folder.root, checkpoints[0]
    durable.make_folder(root / "salvage" / first.journal, private=is_private(first.journal))
    for checkpoint in checkpoints:
        for file in checkpoint.files:
            kept = root / "salvage" / first.journal / file.table / f"date={first.day}" / file.name
            durable.make_folder(kept.parent)
            with suppress(FileNotFoundError, FileExistsError):
                _link(root / checkpoint.file_path(file), kept)
            durable.sync(kept.parent)
    return root / "salvage" / first.journal


def _publish(folder: LocalFolder, checkpoint: Checkpoint) -> None:
    private = is_private(checkpoint.journal)
    for table in decoder_of(exchange_of(checkpoint.journal)).tables.values():
        if table.private == private:
            files = [file for file in checkpoint.files if file.table == table.name]
            _publish_table(folder, checkpoint, table.name, files, private)
    keep = {Path(checkpoint.path).name, checkpoint.state}
    for name in folder.names(f"checkpoints/{checkpoint.journal}"):
        if name.startswith(checkpoint.day) and name not in keep:
            (folder.root / "checkpoints" / checkpoint.journal / name).unlink()


def _publish_table(
    folder: LocalFolder, checkpoint: Checkpoint, table: str, files: list[File], private: bool
) -> None:
    partition = folder.root / checkpoint.partition(table)
    shown = set(folder.names(checkpoint.partition(table)))
    ours = {name for name in shown if name.endswith(".parquet")}
    new = {file.name: folder.root / checkpoint.staged_path(file) for file in files if file.name not in shown}
    new = {name: path for name, path in new.items() if path.exists()}
    unlisted = ours - {file.name for file in files}
    if not new and not unlisted:
        return
    durable.make_folder(partition.parent, private=private)
    if not unlisted and partition.exists():
        for name, path in new.items():
            path.rename(partition / name)
        durable.sync(partition)
        return
    # Adding and removing must be one step, or a reader would see rows twice: build the folder anew.
    fresh = folder.root / checkpoint.staging / table
    shutil.rmtree(fresh, ignore_errors=True)
    fresh.mkdir(mode=0o700 if private else 0o777)
    for name, path in (new | {name: partition / name for name in shown - unlisted}).items():
        _link(path, fresh / name)
    durable.sync(fresh)
    if not partition.exists():
        fresh.rename(partition)
    elif any(fresh.iterdir()):
        durable.exchange_folders(fresh, partition)
    else:
        partition.rename(fresh)
    durable.sync(partition.parent)


def _link(path: Path, other: Path) -> None:
    try:
        other.hardlink_to(path)
    except PermissionError:  # a file system without hard links
        shutil.copy(path, other)
        durable.sync(other)
