"""What `import` finds out for itself, what it refuses, and how an import is corrected or taken back."""

import gzip
import json

import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MILLISECOND, SECOND
from tests.harness import binance_books, okx_frames
from tests.harness.commands import recorder
from tests.harness.frames import bitget_trades
from tests.harness.history_files import saved
from tests.harness.importing import import_captures
from tests.harness.journals import NOON, every_table, roll, table
from tests.operate.importer.test_captures import cryptofeed, tardis


def timed(*frames):
    return [(NOON + at * SECOND, frame) for at, frame in enumerate(frames)]


def binance_trades(ids):
    return [(NOON + n * SECOND, binance_books.trade(n, 100, NOON // MILLISECOND + 1000 * n)) for n in ids]


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


def test_the_content_tells_the_format(tmp_path, data):
    saved(tmp_path / "in/a", tardis(timed(bitget_trades(1))))
    saved(tmp_path / "in/BITGET.ws.1.0", cryptofeed([(NOON + 60 * SECOND, bitget_trades(2))]))
    saved(
        tmp_path / "in/spot/c.gz", "".join(f"{ts} {json.dumps(frame)}\n" for ts, frame in binance_trades([3]))
    )
    recorder("import", tmp_path / "in/a", tmp_path / "in/BITGET.ws.1.0", "--data", data)
    recorder("import", tmp_path / "in/spot", "--market", "spot", "--data", data)
    assert sorted(Archive(data).load("trades").trade_id) == list("123")


def test_a_tardis_id_names_the_exchange_and_the_market(tmp_path, data):
    path = saved(tmp_path / "capture", tardis(binance_trades([1])))
    recorder("import", path, "--exchange", "binance-futures", "--data", data)
    assert list(Archive(data).load("trades").market) == ["usdt-futures"]


def test_importing_again_with_the_right_market_corrects_the_import(tmp_path, data):
    path = saved(tmp_path / "capture", tardis(binance_trades(range(1, 6))))
    for market in ("spot", "usdt-futures"):
        assert "already there" not in recorder("import", path, "--market", market, "--data", data).stderr
        roll(data)
        assert list(table(data, "binance", "trades").market) == [market] * 5
    recorder("verify", "--data", data)


def test_undoing_the_middle_slice_leaves_what_never_importing_it_would(tmp_path, data):
    paths = [saved(tmp_path / f"slice-{n}", tardis(binance_trades(range(n, n + 60)))) for n in (1, 61, 121)]
    import_captures(LocalFolder(data), paths, market="spot")
    roll(data)
    recorder("import", "--undo", paths[1], "--data", data)
    import_captures(LocalFolder(tmp_path / "never"), paths[::2], market="spot")
    roll(tmp_path / "never")
    assert every_table(data)["binance", "trades"] == every_table(tmp_path / "never")["binance", "trades"]
    assert "incomplete" in set(Archive(data).audit().status)
    recorder("verify", "--data", data)


def test_undoing_the_only_import_leaves_no_row(tmp_path, data):
    path = saved(tmp_path / "capture", tardis(timed(bitget_trades(1))))
    import_captures(LocalFolder(data), [path])
    roll(data)
    recorder("import", "--undo", path, "--data", data)
    assert not every_table(data)


def test_times_in_microseconds_land(tmp_path, data):
    path = saved(tmp_path / "capture", tardis(timed(binance_books.trade(1, 100, NOON // 1000 - 3))))
    recorder("import", path, "--market", "spot", "--data", data)
    assert list(Archive(data).load("trades").ts_event.astype("int64")) == [NOON - 3000]


def test_a_command_that_lands_nothing_of_a_stream_names_it_and_the_cause(tmp_path, data):
    path = saved(tmp_path / "capture", tardis(timed(binance_books.trade(1, "dear"))))
    for words in (["import", path, "--market", "spot"], ["roll"]):
        said = recorder(*words, "--data", data, code=1).stderr
        assert "BTCUSDT" in said and "trade" in said and ("dear" in said or ".p" in said), said


@pytest.mark.parametrize("channel", ["depth", "depth@100ms", "depth@0ms", "depth@500ms"])
def test_a_tardis_snapshot_joins_a_book_of_any_pace(tmp_path, data, channel):
    snapshot = binance_books.snapshot(5, {100: 1}, {101: 1}) | {"stream": "btcusdt@depthSnapshot"}
    updates = [binance_books.update(number, {100: number}, channel=channel) for number in (5, 6)]
    import_captures(LocalFolder(data), [saved(tmp_path / "capture", tardis(timed(snapshot, *updates)))])
    books = Archive(data).load("books")
    assert books.channel.nunique() == 1 and not books.in_gap.any() and books["size"].iloc[-1] == 6


def test_okx_liquidations_and_price_limits_of_tardis_land(tmp_path, data):
    order = {"bkPx": "100", "side": "sell", "sz": "3", "ts": str(okx_frames.MS)}
    liquidation = okx_frames.frame("liquidations", order)
    row = {"instId": "BTC-USDT-SWAP", "buyLmt": "110", "sellLmt": "90", "ts": str(okx_frames.MS)}
    frames = timed(liquidation, okx_frames.frame("price-limit", row))
    import_captures(LocalFolder(data), [saved(tmp_path / "capture", tardis(frames))], exchange="okex-swap")
    assert len(Archive(data).load("liquidations")) == len(Archive(data).load("price_limits")) == 1


def test_the_instrument_lists_of_a_capture_are_kept(real):
    assert len(Archive(real).load("instruments")) > 100


def test_a_file_of_blank_lines_is_refused_at_the_limit(tmp_path, data):
    path = tmp_path / "blank.gz"
    path.write_bytes(gzip.compress(b"\n" * 2**24) * 300)  # 5 GB in 5 MB
    assert "16 MiB" in recorder("import", path, "--data", data, code=1).stderr
