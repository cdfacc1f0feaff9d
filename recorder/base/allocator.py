"""Has glibc keep freed memory for reuse, in a process that was told to hand it back at once."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# Parameters of mallopt(3)
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_DEFAULT_MMAP_THRESHOLD = 2**17
_LARGE = 30 * 2**20


@contextmanager
def trimming_paused() -> Iterator[None]:
    """Dask starts its workers with a low, fixed threshold, and faulting memory in again slows a roll."""
    fixed = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not fixed.isdecimal() or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGE)
    libc.mallopt(_MMAP_THRESHOLD, _LARGE)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, int(fixed))
        libc.mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT_MMAP_THRESHOLD)))
        libc.malloc_trim(0)
