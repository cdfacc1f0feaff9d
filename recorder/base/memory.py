"""How much more memory this process can have."""

import re
from contextlib import suppress
from pathlib import Path


def available_memory() -> int | None:
    """The least that the machine, the process's control group and its own limit leave. None if unknown."""
    amounts = []
    for amount in (_of_machine, _of_control_group, _of_address_space):
        with suppress(OSError, ValueError, LookupError):  # not Linux, or no such limit
            amounts.append(amount())
    return min(amounts, default=None)


def _figures(path: Path) -> dict[str, int]:
    return {name: int(figure) for name, figure in re.findall(r"(?m)^(\w+):?\s+(\d+)", path.read_text())}


def _of_machine() -> int:
    kilobytes = _figures(Path("/proc/meminfo"))
    return 1024 * (kilobytes["MemAvailable"] + kilobytes["SwapFree"])


def _of_control_group() -> int:
    group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
    return int((group / "memory.max").read_text()) - _figures(group / "memory.stat")["anon"]


def _of_address_space() -> int:
    limits = re.findall(r"Max address space\s+(\S+)", Path("/proc/self/limits").read_text())
    return int(limits[0]) - 1024 * _figures(Path("/proc/self/status"))["VmSize"]
