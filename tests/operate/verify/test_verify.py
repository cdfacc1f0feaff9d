import json
import re
import shutil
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
from recorder.venues.decoding import Frames, decode_frames
from tests.harness.commands import recorder
from tests.harness.frames import bitget_book


def damage(data):
    return [
        line for line in recorder("verify", "--data", data, code=1).stdout.splitlines() if "DAMAGED" in line
    ]


def alter_one_size(data):
    (path,) = data.glob("parquet/bitget/books/*/*")
    rows = pq.ParquetFile(path).read()
    sizes = rows["size"].to_pylist()
    sizes[40_000] += 1
    pq.write_table(rows.set_column(rows.column_names.index("size"), "size", pa.array(sizes)), path)
    return path, rows["ts_recv"][40_000].as_py()


def vouch_for(path, listing):
    checkpoint = json.loads(listing.read_text())
    (file,) = (each for each in checkpoint["files"] if each["name"] == path.name)
    file.update(size=path.stat().st_size, crc32=file_crc32(str(path)))
    listing.write_text(json.dumps(checkpoint))


def test_all_real_checksums_match(real):
    said = recorder("verify", "--data", real).stdout
    assert "Bitget book checksums: 637 of 637 ok" in said and said.endswith("no damage found\n")


def test_one_size_altered_in_the_capture_fails_the_venues_checksum(captures, tmp_path):
    text = re.sub(r'("bids":\[\["[\d.]+",")', r"\g<1>1", captures[1].read_text(), count=1)
    (tmp_path / captures[1].name).write_text(text)
    recorder("import", "--format", "cryptofeed", tmp_path / captures[1].name, "--data", tmp_path / "d")
    (line,) = damage(tmp_path / "d")
    assert re.match(
        r"DAMAGED journal/bitget/2022-04-07/.*, 2022-04-07 00:07:5.*fails the venue's checksum", line
    )


def test_one_size_altered_in_parquet(real, copy_of):
    path, _ = alter_one_size(data := copy_of(real))
    (line,) = damage(data)
    assert path.name in line and "changed since it was written" in line


def test_a_wrong_row_that_the_checkpoint_vouches_for_is_found_by_the_journal(real, copy_of):
    path, when = alter_one_size(data := copy_of(real))
    vouch_for(path, *data.glob("checkpoints/bitget/*.json"))
    (line,) = damage(data)
    assert path.name in line and f"{when:%H:%M:%S}.000 to {when:%F %T}.999: its rows differ" in line


def test_one_flipped_journal_byte(real, copy_of):
    path = min((data := copy_of(real)).glob("journal/*/*/*"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    (line,) = damage(data)
    assert path.name in line and "2022-04-07 00:0" in line


def test_a_deleted_parquet_file_is_named_and_a_roll_repairs_it(real, copy_of):
    (path,) = (data := copy_of(real)).glob("parquet/bitget/trades/*/*")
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
            frames = Frames(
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
