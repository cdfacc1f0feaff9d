import json
import re
import shutil
import zlib
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.base.storage.checksum import file_crc32
from recorder.base.streams import Origin
from recorder.book.raw_book import RawBook
from recorder.operate.verify import text_books
from recorder.operate.verify.text_books import TextBook, apply_frames
from recorder.venues import decoder_of
from recorder.venues.decoding import UndecodedFrames, decode_frames
from tests.harness.commands import recorder
from tests.harness.frames import bitget_book, bitget_trades
from tests.harness.journals import Script, roll

FRAMES = 40


def checked_book(number, altered=False):
    """Each frame changes the one bid, and carries the checksum of the book after it."""
    size = number + 1
    asks = {} if number else {101: 7}
    frame = bitget_book(number + 1, number, {100: size + 1 if altered else size}, asks)
    crc = zlib.crc32(f"100:{size}:101:7".encode())
    frame["data"][0]["checksum"] = int.from_bytes(crc.to_bytes(4), signed=True)
    return frame


def record(data, altered=()):
    with Script(data) as script:
        for number in range(FRAMES):
            script.send(checked_book(number, number in altered), bitget_trades(number + 1))
            script.wait(1)
            script.flush()
    roll(data)
    return data


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return record(tmp_path_factory.mktemp("sound"))


def damage(data):
    return [
        line for line in recorder("verify", "--data", data, code=1).stdout.splitlines() if "DAMAGED" in line
    ]


def alter_one_size(data):
    (path,) = data.glob("parquet/bitget/books/*/*")
    rows = pq.ParquetFile(path).read()
    sizes = rows["size"].to_pylist()
    sizes[20] += 1
    pq.write_table(rows.set_column(rows.column_names.index("size"), "size", pa.array(sizes)), path)
    return path, rows["ts_recv"][20].as_py()


def vouch_for(path, listing):
    checkpoint = json.loads(listing.read_text())
    (file,) = (file for file in checkpoint["files"] if file["name"] == path.name)
    file.update(size=path.stat().st_size, crc32=file_crc32(str(path)))
    listing.write_text(json.dumps(checkpoint))


def test_all_real_checksums_match(real):
    said = recorder("verify", "--data", real).stdout
    assert "Bitget book checksums: 637 of 637 ok" in said and said.endswith("no damage found\n")


def test_a_sound_archive_passes_every_check(sound):
    said = recorder("verify", "--data", sound).stdout.splitlines()
    assert set(said) == {
        "journal segments: 1 of 1 ok",
        "Parquet files: 3 of 3 ok",
        f"sequence links: {FRAMES - 1} of {FRAMES - 1} ok",
        f"Bitget book checksums: {FRAMES} of {FRAMES} ok",
        "days equal in journal and Parquet: 1 of 1 ok",
        "no damage found",
    }


def test_sizes_altered_on_the_wire_fail_the_venues_checksum(tmp_path):
    (line,) = damage(record(tmp_path, altered=(5, 6, 7)))
    assert re.match(r"DAMAGED journal/bitget/.*12:00:15\.\d+ to .*12:00:17.*fails the venue's checksum", line)


def test_a_sequence_that_steps_back_in_parquet(sound, copy_of):
    data = copy_of(sound)
    (path,) = data.glob("parquet/bitget/books/*/*")
    rows = pq.ParquetFile(path).read()
    sequences = rows["sequence"].to_pylist()
    sequences[20] += 5
    pq.write_table(rows.set_column(rows.column_names.index("sequence"), "sequence", [sequences]), path)
    vouch_for(path, *data.glob("checkpoints/bitget/*.json"))
    assert any("the sequence of spot BTCUSDT books steps back" in line for line in damage(data))


@pytest.mark.parametrize(
    ("alter", "problem"),
    [
        (lambda content: content[:-10], "its end is damaged or cut off"),
        (lambda content: content + b"junk", "it ends in stray bytes"),
        (lambda content: b"junk" + content, "it holds stray bytes; no frame is lost"),
    ],
)
def test_a_segment_cut_short_or_with_stray_bytes(sound, copy_of, alter, problem):
    data = copy_of(sound)
    (path,) = data.glob("journal/*/*/*")
    path.write_bytes(alter(path.read_bytes()))
    (line,) = damage(data)
    assert path.name in line and line.endswith(problem)


