import fcntl
import gc
import os
import runpy
import shutil
import signal
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from recorder.base.storage.folder import LocalFolder
from recorder.roll.maintenance import maintain
from tests.harness.commands import recorder
from tests.harness.fixtures import recorded  # noqa: F401
from tests.harness.history import History
from tests.harness.journals import roll

ROOT = Path(__file__).parent.parent
GUARD = ROOT / "tests" / "guard"

runpy.run_path(str(GUARD / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join([str(GUARD), str(ROOT)])
for name in list(os.environ):
    if name.lower().endswith("_proxy") or name.startswith(
        ("BITGET_", "NOTIFY_SOCKET", "WATCHDOG_", "AWS_", "PYTHONDONTWRITEBYTECODE")
    ):
        del os.environ[name]
os.environ.update(AWS_EC2_METADATA_DISABLED="true", OPENBLAS_NUM_THREADS="1", RECORDER_TEST_EVEN_PRIORITY="1")

# A suite started in the background inherits an ignored SIGINT, and would pass that on to its commands.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


SLOWEST_FIRST = ["months", "daemon", "venues", "binance", "capture", "roll", "serve", "read", "cli", "docs"]


def pytest_collection_modifyitems(items):
    """So that parallel workers finish together."""
    rank = {name: at - len(SLOWEST_FIRST) for at, name in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: rank.get(item.path.parent.name, 0))
    gc.freeze()  # what is imported by now need not be searched for cycles again and again


def pytest_terminal_summary(terminalreporter):
    """One line for all skipped tests, with how many each reason cost."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[-1].removeprefix("Skipped: ") for report in skipped)
    if reasons:
        causes = "; ".join(f"{reason} ({count})" for reason, count in reasons.most_common())
        terminalreporter.write_line(f"skipped {len(skipped)}: {causes}")


@pytest.fixture(autouse=True)
def guard_log(tmp_path_factory, monkeypatch):
    log = tmp_path_factory.getbasetemp() / "left-loopback.log"
    monkeypatch.setenv("RECORDER_TEST_GUARD_LOG", str(log))
    yield log
    if log.exists():
        attempts = log.read_text()
        log.unlink()
        pytest.fail(f"the test tried to leave loopback:\n{attempts}")


@pytest.fixture(scope="session")
def samples():
    folder = ROOT.parent / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("needs third-party captures in ../shared/samples, which are not part of the project")
    return folder


@pytest.fixture(scope="session")
def captures(samples):
    return [samples / "bitget" / name for name in ("BITGET.ws.1.0", "BITGET.ws.2.0")]


def made_once(tmp_path_factory, name, make):
    """A folder that the first parallel worker to ask for it makes, and all share."""
    top = tmp_path_factory.getbasetemp()
    top = top.parent if "PYTEST_XDIST_WORKER" in os.environ else top
    with open(top / f"{name}.lock", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not lock.seek(0, os.SEEK_END):
            make(top / name)
            lock.write("made")
    return top / name


@pytest.fixture(scope="session")
def real(captures, tmp_path_factory):
    """The real captures, imported and rolled by the command. Copy it before changing it."""

    def make(data):
        recorder("import", "--format", "cryptofeed", *captures, "--data", data)
        recorder("roll", "--data", data)

    return made_once(tmp_path_factory, "real-captures", make)


@pytest.fixture(scope="session")
def collected(samples, tmp_path_factory):
    """The real Binance captures of busy symbols, imported and rolled. Copy it before changing it."""

    def make(data):
        recorder("import", "--format", "hftbacktest", samples / "collector", "--data", data)
        roll(data)

    return made_once(tmp_path_factory, "collected-captures", make)


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    """Rolled and compacted. Copy `history.data` before changing it."""
    data = tmp_path_factory.mktemp("history")
    made = History(data)
    made.data = data
    roll(data)
    maintain(LocalFolder(data), "bitget")
    return made


@pytest.fixture
def copy_of(tmp_path):
    return lambda data: shutil.copytree(data, tmp_path / "copy")
