import pickle
import shutil
import subprocess
import sys
from itertools import islice

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import recorder as package
from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import HOUR, MINUTE
from recorder.catalog import parquet
from recorder.read.order import time_merge
from recorder.read.present import event_builder, speed
from recorder.read.scan import parts
from recorder.roll.maintenance import maintain
from tests.harness import frames
from tests.harness.commands import COMMAND, json_lines, recorder
from tests.harness.history import START, SYMBOLS, History, rebuilt
from tests.harness.journals import NOON, Script, roll

MOMENT = st.integers(START, START + 170 * MINUTE) | st.sampled_from(
    [START + 20 * MINUTE, START + 80 * MINUTE]
)


@pytest.mark.filterwarnings("ignore:nothing matches")
@settings(max_examples=40)
@given(start=MOMENT, length=st.integers(1, 2 * HOUR))
def test_a_replay_started_anywhere_reaches_the_true_books(history, start, length):
    end = min(start + length, history.end)
    events = list(Archive(history.data).replay(start=min(start, end - 1), end=end))
    assert all(start <= event.ts_recv < end for event in events) or start >= end
    books = rebuilt(events)
    for symbol in SYMBOLS:
        if truth := history.book_at(symbol, end - 1):
            assert books[symbol, "books"] == truth
        elif history.book_at(symbol, start) is None and length < 10**9:
            assert (symbol, "books") not in books


def test_events_are_typed_ordered_and_complete(history):
    events = list(Archive(history.data).replay())
    assert [event.ts_recv for event in events] == sorted(event.ts_recv for event in events)
    assert {event.type for event in events} == {"trade", "book", "ticker", "candle", "gap"}
    trades = [event for event in events if isinstance(event, package.Trade)]
    assert [(t.trade_id, t.price, t.side) for t in trades] == [
        (t["tradeId"], float(t["price"]), t["side"]) for t in history.trades
    ]
    assert all(event.ts_end <= event.ts_recv for event in events if isinstance(event, package.Gap))
    assert pickle.loads(pickle.dumps(events)) == events


@pytest.mark.parametrize("gone", ["parquet checkpoints", "parquet", "journal", "journal checkpoints"])
def test_either_half_of_an_archive_replays_the_same(history, copy_of, gone):
    data = copy_of(history.data)
    for name in gone.split():
        shutil.rmtree(data / name)
    for span in ({}, {"start": START + 95 * MINUTE}):
        assert list(Archive(data).replay(**span)) == list(Archive(history.data).replay(**span))


def test_what_is_not_yet_rolled_is_included_as_it_arrives(tmp_path, history):
    expected = list(Archive(history.data).replay(table="trades"))
    archive, counts = Archive(tmp_path), []

    def look(step):
        if step % 110 == 50:
            roll(tmp_path)
        if step % 25 == 0:
            events = list(archive.replay(table="trades"))
            assert events == expected[: len(events)] and events[-1].trade_id == str(step + 1)
            counts.append(len(events))

    History(tmp_path, on_step=look)
    assert len(counts) == 20
    assert list(archive.replay()) == list(Archive(history.data).replay())


def test_a_crashed_recorders_open_segment_is_read_and_left_alone(tmp_path):
    script = Script(tmp_path)
    at = script.send(frames.bitget_book(1, 0, {5: 1}))
    script.crash()
    assert Archive(tmp_path).book_at("bitget", "BTCUSDT", at).bids == [(5, 1)]
    assert [path.name[20:24] for path in tmp_path.glob("journal/*/*/*")] == ["open"]


def test_small_chunks_and_a_spill_to_disk_change_nothing(history, copy_of, monkeypatch):
    expected, data = list(Archive(history.data).replay()), copy_of(history.data)
    monkeypatch.setattr(parquet, "ROW_GROUP", 50)
    roll(data, rebuild=True)
    for module, name, size in [
        (parts, "CHUNK_BYTES", 20_000), (parts, "_IN_MEMORY", 1), (time_merge, "OVERLAP_BYTES", 20_000),
        (time_merge, "_SLICE_BYTES", 3000), (time_merge, "_SPILLED_ROWS", 128),
        (event_builder, "_ROWS_AT_ONCE", 5),
    ]:  # fmt: skip
        monkeypatch.setattr(module, name, size)
    assert list(Archive(data).replay()) == expected
    assert len(list(Archive(data).replay_batches())) > 50


