"""A Dask cluster in the place of the local process pool."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from recorder import __version__
from recorder.base.errors import RecorderError, UsageError, describe
from recorder.base.storage.folder import Folder
from recorder.roll.workers import Job, ShareResult, Workers, roll_share, segment_contents

if TYPE_CHECKING:
    import distributed

_PATIENCE = 15  # seconds
_TRIES = 3


def _connect(address: str, patience: float) -> None:
    import distributed

    socket.create_connection(distributed.comm.get_address_host_port(address), patience).close()


def _is_reachable(address: str) -> bool:
    try:
        _connect(address, 2)
    except (OSError, ValueError):
        return False
    return True


class _Cluster(Workers):
    """Its workers get journal bytes and return Parquet bytes, so they need no shared disk."""

    def __init__(self, client: "distributed.Client") -> None:
        self._client = client
        self._turns = count()
        threads = client.nthreads()
        self.count = sum(threads.values())
        # Data goes through the scheduler only if it has to, which would copy it once more.
        self._is_direct = all(_is_reachable(worker) for worker in list(threads)[:1])

    def _roll_shares(self, folder: Folder, job: Job) -> list[ShareResult]:
        import distributed

        contents = segment_contents(folder, job.stretch)
        failure = ""
        for _ in range(_TRIES):  # a worker that dies can take the only copy of a segment along
            try:
                return self._try(job, contents)
            except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
                failure = describe(error)
                self._is_direct = False
        raise RecorderError(f"the Dask cluster failed, and what is committed stands: {failure}")

    def _try(self, job: Job, contents: dict[str, bytes]) -> list[ShareResult]:
        """The journal is sent once, and the workers pass it on."""
        client = self._client
        direct = self._is_direct
        client.wait_for_workers(1, timeout=_PATIENCE)
        if not (threads := sorted((at, name) for name, n in client.nthreads().items() for at in range(n))):
            raise ConnectionError("it has no workers")
        chosen = [threads[next(self._turns) % len(threads)][1] for _ in range(job.count)]
        sent = contents and client.scatter(list(contents.values()), chosen, direct=direct, hash=False)
        source = dict(zip(contents, sent, strict=True))
        # Left to itself, the scheduler would queue every share where the data lies.
        submit = partial(client.submit, roll_share, job, source, allow_other_workers=True, pure=False)
        futures = [submit(number, workers=[name]) for number, name in enumerate(chosen)]
        return list(client.gather(futures, direct=direct))


def _installed_version() -> str:
    from recorder import __version__

    return __version__


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
    try:
        import dask
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask: install the `dask` extra") from None
    try:
        # A client that fails to connect takes half a minute to say so, and then hangs on exit.
        _connect(address, _PATIENCE)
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
        yield _Cluster(client)
