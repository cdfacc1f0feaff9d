"""Keeps our own processes from loading what they never use."""

import os
import sys


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("recorder's commands run without pandas", name=name)


def start_lean() -> None:
    # pyarrow imports pandas on first use if it can, which costs more than a short command, and 35 MB.
    sys.meta_path.insert(0, _NoPandas())
    # numpy's linear algebra starts a thread a core, and each spins for a tenth of a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator is no quicker, and with it a roll holds up to a quarter more memory.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
