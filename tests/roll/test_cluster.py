"""A real Dask scheduler, and two worker processes, on loopback."""

import os
import signal
import subprocess
import time

import pytest

from recorder.base.times import MINUTE
from tests.harness import frames
from tests.harness.commands import COMMAND, recorder
from tests.harness.history import History
from tests.harness.journals import Script, every_table, roll


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")
    import distributed  # slow, so only the process that runs this test imports it

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def test_the_rebuild_equals_the_local_one_also_when_a_worker_is_killed_midway(tmp_path, client):
    History(tmp_path, steps=200, every=2 * MINUTE)
    with Script(tmp_path, "bingx", every=MINUTE) as script:
        for number in range(1, 30):
            script.send(frames.bingx_book(number, {5: number}, action="update" if number > 1 else "all"))
            script.wait(30)
    roll(tmp_path)
    expected, files = every_table(tmp_path), set(tmp_path.glob("parquet/*/*/date=2*/*"))

    def done():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    pids = client.run(os.getpid)
    with subprocess.Popen(
        [*COMMAND, "roll", "--rebuild", "--data", tmp_path, "--scheduler", client.scheduler.address]
    ) as rebuild:
        while min((before := done()).values()) < 3 and rebuild.poll() is None:
            time.sleep(0.05)
        os.kill(pids[min(before)], signal.SIGKILL)
        assert rebuild.wait(120) == 0
    assert min(before.values()) >= 3 and done()[max(before)] > before[max(before)]
    assert every_table(tmp_path) == expected and files.isdisjoint(tmp_path.glob("parquet/*/*/*/*"))


def test_a_bad_address_is_a_clear_error(history):
    assert (
        "cannot reach the Dask scheduler"
        in recorder("roll", "--data", history.data, "--scheduler", "nonsense://127.0.0.1:1", code=1).stderr
    )
