"""Keeps our own processes from loading what they never use."""

import os
import sys


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("recorder's commands run without pandas", name=name)


def start_lean() -> None:
    # pyarrow imports pandas on first use if it can, which costs a third of a second and 40 MB.
    sys.meta_path.insert(0, _NoPandas())
    # numpy's linear algebra starts a thread a core, and each spins for a tenth of a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator hands memory back and faults it in again so often that a roll takes 7% longer.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
