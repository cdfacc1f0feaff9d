import json
import re
import shutil

import pyarrow as pa
import pyarrow.parquet as pq

from recorder.base.storage.checksum import file_crc32
from tests.harness.commands import recorder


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
    (listing,) = data.glob("checkpoints/bitget/*.json")
    checkpoint = json.loads(listing.read_text())
    next(f for f in checkpoint["files"] if f["table"] == "books").update(
        size=path.stat().st_size, crc32=file_crc32(str(path))
    )
    listing.write_text(json.dumps(checkpoint))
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
