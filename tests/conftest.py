import os
import runpy
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent
GUARD = ROOT / "tests" / "guard"

runpy.run_path(str(GUARD / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join([str(GUARD), str(ROOT)])
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in list(os.environ):
    if name.lower().endswith("_proxy") or name.startswith(("BITGET_", "NOTIFY_SOCKET", "WATCHDOG_")):
        del os.environ[name]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