def test_a_damaged_checkpoint(sound, copy_of):
    data = copy_of(sound)
    (path,) = data.glob("checkpoints/bitget/*.json")
    path.write_text("{")
    (line,) = damage(data)
    assert path.name in line and line.endswith("it is damaged")


def test_a_window_without_data_is_no_success(sound):
    assert "nothing to verify" in recorder("verify", "--data", sound, "--to", "2020-01-01", code=1).stderr


def test_one_size_altered_in_parquet(sound, copy_of):
    path, _ = alter_one_size(data := copy_of(sound))
    (line,) = damage(data)
    assert path.name in line and "changed since it was written" in line


def test_a_wrong_row_that_the_checkpoint_vouches_for_is_found_by_the_journal(sound, copy_of):
    path, when = alter_one_size(data := copy_of(sound))
    vouch_for(path, *data.glob("checkpoints/bitget/*.json"))
    (line,) = damage(data)
    assert path.name in line and f"{when:%H:%M:%S}.000 to {when:%F %T}.999: its rows differ" in line


def test_one_flipped_journal_byte(sound, copy_of):
    path = min((data := copy_of(sound)).glob("journal/*/*/*"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    (line,) = damage(data)
    assert path.name in line and "2026-03-02 12:00" in line and line.endswith("a block is damaged")


def test_a_deleted_parquet_file_is_named_and_a_roll_repairs_it(sound, copy_of):
    (path,) = (data := copy_of(sound)).glob("parquet/bitget/trades/*/*")
    path.unlink()
    (line,) = damage(data)
    assert path.name in line and line.endswith("it is missing")
    recorder("roll", "--data", data)
    recorder("verify", "--data", data)


def test_a_missing_segment_a_stray_file_and_a_damaged_state(history, copy_of):
    data = copy_of(history.data)
    assert re.search(
        r"recorded gaps: \d+ disconnect, 3 sequence_gap", recorder("verify", "--data", data).stdout
    )
    segment = sorted(data.glob("journal/*/*02/*"))[1]
    segment.unlink()
    trades = next(data.glob("parquet/bitget/trades/*01/*"))
    stray, state = (
        shutil.copy(trades, trades.with_name("copy.parquet")),
        max(data.glob("checkpoints/*/*.state")),
    )
    state.write_bytes(b"x")
    assert sorted(line.split(",")[0].rpartition("/")[2] for line in damage(data)) == sorted(
        [segment.name, stray.name, state.name]
    )


TEXTS = st.dictionaries(st.integers(1, 40), st.sampled_from(["0", "0.00", "1", "2.50"]), max_size=30)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 1), TEXTS, TEXTS), min_size=1, max_size=12), st.integers(1, 6))
def test_checksums_in_arrays_are_those_of_a_plain_book(updates, at_once):
    plain, expected, payloads = [RawBook(), RawBook()], [], []
    for number, (book, *sides) in enumerate(updates):  # a price is not always written in the same way
        bids, asks = ({f"{p}.{'0' * (1 + number % 2)}": size for p, size in side.items()} for side in sides)
        plain[book].update(bids, asks)
        expected.append(plain[book].checksum())
        payloads.append(json.dumps(bitget_book(2, 1, bids, asks), separators=(",", ":")).encode())
    books, found = [TextBook(), TextBook()], []
    with mock.patch.object(text_books, "_FRAMES_AT_ONCE", 2):
        for start in range(0, len(updates), at_once):
            count = len(part := payloads[start : start + at_once])
            frames = UndecodedFrames(
                np.arange(count), np.zeros(count, int), np.zeros(count, bool), [Origin()] * count, part
            )
            for at in range(count):
                books[updates[start + at][0]].frames.append(at)
            table = decode_frames(decoder_of("bitget"), frames, "float", level_texts=True).tables["books"]
            found += apply_frames([book for book in books if book.frames], table).tolist()
    assert found == expected


@pytest.mark.parametrize("column", ["side", "symbol", "is_snapshot", "sequence", "ts_event"])
def test_a_change_in_any_kind_of_column_is_found(history, copy_of, column):
    path = min((data := copy_of(history.data)).glob("parquet/bitget/books/*/*"))
    rows = pq.ParquetFile(path).read()
    values = rows[column].to_pylist()
    values[7] = next(value for value in values if value != values[7])
    pq.write_table(
        rows.set_column(rows.column_names.index(column), column, pa.array(values, rows[column].type)), path
    )
    vouch_for(path, min(data.glob("checkpoints/bitget/*.json")))
    assert any("its rows differ" in line for line in damage(data))
