"""Makes a store show one writer's rolled day.

Files go to the hidden staging prefix, then the checkpoint is replaced, then what it no longer lists is
deleted, and only then is anything moved into view. So `Archive` always finds a whole day, and a plain
reader may for a moment miss rows but never sees one twice.
"""

from contextlib import suppress

import msgspec

from recorder.base.settings import SETTINGS, read_settings
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.journal.segments import exchange_of
from recorder.roll.catalog.checkpoint import (
    STORE_WRITER,
    Checkpoint,
    DamagedCheckpoint,
    File,
    read_checkpoint,
)
from recorder.venues import decoder_of


def share_settings(folder: LocalFolder, store: RemoteFolder) -> None:
    ours, theirs = read_settings(folder), read_settings(store)
    if ours and not theirs:
        store.put(SETTINGS, msgspec.json.encode(ours))
    elif ours and theirs and ours != theirs:
        raise OSError(
            f"{store.location} has {theirs.numbers} numbers and this host {ours.numbers}; one must be rebuilt"
        )


def publish_day(
    folder: LocalFolder, store: RemoteFolder, checkpoint: Checkpoint, *, everything: bool
) -> None:
    """Files that are not yet compacted stay hidden, unless `everything` is to be shown."""

    def is_ours(name: str) -> bool:
        return (
            checkpoint.writer == STORE_WRITER
            or f".{checkpoint.writer}-" in name
            or f".{checkpoint.writer}." in name
        )

    state = folder.read(checkpoint.state_path) if checkpoint.state else None
    tables = [
        table.name
        for table in decoder_of(exchange_of(checkpoint.journal)).tables.values()
        if not table.private
    ]
    shown = {
        f"{path}/{name}"
        for path in map(checkpoint.partition, tables)
        for name in store.names(path)
        if is_ours(name)
    }
    staged = {f"{checkpoint.staging}/{name}" for name in store.names(checkpoint.staging) if is_ours(name)}
    hidden = [file for file in checkpoint.files if checkpoint.file_path(file) not in shown]
    checked: list[File] = []
    with suppress(FileNotFoundError, DamagedCheckpoint):
        checked = read_checkpoint(store, checkpoint.path).files
    for file in hidden:
        path = checkpoint.staged_path(file)
        if path not in staged or file not in checked:
            store.put_file(path, folder.root / checkpoint.file_path(file), file.crc32)
    if state is not None:
        store.put(checkpoint.state_path, state)
    store.put(checkpoint.path, msgspec.json.encode(checkpoint))

    for path in shown - set(map(checkpoint.file_path, checkpoint.files)):
        store.delete(path)
    for path in staged - set(map(checkpoint.staged_path, hidden)):
        store.delete(path)
    for file in hidden:
        if everything or file.last < checkpoint.compacted:
            store.move(checkpoint.staged_path(file), checkpoint.file_path(file))
    parent = checkpoint.path.rpartition("/")[0]
    for name in store.names(parent):
        if (
            name.startswith(checkpoint.day)
            and is_ours(name)
            and f"{parent}/{name}" not in (checkpoint.path, checkpoint.state_path)
        ):
            store.delete(f"{parent}/{name}")
