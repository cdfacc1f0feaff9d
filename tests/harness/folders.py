"""Where long runs keep their many small files."""

import os


def in_memory_folder():
    """A folder on tmpfs, or None for the usual temporary one."""
    return "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