def test_compaction_under_a_running_replay_changes_nothing(history, copy_of, monkeypatch):
    expected, data = list(Archive(history.data).replay()), copy_of(history.data)
    roll(data, rebuild=True)
    monkeypatch.setattr(time_merge, "_SLICE_BYTES", 1)
    events = Archive(data).replay()
    head = list(islice(events, 10))
    assert maintain(LocalFolder(data), "bitget").files_fewer
    assert [*head, *events] == expected


def test_batches_hold_the_rows_of_load_across_exchanges(tmp_path):
    with Script(tmp_path) as bitget, Script(tmp_path, "bingx", start=NOON + 5000) as bingx:
        for number in (1, 2):
            bitget.send(frames.bitget_trades(number))
            bingx.send(frames.bingx("trade", [{"q": "1", "p": "5", "T": frames.MS, "m": True}]))
    roll(tmp_path)
    rows = pa.concat_tables(batch["trades"] for batch in Archive(tmp_path).replay_batches(symbol="btc/usdt"))
    assert rows["exchange"].to_pylist() == ["bitget", "bingx"] * 2
    assert rows.to_pylist() == Archive(tmp_path).load("trades", arrow=True).to_pylist()
    lines = json_lines(recorder("replay", "--data", tmp_path))
    assert [(line["type"], line["symbol"]) for line in lines] == [
        ("trade", "BTCUSDT"),
        ("trade", "BTC-USDT"),
    ] * 2
    assert lines[1]["buyer_is_maker"] is True and lines[0]["ts_recv"] == NOON + 10**6


def test_pacing_does_not_drift_when_sleeps_overrun(history, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.003

    monkeypatch.setattr(speed, "time", clock := Clock())
    seen = [(clock.now, event.ts_recv) for event in Archive(history.data).replay(speed=50)]
    lateness = [now - (ts - seen[0][1]) / 50e9 for now, ts in seen]
    assert min(lateness) > -1e-6 and max(lateness) < 0.0031


def test_the_command_filters_and_opens_books(history):
    start = START + 90 * MINUTE
    lines = json_lines(
        recorder(
            "replay", "--data", history.data, "--symbol", "eth-usdt", "--table", "books", "--from", start
        )
    )
    assert {(line["type"], line["symbol"]) for line in lines} == {("book", "ETHUSDT")}
    assert (lines[0]["ts_recv"], lines[0]["is_snapshot"], lines[0]["is_keyframe"]) == (start, True, True)
    assert list(map(tuple, lines[0]["bids"])) == history.book_at("ETHUSDT", start)[0]
    nothing = recorder("replay", "--data", history.data, "--symbol", "DOGE/USDT")
    assert nothing.stdout == "" and "bitget spot BTCUSDT" in nothing.stderr


def test_a_closed_pipe_is_no_failure(history):
    with subprocess.Popen([*COMMAND, "replay", "--data", history.data], stdout=-1, stderr=-1) as process:
        assert process.stdout.readline().startswith(b'{"type":')
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_frame_that_is_not_utf8_is_replayed_raw_as_base64(tmp_path):
    with Script(tmp_path) as script:
        script.send(b"\xff\xfe", frames.bitget_trades(1))
    first, _ = json_lines(recorder("replay", "--raw", "--data", tmp_path))
    assert (first["payload"], first["encoding"]) == ("//4=", "base64")
    assert [event.type for event in Archive(tmp_path).replay(symbol="BTCUSDT")] == ["gap", "trade"]


def test_reading_needs_no_trio(history):
    code = "import sys, recorder; list(recorder.Archive(sys.argv[1]).replay()); print('trio' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code, history.data], capture_output=True, text=True).stdout
        == "False\n"
    )
