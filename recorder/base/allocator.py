"""Has glibc reuse freed memory. Handing it back and faulting it in again can take a third of a roll."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameters of mallopt(3)
_LARGE = 30 * 2**20


@cache
def reuse_freed_memory() -> None:
    """By default glibc raises its thresholds to the largest block that it has freed."""
    np.empty(_LARGE, np.uint8)


@contextmanager
def trimming_paused() -> Iterator[None]:
    """For a process that was started with a fixed threshold, as Dask's workers are."""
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
        libc.mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", 2**17)))
        libc.malloc_trim(0)
