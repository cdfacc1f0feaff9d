import re
import shutil
import subprocess

import pytest

from tests.conftest import ROOT
from tests.harness.commands import recorder

UNITS = ROOT / "systemd"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("unit", ["recorder.service", "recorder@.service", "recorder-audit.service"])
def test_the_unit_verifies_and_is_hardened(unit):
    verified = subprocess.run(["systemd-analyze", "verify", UNITS / unit], capture_output=True, text=True)
    assert verified.returncode == 0 and "recorder" not in verified.stderr
    scored = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", UNITS / unit], capture_output=True, text=True
    )
    assert float(re.search(r"exposure level.*: ([\d.]+)", scored.stdout)[1]) <= 2.0


def test_the_template_differs_only_in_its_shard():
    plain, template = (
        set((UNITS / name).read_text().splitlines()) for name in ("recorder.service", "recorder@.service")
    )
    assert {line.partition("=")[0] for line in plain ^ template if line[0] != "#"} == {
        "Description",
        "ExecStart",
        "ExecReload",
    }


def test_the_example_config_is_valid():
    assert "The config is valid" in recorder("check", "-c", UNITS / "recorder.toml").stdout
