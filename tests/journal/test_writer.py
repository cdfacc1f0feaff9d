"""The live journal, on a disk that stalls and under a clock that jumps."""

import json
import os
import shutil
import threading
import time
from itertools import accumulate

import pytest

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Origin, Stream
from recorder.base.times import SECOND
from recorder.journal import events
from recorder.journal.blocks import Kind
from recorder.journal.clock import Clock
from recorder.journal.reader import journal_records
from recorder.journal.writer import Journal
from tests.harness import frames
from tests.harness.journals import NOON, roll, table

STREAM = Stream("spot", "BTCUSDT", "trade")


def subscribed(data, **options):
    journal = Journal(data, "bitget", **options)
    journal.note(events.Opened(1, Origin("spot"), streams=[STREAM]))
    journal.note(events.Live(1, [STREAM]))
    return journal


def add_trade(journal, number):
    journal.add(journal.clock.now(), 1, Kind.TEXT, [json.dumps(frames.bitget_trades(number)).encode()])


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "the writer made no progress"
        time.sleep(0.01)


def wait_until_written(journal):
    journal.tick()
    wait_until(lambda: not journal.buffered)


def test_a_stalled_disk_sheds_into_a_counted_gap_and_recording_resumes(tmp_path, monkeypatch):
    disk, fsync = threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: (disk.wait(), fsync(descriptor)))
    journal = subscribed(tmp_path, buffer_bytes=20_000)
    for number in range(1, 501):
        add_trade(journal, number)
        assert journal.buffered < 22_000
    wait_until(lambda: journal.is_stuck(0))
    assert journal.shedding
    disk.set()
    wait_until_written(journal)
    journal.tick()
    add_trade(journal, 501)
    assert journal.close()
    roll(tmp_path)
    landed, (gap,) = table(tmp_path, "bitget", "trades"), table(tmp_path, "bitget", "gaps").itertuples()
    assert len(landed) + journal.frames_shed == 501 and landed.trade_id.iloc[-1] == "501"
    assert gap.reason == "overflow" and gap.detail.startswith(f"{journal.frames_shed} frames")


def test_the_wall_clock_stepping_back_keeps_times_rising_and_is_recorded(tmp_path):
    now = {"wall": NOON, "steady": 0}
    journal = subscribed(tmp_path, clock=Clock(wall=lambda: now["wall"], steady=lambda: now["steady"]))
    for number in range(1, 21):
        now["steady"] += SECOND
        now["wall"] += SECOND - 5 * SECOND * (number == 5)
        add_trade(journal, number)
        journal.tick()
    assert journal.close()
    roll(tmp_path)
    trades, gaps = table(tmp_path, "bitget", "trades"), table(tmp_path, "bitget", "gaps")
    assert list(trades.trade_id) == [str(number) for number in range(1, 21)]
    assert trades.ts_recv.is_unique and trades.ts_recv.iloc[-1].value == now["wall"]
    assert list(gaps.reason) == ["clock_step"] and "-5.000 s" in gaps.detail[0]


def test_every_block_and_its_folder_are_synced(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.append(os.fstat(fd)), fsync(fd)))
    journal = subscribed(tmp_path)
    add_trade(journal, 1)
    wait_until_written(journal)
    (path,) = tmp_path.glob("journal/bitget/*/*.zst")
    assert (path.stat().st_ino, path.stat().st_size) in [(each.st_ino, each.st_size) for each in synced]
    assert {each.stat().st_ino for each in path.parents[:4]} <= {each.st_ino for each in synced}
    assert journal.close()


def test_an_open_segment_that_someone_deletes_is_put_back(tmp_path):
    journal = subscribed(tmp_path)
    add_trade(journal, 1)
    wait_until_written(journal)
    shutil.rmtree(tmp_path / "journal")
    add_trade(journal, 2)
    assert journal.close()
    assert (
        sum(record.kind == Kind.TEXT for _, record in journal_records(LocalFolder(tmp_path), "bitget")) == 2
    )


@pytest.mark.parametrize("odd", [b"", b"two\nlines"])
def test_frames_that_arrive_in_bunches_come_back_one_by_one(tmp_path, odd):
    bunches = [[b"%d.%d" % (size, at) for at in range(size)] for size in (40, 1, 16, 15, 90)]
    bunches[2][7] = odd
    journal = subscribed(tmp_path)
    stamps = [journal.add(journal.clock.now(), 1, Kind.TEXT, bunch) for bunch in bunches]
    assert journal.close()
    records = [each for _, each in journal_records(LocalFolder(tmp_path), "bitget") if each.kind == Kind.TEXT]
    assert [each.payload for each in records] == [payload for bunch in bunches for payload in bunch]
    assert [records[end - 1].ts for end in accumulate(map(len, bunches))] == stamps
