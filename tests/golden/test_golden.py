"""Archives written by released versions. They are never regenerated: make the code read them."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.catalog.checkpoint import CHECKPOINT_FORMAT
from recorder.journal.blocks import FORMAT
from recorder.roll.maintenance import maintain
from recorder.venues.schema import PARQUET_FORMAT
from tests.golden.reading import READINGS, read
from tests.harness.commands import recorder
from tests.harness.journals import roll, table

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
GOLDEN = [*FORMATS, *sorted(Path(__file__).parent.glob("release-*"))]


@pytest.fixture(params=GOLDEN, ids=lambda folder: folder.name)
def golden(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "golden", copy_function=shutil.copyfile)


def stored(golden, name):
    return [
        json.loads(line) for line in gzip.decompress((golden / f"{name}.jsonl.gz").read_bytes()).splitlines()
    ]


def check(golden, name):
    """A later version may add keys to a line."""
    expected, lines = stored(golden, name), read(golden / "data", name).splitlines()
    found = [{key: json.loads(line)[key] for key in old} for line, old in zip(lines, expected, strict=True)]
    assert found == expected != []


def test_the_newest_format_has_a_golden_archive():
    assert FORMATS[-1].name == f"format-{max(FORMAT, CHECKPOINT_FORMAT, int(PARQUET_FORMAT))}"


def exchanges_of(golden):
    return sorted({event["exchange"] for event in stored(golden, "events")})


def test_it_reads_as_it_did_and_verifies(golden):
    for name in READINGS:
        if (golden / f"{name}.jsonl.gz").exists():
            check(golden, name)
    assert "no damage found" in recorder("verify", "--data", golden / "data").stdout


@pytest.mark.parametrize("rebuild", [False, True])
def test_rolling_on_from_its_checkpoints_or_afresh_gives_the_same_rows(golden, rebuild):
    data, old = golden / "data", set(golden.glob("data/parquet/*/*/date=2*/*.parquet"))
    roll(data, rebuild=rebuild)
    assert all(path.exists() != rebuild for path in old)
    for exchange in exchanges_of(golden):
        maintain(LocalFolder(data), exchange)
        trades = [e for e in stored(golden, "events") if (e["type"], e["exchange"]) == ("trade", exchange)]
        assert list(table(data, exchange, "trades").price) == [trade["price"] for trade in trades] != []
    check(golden, "events")
    assert "no damage found" in recorder("verify", "--data", data).stdout


def test_the_release_has_its_newer_tables_on_its_newer_venues():
    rows = stored(GOLDEN[-1], "lists")
    assert len({(row["exchange"], row["type"]) for row in rows}) == 6


def test_its_parquet_opens_once_the_journal_is_gone(golden):
    shutil.rmtree(golden / "data/journal")
    for exchange in exchanges_of(golden):
        plain = table(golden / "data", exchange, "books")
        assert list(Archive(golden / "data").load("books", exchange).price) == list(plain.price) != []
