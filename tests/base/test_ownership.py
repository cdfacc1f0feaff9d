import os

import pytest

from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.journals import Script

OWNER = 54321


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_writes_as_the_archives_owner_and_still_reads_as_root(tmp_path):
    data = tmp_path / "data"
    with Script(data) as script:
        script.send(frames.bitget_trades(1))
    for path in (data, *data.rglob("*")):
        os.chown(path, OWNER, OWNER)
    data.chmod(0o750)
    tmp_path.chmod(0o700)  # the owner could not even reach the archive
    recorder("roll", "--data", data, "--jobs", 2, env={"LC_ALL": "C"})
    assert {(path.stat().st_uid, path.stat().st_gid) for path in data.rglob("*")} == {(OWNER, OWNER)}
    assert {path.stat().st_mode & 0o777 for path in data.glob("parquet/*/trades/*/*")} == {0o640}
