"""`import` on captures of our own writing, in every form in which they may come."""

import gzip
import io
import json
import shutil
import subprocess
import tarfile
import zipfile
from itertools import permutations

import pandas as pd
import pytest
import zstandard

from recorder import Archive
from recorder.base.demo_mark import is_demo, mark_demo
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import MINUTE, SECOND
from tests.harness.commands import COMMAND, recorder
from tests.harness.frames import bitget_book, bitget_trades
from tests.harness.importing import import_captures
from tests.harness.journals import NOON, Script, every_table, roll, table


def tardis(timed):
    return "".join(f"{pd.Timestamp(ts):%Y-%m-%dT%H:%M:%S.%f}0Z {json.dumps(f)}\n" for ts, f in timed)


def cryptofeed(timed):
    opening = f"wss://ws.bitget.com/v2/ws/public <-> {timed[0][0] // SECOND - 1}.0\n"
    return opening + "".join(f"{ts / 1e9:.6f}: {json.dumps(frame)}\n" for ts, frame in timed)


def trades(ids):
    return [(NOON + each * SECOND, bitget_trades(each)) for each in ids]


def saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def run(data):
    return lambda *paths, code=0: (
        recorder("import", "--format", "tardis", *paths, "--data", data, code=code).stderr
    )


def landed(data):
    roll(data)
    return list(map(int, table(data, "bitget", "trades").trade_id))


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_pipe_is_stored(data, name):
    command = [*COMMAND, "import", "--format", "tardis", name, "--data", data]
    content = gzip.compress(tardis(trades(range(1, 31))).encode())
    done = subprocess.run(command, input=content, capture_output=True, check=True)
    assert b"30 bitget frames imported" in done.stderr and landed(data) == list(range(1, 31))


def test_a_fuller_copy_with_the_same_ends_adds_what_it_has_more(tmp_path, data, run):
    thin = saved(tmp_path / "thin", tardis(trades([*range(1, 6), *range(26, 31)])))
    run(thin)
    assert len(landed(data)) == 10
    assert "30 bitget frames imported, 20 of them new" in run(
        saved(tmp_path / "full", tardis(trades(range(1, 31))))
    )
    assert "already there" in run(thin)
    assert landed(data) == list(range(1, 31)) and table(data, "bitget", "gaps").empty


def book_slice(folder, symbol, minute):
    def frame(number):
        return bitget_book(number + 1, number, {100: number + 1}, {200: 1}, symbol=symbol)

    start, numbers = NOON - NOON % MINUTE + minute * MINUTE, range(10 * minute, 10 * minute + 10)
    timed = [(start + (1 + 5 * (number % 10)) * SECOND, frame(number)) for number in numbers]
    return saved(folder / f"{symbol}.{minute}", tardis(timed))


@pytest.mark.parametrize("order", [None, *permutations(range(3))])
def test_slices_join_up_by_symbol_in_one_command_or_in_many(tmp_path, data, order):
    slices = [[book_slice(tmp_path, symbol, at) for symbol in ("BTCUSDT", "ETHUSDT")] for at in range(3)]
    for paths in [slices[at] for at in order] if order else [[path for each in slices for path in each]]:
        import_captures(LocalFolder(data), paths, "tardis")
        roll(data)
    books = table(data, "bitget", "books")
    assert len(books) == 2 * 30 * 2 and not books.in_gap.any() and table(data, "bitget", "gaps").empty


def test_a_missing_slice_is_a_gap(tmp_path, data, run):
    run(book_slice(tmp_path, "BTCUSDT", 0), book_slice(tmp_path, "BTCUSDT", 2))
    roll(data)
    assert list(table(data, "bitget", "books").in_gap) == [False] * 20 + [True] * 20


def test_time_that_steps_back_is_said_and_recorded(tmp_path, data, run):
    said = run(saved(tmp_path / "a", tardis(trades([1, 9, 4, 5, 10]))))
    assert "time steps back, first at line 3 and by up to 5" in said and "2 frames keep their order" in said
    assert landed(data) == [1, 9, 4, 5, 10] and list(table(data, "bitget", "gaps").reason) == ["clock_step"]


RESAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "blank lines at the ends": lambda text: f"\n \n{text}\n\n",
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
}


