import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

from recorder.venues import EXCHANGES
from recorder.venues.simulator import open_simulator
from tests.conftest import ROOT
from tests.harness.commands import COMMAND, recorder, recorder_async
from tests.harness.journals import table


def test_help_imports_neither_pyarrow_nor_pandas():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "recorder", "--help"], capture_output=True, text=True
    )
    assert "replay" in done.stdout and not re.search(r"\| +(pyarrow|pandas|numpy|trio)\b", done.stderr)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("repaly", "did you mean 'replay'"),
        ("replay --data nowhere", "no data directory at nowhere"),
        ("replay --from 03/04/2026", "ambiguous"),
        ("replay --speed fast", "not a speed"),
        ("run", "`recorder init` writes one"),
        ("run --exchange bitget", "both --exchange and --symbol"),
        ("check --shard 6/5 -c " + str(ROOT / "systemd/recorder.toml"), "not a shard"),
    ],
)
def test_wrong_use_exits_2_with_the_cause(tmp_path, words, message):
    assert message in recorder(*words.split(), code=2, cwd=tmp_path).stderr


async def test_run_needs_no_config_file(tmp_path):
    async with open_simulator() as sim:
        venue = sim["bge"]
        await recorder_async(
            "run",
            "--exchange",
            "bge",
            "--symbol",
            "btc/usdt",
            "--url",
            venue.url(),
            "--duration",
            "2s",
            cwd=tmp_path,
        )
    assert (
        list(table(tmp_path / "data", "bge", "trades").trade_id)
        == [trade.trade_id for trade in venue.delivered]
        != []
    )


def test_progress_is_shown_on_a_terminal_only(history):
    main, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [*COMMAND, "verify", "--data", history.data],
        stderr=terminal,
        stdout=-3,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(terminal)
        with suppress(OSError):
            while data := os.read(main, 4096):
                shown += data
    os.close(main)
    assert b"verifying" in shown and recorder("verify", "--data", history.data).stderr == ""


def test_the_wheel_runs_the_demo_from_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    subprocess.run(
        [sys.executable, "-m", "zipfile", "-e", next(tmp_path.glob("*.whl")), tmp_path / "site"], check=True
    )
    options = {
        "cwd": tmp_path,
        "env": {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests/guard"), str(tmp_path / "site")])},
    }
    said = recorder("demo", "--duration", "3s", "--data", "demo", **options).stdout
    assert "The data is simulated" in said
    assert sorted(re.findall(r"(?m)^([a-z]+) +[1-9]", said)) == sorted(EXCHANGES)
    assert len(pd.read_parquet(tmp_path / re.search(r'pd\.read_parquet\("(.*)"\)', said)[1])) > 0
    recorder("init", **options)
    recorder("report", "--data", "demo", **options)
    assert (tmp_path / "site/recorder/__pycache__").is_dir()  # it was the wheel that ran
