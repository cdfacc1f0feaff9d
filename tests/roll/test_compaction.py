"""Merging files gives what sorting all their rows would, and can stop between two merges."""

from random import Random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import HOUR, MINUTE
from recorder.catalog.checkpoint import read_checkpoints
from recorder.catalog.row_groups import open_file
from recorder.roll import file_merge
from recorder.roll.maintenance import maintain
from tests.harness.frames import bitget_trades
from tests.harness.journals import NOON, Script, every_table, roll

# One name in two markets, one that is far busier than the others, and a gap's row that names no symbol.
INSTRUMENTS = [("futures", "B"), ("spot", None), ("spot", "A"), *[("spot", "B")] * 6, ("spot", "C")]


def in_file_order(rows):
    return sorted(rows, key=lambda row: (row["market"], row["symbol"] or "", row["ts_recv"]))


@pytest.mark.parametrize("seed", range(12))
def test_merged_rows_are_all_rows_sorted(tmp_path, monkeypatch, seed):
    random = Random(seed)
    monkeypatch.setattr(file_merge, "_READ_ROWS", random.choice([2, 7, 64]))
    monkeypatch.setattr(file_merge, "ROW_GROUP", random.choice([10, 100]))
    schema = pa.schema({"ts_recv": pa.int64(), "market": pa.string(), "symbol": pa.string()})
    every_row = []
    files = []
    for number in range(random.randint(2, 6)):
        chosen = random.choices(INSTRUMENTS, k=random.choice([1, 5, 80]))
        rows = [
            {"ts_recv": len(every_row) + at, "market": market, "symbol": symbol}
            for at, (market, symbol) in enumerate(chosen)
        ]
        every_row += rows
        table = pa.Table.from_pylist(in_file_order(rows), schema)
        pq.write_table(table, tmp_path / f"{number}.parquet", row_group_size=30)
        files.append(open_file(LocalFolder(tmp_path), f"{number}.parquet"))
    merged = [row for part in file_merge.merged_rows(files) for row in part.to_pylist()]
    assert merged == in_file_order(every_row)


def test_compaction_gives_way_to_a_waiting_roll_and_goes_on_later(tmp_path):
    starts = [NOON + hour * HOUR + minute * MINUTE for hour in range(3) for minute in range(2)]
    for number, start in enumerate(starts, 1):
        with Script(tmp_path, start=start) as script:
            script.send(bitget_trades(number))
        roll(tmp_path)
    before = every_table(tmp_path)
    folder = LocalFolder(tmp_path)
    answers = iter([False])  # the request comes just after the work has begun
    assert maintain(folder, "bitget", interrupt=lambda: next(answers, True)).files_fewer == 1
    assert not read_checkpoints(folder, "bitget")[0].compacted
    assert every_table(tmp_path) == before

    maintain(folder, "bitget")
    assert read_checkpoints(folder, "bitget")[0].compacted
    assert len(list(tmp_path.glob("parquet/bitget/trades/*/*"))) == 1
    assert every_table(tmp_path) == before
