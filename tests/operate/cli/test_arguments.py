"""The ways in which people name an archive or ask for help."""

import os
import pty
import subprocess

import pytest

from tests.harness.commands import COMMAND, recorder
from tests.harness.daemons import write_config


@pytest.fixture
def config(history, tmp_path):
    return write_config(
        tmp_path, [{"exchange": "bitget", "symbols": ["BTC/USDT"]}], data_dir=str(history.data)
    )


@pytest.mark.parametrize(
    "words", [["ls"], ["replay"], ["verify"], ["audit"], ["export", "--table", "trades"], ["report"]]
)
def test_a_reading_command_takes_a_config_in_place_of_the_directory(history, config, tmp_path, words):
    by_config = recorder(*words, "-c", config, cwd=tmp_path, code=None)
    by_name = recorder(*words, "--data", history.data, cwd=tmp_path, code=by_config.returncode)
    assert by_config.stdout == by_name.stdout and (by_name.stdout or (tmp_path / "report.html").exists())
    assert "either" in recorder(*words, "-c", config, "--data", history.data, code=2).stderr


def test_ls_and_check_take_their_subject_without_a_flag(history, config):
    assert recorder("ls", history.data).stdout == recorder("ls", "--data", history.data).stdout != ""
    assert recorder("check", config).stdout == recorder("check", "-c", config).stdout != ""
    assert "once" in recorder("ls", history.data, "--data", history.data, code=2).stderr


def test_help_is_a_command():
    assert recorder("help").stdout == recorder("--help").stdout
    assert recorder("help", "ls").stdout == recorder("ls", "--help").stdout
    assert "replay" in recorder("help", "repaly", code=2).stderr


def test_bars_need_their_length_and_nothing_else_takes_one(history):
    assert "--every 1m" in recorder("export", "--data", history.data, "--table", "bars", code=2).stderr
    assert "--table bars" in recorder("export", "--data", history.data, "--every", "1m", code=2).stderr


def test_an_export_of_one_file_shows_its_progress_on_a_terminal(history, tmp_path):
    ours, theirs = pty.openpty()
    words = "export", "--data", history.data, "--table", "books", "-o", tmp_path / "books.csv"
    subprocess.run([*COMMAND, *words], stderr=theirs, check=True, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = os.read(ours, 2**16).decode()
    os.close(ours)
    assert "exporting" in shown and "100%" in shown
