import os
import subprocess
import sys
import tempfile
from pathlib import Path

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


# Drops CAP_DAC_READ_SEARCH, as a container does, and then says what it can still do as the owner.
WITHOUT_READ_SEARCH = """
import ctypes, pathlib, sys
from recorder.base.errors import RecorderError
from recorder.base.ownership import become_owner
libc, header, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
libc.capget(header, sets)
sets[0] &= ~4
sets[1] &= ~4
assert libc.capset(header, sets) == 0
try:
    become_owner(pathlib.Path(sys.argv[1]))
except RecorderError as error:
    print(error)
try:
    pathlib.Path(sys.argv[2]).write_bytes(b"changed")
except PermissionError:
    print("cannot write")
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
@pytest.mark.parametrize("is_reachable", [True, False])
def test_without_the_right_to_read_everything_no_right_to_write_is_kept(is_reachable):
    with tempfile.TemporaryDirectory() as folder:
        data, roots_file = Path(folder, "data"), Path(folder, "file")
        data.mkdir()
        os.chown(data, OWNER, OWNER)
        roots_file.write_text("root's")
        os.chmod(folder, 0o755 if is_reachable else 0o700)
        said = subprocess.check_output(
            [sys.executable, "-c", WITHOUT_READ_SEARCH, data, roots_file], text=True
        )
        assert "cannot write" in said and roots_file.read_text() == "root's"
        assert (f"cannot reach {data}" in said) == (not is_reachable)
