import bz2
import gzip
import json
import lzma

import duckdb
import pandas as pd
import polars as pl
import pytest
import zstandard

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from tests.harness.captures import read_capture, received_lines
from tests.harness.commands import json_lines, recorder
from tests.harness.importing import import_captures
from tests.harness.journals import every_table
from tests.venues import reference


@pytest.mark.parametrize(
    ("name", "count"), [("books", 65_309), ("trades", 555), ("tickers", 345), ("candles", 10_060)]
)
def test_plain_pandas_reads_what_json_loads_does(real, captures, name, count):
    rows = pd.read_parquet(real / "parquet" / "bitget" / name).sort_values("ts_recv", kind="stable")
    assert len(rows) == count
    assert {str(rows[column].dtype) for column in rows if column.startswith("ts_")} == {"datetime64[ns, UTC]"}
    assert str(rows[reference.FIELDS[name][-2 if name == "trades" else -1]].dtype) == "float64"
    expected = [
        (ts // 1000, market, *row)
        for ts, market, _, frame in sorted(read_capture(captures, name[:-1]), key=lambda each: each[0])
        for row in reference.decode("bitget", None, json.dumps(frame).encode())[1]
    ]
    for column in ("ts_open", "ts_event"):
        if column in reference.FIELDS[name]:
            rows[column] = rows[column].astype("int64")
    rows["ts_recv"] = rows.ts_recv.astype("int64") // 1000
    rows = rows[["ts_recv", "market", *reference.FIELDS[name]]].astype(object)
    assert list(rows.where(rows.notna(), None).itertuples(index=False, name=None)) == expected


def test_polars_and_duckdb_read_the_folder_too(real):
    folder = real / "parquet" / "bitget" / "books"
    assert pl.read_parquet(folder).height == 65_309
    assert duckdb.sql(f"select count(price) from '{folder}/*/*.parquet'").fetchall() == [(65_309,)]


def test_importing_again_even_compressed_or_resaved_adds_nothing(real, captures, copy_of, tmp_path):
    data, content = copy_of(real), captures[1].read_bytes()
    forms = {
        "a.gz": gzip.compress(content, 1),
        "b.zst": zstandard.compress(content),
        "c.bz2": bz2.compress(content, 1),
        "d.xz": lzma.compress(content, preset=0),
        "e": content.decode().replace("\n", "\r\n").encode("utf-16"),
    }
    for name, form in forms.items():
        (tmp_path / name).write_bytes(form)
    said = recorder(
        "import", "--format", "cryptofeed", *captures, *(tmp_path / name for name in forms), "--data", data
    )
    assert (
        said.stderr.count("frames already there") == 7
        and "3 bitget instrument lists already there" in said.stderr
    )
    assert "nothing new" in recorder("roll", "--data", data).stderr
    assert every_table(data) == every_table(real)


def test_raw_replay_gives_the_frames_back(real, captures):
    lines = json_lines(recorder("replay", "--raw", "--data", real))
    recorded = [text for _, text in received_lines(captures)]
    assert sorted(line["payload"] for line in lines) == sorted(recorded)
    assert set(lines[0]) == {"ts_recv", "exchange", "payload"}
    assert [line["ts_recv"] for line in lines] == sorted(line["ts_recv"] for line in lines)


@pytest.mark.parametrize("wrapped", [False, True])
def test_tardis_raw_lines_with_a_disconnect(captures, tmp_path, wrapped):
    lines = []
    for ts, _, _, frame in read_capture(captures[1:], "trade"):
        stamp = pd.Timestamp(ts).strftime("%Y-%m-%dT%H:%M:%S.%f0Z")
        lines.append(
            json.dumps({"localTimestamp": stamp, "message": frame})
            if wrapped
            else f"{stamp} {json.dumps(frame)}"
        )
    (tmp_path / "slice").write_text("\n".join([*lines[:5], "", "", *lines[5:]]) + "\n")
    import_captures(LocalFolder(tmp_path / "data"), [tmp_path / "slice"], "tardis")
    archive = Archive(tmp_path / "data")
    assert len(archive.load("trades")) == sum(
        len(each[3]["data"]) for each in read_capture(captures[1:], "trade")
    )
    assert set(archive.load("gaps").reason) == {"disconnect"}


def test_a_file_of_another_kind_is_refused_and_nothing_is_written(tmp_path):
    (tmp_path / "notes.txt").write_text("not a capture\n")
    said = recorder(
        "import", "--format", "cryptofeed", tmp_path / "notes.txt", "--data", tmp_path / "d", code=1
    )
    assert "notes.txt, line 1" in said.stderr
    assert not list(tmp_path.glob("d/journal/*/*/*"))
