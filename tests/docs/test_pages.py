import re
import shlex
import shutil
import subprocess
import sys

import click
import pytest

from recorder.operate.cli import cli
from recorder.venues import EXCHANGES
from tests.conftest import ROOT
from tests.harness.commands import recorder

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def test_the_tutorial_and_the_python_examples_run(tmp_path):
    commands = "".join(blocks(ROOT / "docs" / "tutorial.md", "sh")).splitlines()
    _, listing, gaps, *_ = (recorder(*shlex.split(line)[1:], cwd=tmp_path).stdout for line in commands)
    assert all(exchange in listing for exchange in EXCHANGES) and '"disconnect"' in gaps
    shutil.copytree(tmp_path / "demo-data", tmp_path / "decimal-data")
    recorder("roll", "--data", "decimal-data", "--rebuild", "--numbers", "decimal", cwd=tmp_path)
    (tmp_path / "data").symlink_to("demo-data")  # stands in for a real recording
    examples = [block for page in PAGES for block in blocks(page, "python")]
    code = f"for example in {examples!r}: exec(example, {{}})"
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"profit: -?\d", done.stdout) and re.search(r"turnover: [1-9]", done.stdout)
    assert re.search(r"result: -?\d.* USDT", done.stdout)
    assert set(re.findall(r"(?m)^(\w+) .* profit: ", done.stdout)) == set(EXCHANGES)
    assert (tmp_path / "markouts.png").stat().st_size > 10_000


def test_the_demo_never_goes_where_real_data_does():
    assert not [
        page.name for page in PAGES if re.search(r"recorder demo[^`\n]* --data data\b", page.read_text())
    ]


def test_the_commands_shown_exist_and_have_the_options_shown():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("recorder ")]
    assert len(commands) > 10
    for _, name, *words in commands:
        command = cli.get_command(click.Context(cli), name)
        known = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if re.match(r"--?[a-z]", word)} <= known, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
