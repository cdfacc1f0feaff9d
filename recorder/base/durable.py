"""File operations that are atomic and survive a power cut."""

import ctypes
import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# What a full disk, a spent quota and a file size limit raise.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RENAME_EXCHANGE = 2  # on macOS, RENAME_SWAP has the same value
_AT_FDCWD = -100


def sync(path: Path) -> None:
    """fsync a file or a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path, *, private: bool = False) -> None:
    """Create a folder and its parents. `private` closes the last one to everyone but the owner."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700 if private else 0o777, exist_ok=True)
        sync(path.parent)


def create(path: Path, *, private: bool = False) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600 if private else 0o666)


def write_file(path: Path, content: bytes, *, private: bool = False, durable: bool = True) -> None:
    """Readers see the old content or the new, never a part."""
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with open(create(temporary, private=private), "wb") as file:
            file.write(content)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError:
        temporary.unlink(missing_ok=True)
        raise
    if durable:
        sync(path.parent)


def exchange_folders(first: Path, second: Path) -> None:
    """Swap two folders in one step, or in three where the file system cannot (NFS)."""
    libc = ctypes.CDLL(None, use_errno=True)
    paths = os.fsencode(first), os.fsencode(second)
    if sys.platform == "darwin":
        failed = libc.renamex_np(*paths, _RENAME_EXCHANGE)
    elif hasattr(libc, "renameat2"):
        failed = libc.renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _RENAME_EXCHANGE)
    else:
        failed = True
    if failed:
        aside = first.with_name(first.name + ".aside")
        second.rename(aside)
        first.rename(second)
        aside.rename(first)
    sync(second.parent)


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    import fcntl  # not at the top, since reading an archive must work without it

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_locked(path: Path) -> bool:
    """Whether a living process holds the file's exclusive lock. Where locks do not exist, none does."""
    try:
        with path.open("rb") as file:
            return not try_lock(file.fileno(), shared=True)
    except (FileNotFoundError, ImportError):
        return False


@contextmanager
def locked(path: Path, *, patience: float | None = None) -> Iterator[None]:
    """Hold a lock that the kernel frees when the process dies.

    Raises BlockingIOError if it is still taken after `patience` seconds.
    """
    import fcntl

    make_folder(path.parent)
    with path.open("ab") as file:
        if patience is None:
            fcntl.flock(file, fcntl.LOCK_EX)
        else:
            deadline = time.monotonic() + patience
            while not try_lock(file.fileno()):
                if time.monotonic() >= deadline:
                    raise BlockingIOError(errno.EWOULDBLOCK, "held by another process", str(path))
                time.sleep(0.02)
        yield
