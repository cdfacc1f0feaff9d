"""Where batches end changes no row."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MILLISECOND, SECOND
from recorder.journal import packing
from recorder.roll import workers
from recorder.roll.maintenance import maintain
from recorder.roll.roller import Roller
from recorder.roll.stitch import pieces, timeline
from recorder.roll.workers import Pool
from tests.harness import frames
from tests.harness.journals import NOON, Script, every_table, roll, table

SYMBOLS = [f"S{number}USDT" for number in range(30)]


@pytest.mark.parametrize("shares", [1, 2])
def test_brief_crossings_give_the_same_gaps_after_packing_and_in_shares(tmp_path, monkeypatch, shares):
    monkeypatch.setattr(pieces, "BATCH_BYTES", 5000)
    monkeypatch.setattr(timeline, "PIECE_BYTES", 1500)
    monkeypatch.setattr(packing, "SMALL_BLOCK", 7000)
    monkeypatch.setattr(workers, "SHARE_BYTES", 1)
    with Script(data := tmp_path / "data") as script:
        for symbol in SYMBOLS:
            script.send(frames.bitget_book(1, 0, {9: 1}, {10: 1}, symbol=symbol))
            for sequence, size in enumerate((1, 1, 1, 0), 2):  # crossed for three frames
                script.send(frames.bitget_book(sequence, sequence - 1, {11: size}, symbol=symbol))
                script.flush()
    roll(data)
    gaps = table(data, "bitget", "gaps")
    assert (gaps.reason == "crossed_book").sum() == len(SYMBOLS)
    packed = shutil.copytree(data, tmp_path / "packed")
    assert maintain(LocalFolder(packed), "bitget").bytes_saved > 0
    with ThreadPoolExecutor(1) as pool:  # another process would not have the small sizes
        Roller(LocalFolder(packed), "bitget", "float").roll(rebuild=True, workers=Pool(pool, shares))
    assert every_table(packed) == every_table(data)


@pytest.mark.parametrize("is_rolled_between", [False, True])
def test_a_ticker_that_a_second_connection_is_sent_on_subscribing_lands_once(tmp_path, is_rolled_between):
    with Script(tmp_path, every=SECOND) as script:
        script.send(frames.bitget_ticker(5))
        script.now = NOON + SECOND + MILLISECOND
        script.flush()
        if is_rolled_between:
            assert roll(tmp_path)[0].rows
        script.send(frames.bitget_ticker(5), conn=script.connect())
    roll(tmp_path)
    assert len(table(tmp_path, "bitget", "tickers")) == 1
