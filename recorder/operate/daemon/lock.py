"""One daemon per data directory, or one per shard of it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from recorder.base import durable
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.capture.config.model import Shard


@contextmanager
def claimed(folder: LocalFolder, shard: Shard) -> Iterator[None]:
    run = folder.root / "run"
    refusal = f"another recorder is already running on {folder.location}"
    with ExitStack() as stack:
        try:
            # A moment's patience, because `recorder status` tests the lock by taking it.
            stack.enter_context(durable.locked(run / f"{shard.role}.lock", patience=0.5))
        except BlockingIOError:
            raise RecorderError(f"{refusal}; stop it, or use another data_dir") from None
        except OSError as error:
            raise RecorderError(f"cannot write to the data directory {folder.location}: {error}") from None
        for name in os.listdir(run):
            role = name.removesuffix(".lock")
            other_layout = role.startswith("run") and role.partition("of")[2] != shard.role.partition("of")[2]
            if name.endswith(".lock") and other_layout and durable.is_locked(run / name):
                raise RecorderError(f"{refusal}, with another number of shards; stop it first")
        yield