@pytest.mark.parametrize("write", [tardis, cryptofeed])
def test_encodings_and_line_ends_change_nothing(tmp_path, write):
    text, found = write([*trades([1, 2]), (NOON + MINUTE, bitget_trades(3, symbol="币安USDT"))]), {}
    text = text.replace("\\u5e01\\u5b89", "币安")
    for name, resave in {"plain": str, **RESAVED}.items():
        data = tmp_path / name
        import_captures(LocalFolder(data), [saved(tmp_path / "capture", resave(text))], write.__name__)
        assert landed(data) == [1, 2, 3], name
        found[name] = every_table(data)
        assert found[name] == found["plain"] and ("bitget", "trades") in found[name], name


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_file_cut_short_gives_its_sound_part_and_says_where_it_ends(tmp_path, data, run, compress):
    whole = compress(tardis(trades(range(1, 3001))).encode())
    said = run(saved(tmp_path / "cut", whole[: len(whole) * 2 // 3]))
    count = len(ids := landed(data))
    assert 1000 < count < 3000 and ids == list(range(1, count + 1))
    assert f"cut short: its compressed data ends after line {count:,}" in said
    run(saved(tmp_path / "whole", whole))
    assert landed(data) == list(range(1, 3001))


@pytest.mark.parametrize("form", ["folder", "zip", "tar", "gztar", "xztar"])
def test_folders_and_archives(tmp_path, data, run, form):
    folder = tmp_path / "captures"
    saved(folder / "a", tardis(trades([1, 2])))
    saved(folder / "deeper" / "b.gz", gzip.compress(tardis(trades([3])).encode()))
    saved(folder / "README.txt", "Captured in March.\n")
    saved(folder / "__MACOSX" / "._a", b"\0\5\x16\7")
    said = run(folder if form == "folder" else shutil.make_archive(tmp_path / "packed", form, folder))
    assert "README.txt: no WebSocket frames; skipped" in said and "MACOSX" not in said
    assert landed(data) == [1, 2, 3]


def half_of_an_archive(kind):
    content, text = io.BytesIO(), tardis(trades(range(1, 200))).encode()
    if kind == "zip":
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("a", text)
    else:
        with tarfile.open(fileobj=content, mode="w") as archive:
            (info := tarfile.TarInfo("a")).size = len(text)
            archive.addfile(info, io.BytesIO(text))
    return content.getvalue()[: len(text) // 2]


CSV = "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\nbitget,BTCUSDT,1,2,3,buy,4,5\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(CSV.encode()), "Tardis's normalised CSV"),
        (CSV.encode("utf-16"), "Tardis's normalised CSV"),
        (b"\xd4\xc3\xb2\xa1\2\0\4\0" + bytes(16), "pcap file, as cryptofeed 3 writes"),
        (zstandard.compress(b"\x4d\x3c\xb2\xa1\2\0\4\0" + bytes(16)), "pcap file"),
        (half_of_an_archive("zip"), "zip archive that is cut short"),
        (half_of_an_archive("tar"), "cannot read"),
        (cryptofeed(trades([1])), "try --format cryptofeed"),
    ],
    ids=range(7),
)
def test_what_cannot_be_imported_is_refused_by_name_and_nothing_is_written(
    tmp_path, data, run, content, cause
):
    sound = saved(tmp_path / "sound", tardis(trades([1])))
    said = run(sound, saved(tmp_path / "other", content), code=1)
    assert cause in said and "other" in said and not list(data.glob("journal/*/*/*"))


def test_made_up_data_stays_marked_wherever_it_goes(tmp_path, data, run):
    with Script(data) as script:
        script.send(bitget_trades(1))
    mark_demo(LocalFolder(data))
    assert "made-up data from `recorder demo`" in run(saved(tmp_path / "a", tardis(trades([2]))))
    assert "marked as such too" in recorder("merge", data, "--data", tmp_path / "merged").stderr
    recorder("upload", store := f"file://{tmp_path}/store", "--data", tmp_path / "merged")
    assert is_demo(LocalFolder(tmp_path / "merged")) and is_demo(RemoteFolder(store))
    assert len(Archive(store).load("trades")) == 2
