"""A Dask cluster in the place of the local process pool."""

import socket
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from recorder import __version__
from recorder.base.errors import RecorderError, UsageError, describe

_PATIENCE = 15  # seconds


def _installed_version() -> str:
    from recorder import __version__

    return __version__


@contextmanager
def cluster(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many threads serve it. Workers get bytes and return tables; they need no disk."""
    try:
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask: install the `dask` extra") from None
    dask: Any = distributed
    try:
        # A client that fails to connect takes half a minute to say so, and then hangs on exit.
        socket.create_connection(dask.comm.get_address_host_port(address), _PATIENCE).close()
        client = dask.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RecorderError(f"cannot reach the Dask scheduler at {address}: {describe(error)}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise RecorderError(f"the Dask scheduler at {address} has no workers") from None
        try:
            versions = set(client.run(_installed_version).values())
        except (ImportError, RuntimeError):
            versions = {"none"}
        if others := versions - {__version__}:
            raise RecorderError(f"every Dask worker needs recorder {__version__}; one has {others.pop()}")
        try:
            yield client.get_executor(pure=False, retries=3), sum(client.nthreads().values())
        except (dask.KilledWorker, dask.CancelledError) as error:
            raise RecorderError(f"the Dask cluster failed, and the old Parquet stands: {error}") from None
