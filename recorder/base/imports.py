"""Keeps our own processes from loading what they never use."""

import sys


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("recorder's commands run without pandas", name=name)


def do_without_pandas() -> None:
    """pyarrow imports pandas on first use if it can, which costs a third of a second and 40 MB."""
    sys.meta_path.insert(0, _NoPandas())
