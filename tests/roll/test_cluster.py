"""A real Dask scheduler, and two worker processes, on loopback."""

import os
import signal

import pytest

from recorder.base.times import MINUTE
from recorder.roll import workers
from tests.harness import frames
from tests.harness.commands import recorder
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


def test_the_rebuild_equals_the_local_one_also_when_a_worker_is_killed_midway(tmp_path, client, monkeypatch):
    History(tmp_path, steps=200, every=2 * MINUTE)
    with Script(tmp_path, "bingx", every=MINUTE) as script:
        for number in range(1, 30):
            script.send(frames.bingx_book(number, {5: number}, action="update" if number > 1 else "all"))
            script.wait(30)
    roll(tmp_path)
    expected, files = every_table(tmp_path), set(tmp_path.glob("parquet/*/*/date=2*/*"))

    def die_once():
        """In the middle of its first task, which is when it first writes a file."""
        from recorder.roll import sink

        sink.stage_file = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)

    pids = client.run(os.getpid)
    client.run(die_once, workers=[min(pids)])
    monkeypatch.setattr(workers, "SHARE_BYTES", 1)
    monkeypatch.setattr("recorder.roll.roller.roll_stretch", None)  # the client itself rolls nothing
    roll(tmp_path, rebuild=True, jobs=client.scheduler.address)
    assert pids[min(pids)] not in client.run(os.getpid).values()
    assert every_table(tmp_path) == expected and files.isdisjoint(tmp_path.glob("parquet/*/*/*/*"))
    recorder("roll", "--rebuild", "--data", tmp_path, "--scheduler", client.scheduler.address)
    assert every_table(tmp_path) == expected
    recorder("verify", "--data", tmp_path)


def test_a_bad_address_is_a_clear_error(history):
    assert (
        "cannot reach the Dask scheduler"
        in recorder("roll", "--data", history.data, "--scheduler", "nonsense://127.0.0.1:1", code=1).stderr
    )
