"""A Dask cluster in the place of the local process pool."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from recorder import __version__
from recorder.base.errors import RecorderError, UsageError, describe
from recorder.roll.workers import Workers

_PATIENCE = 15  # seconds


def _installed_version() -> str:
    from recorder import __version__

    return __version__


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
    """Its workers get journal bytes and return Parquet bytes, so they need no shared disk."""
    try:
        import dask
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask: install the `dask` extra") from None
    try:
        # A client that fails to connect takes half a minute to say so, and then hangs on exit.
        socket.create_connection(distributed.comm.get_address_host_port(address), _PATIENCE).close()
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RecorderError(f"cannot reach the Dask scheduler at {address}: {describe(error)}") from None
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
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
            executor = client.get_executor(pure=False, retries=3)
            yield Workers(executor, sum(client.nthreads().values()), see_the_disk=False)
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise RecorderError(f"the Dask cluster failed, and the old Parquet stands: {error}") from None
