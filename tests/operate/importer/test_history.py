"""`import` of the venues' own history files."""

import json
from itertools import permutations

import pandas as pd
import pytest

from recorder import Archive, RecorderError, Trade
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MILLISECOND, parse_time
from tests.harness import binance_books, bybit_frames
from tests.harness import history_files as files
from tests.harness.commands import json_lines, recorder
from tests.harness.history_files import DAY_NAME, ms_of, saved
from tests.harness.importing import import_captures
from tests.harness.journals import Script, every_table, roll, table

NUMBERS = range(1, 21)
SPOT_NAME = f"BTCUSDT-trades-{DAY_NAME}.csv"
SYMBOLS = {"spot": "BTCUSDT", "usdt-futures": "BTCUSDT", "coin-futures": "BTCUSD_PERP"}


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


def imported(data, *paths, name="trades", **options):
    import_captures(LocalFolder(data), paths, **options)
    roll(data)
    return Archive(data).load(name)


def milliseconds(times):
    return list(times.astype("int64") // MILLISECOND)


@pytest.mark.parametrize(
    ("market", "header", "per_ms"),
    [("spot", False, 1), ("spot", False, 1000), ("usdt-futures", False, 1), ("coin-futures", True, 1)],
)
def test_binance_trades_aggregates_and_candles(tmp_path, data, market, header, per_ms):
    texts = {
        "trades": (
            "id,price,qty,base_qty,time,is_buyer_maker\n",
            files.binance_trades(NUMBERS, market=market, per_ms=per_ms),
        ),
        "aggTrades": (
            "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,is_buyer_maker\n",
            files.binance_aggregates(NUMBERS, market=market, per_ms=per_ms),
        ),
        "1m": (
            "open_time,open,high,low,close,volume,close_time,quote_volume,count,buy,buy_quote,ignore\n",
            files.binance_candles(range(3), per_ms=per_ms),
        ),
    }
    paths = [
        saved(tmp_path / f"{SYMBOLS[market]}-{kind}-{DAY_NAME}.zip", titles + rows if header else rows)
        for kind, (titles, rows) in texts.items()
    ]
    imported(data, *paths, market=market)
    trades = table(data, "binance", "trades")
    for channel in ("trade", "aggTrade"):
        own = trades[trades.channel == channel]
        assert list(own.trade_id) == list(map(str, NUMBERS))
        assert milliseconds(own.ts_event) == milliseconds(own.ts_recv) == list(map(ms_of, NUMBERS))
        assert list(own.side[:2]) == ["sell", "buy"]
    assert set(
        zip(trades.market, trades.symbol, trades.price, trades["size"], trades.is_history, strict=True)
    ) == {(market, SYMBOLS[market], 100.5, 2, True)}
    candles = Archive(data).load("candles")
    assert list(candles.ts_open.dt.minute) == [0, 1, 2] and candles.is_closed.all()
    assert set(candles.volume) == {700 if market == "coin-futures" else 7}  # always in the base currency
    recorder("verify", "--data", data)


def test_bybit_trades_and_books(tmp_path, data):
    frames = [bybit_frames.book(1, {100: 1}, {101: 2}, "snapshot"), bybit_frames.book(2, {100: 3}, ms=100)]
    trades = imported(
        data,
        saved(tmp_path / f"BTCUSDT{DAY_NAME}.csv.gz", files.bybit_contract_trades(NUMBERS[::-1])),
        saved(tmp_path / f"BTCUSDT_{DAY_NAME}.csv.gz", files.bybit_spot_trades(NUMBERS)),
    )
    linear = trades[trades.market == "linear"]
    assert list(linear.trade_id) == list(map(files.bybit_id, NUMBERS))
    assert list(linear.ts_event.astype("int64")) == [ms_of(n) * MILLISECOND + 400_000 for n in NUMBERS]
    assert trades[trades.market == "spot"].trade_id.isna().sum() == len(NUMBERS)
    download = saved(tmp_path / f"{DAY_NAME}_BTCUSDT_ob50.data.zip", "\n".join(map(json.dumps, frames)))
    books = imported(data, download, name="books", market="linear")
    assert list(books["size"]) == [1, 2, 3] and (books.ts_recv == books.ts_event).all()


@pytest.mark.parametrize("is_new", [False, True])
def test_okx_trades_in_any_order_lie_in_their_own_days(tmp_path, data, is_new):
    times = {1: "2026-03-01 16:00:00.001", 2: "2026-03-01 23:59:59.999", 3: "2026-03-02 15:59:59.123"}
    rows = [f"{n},buy,2,100.5,{parse_time(times[n]) // MILLISECOND}\n" for n in (2, 3, 1)]
    if is_new:
        text = "instrument_name,trade_id,side,size,price,created_time\n" + "BTC-USDT,".join(["", *rows])
    else:
        text = "trade_id/交易id,side/交易方向,size/数量,price/价格,created_time/成交时间\n" + "".join(rows)
    trades = imported(data, saved(tmp_path / f"BTC-USDT-trades-{DAY_NAME}.zip", text.encode("gbk")))
    assert list(trades.trade_id) == ["1", "2", "3"] and set(trades.symbol) == {"BTC-USDT"}
    assert list(trades.ts_recv.dt.day) == [1, 1, 2]
    (stretch,) = Archive(data).audit().itertuples()
    assert (stretch.status, stretch.ts_start.hour, stretch.ts_end.hour) == ("complete", 16, 16)


@pytest.mark.parametrize(
    ("name", "kind", "count"),
    [
        ("binance-spot-FXSUSDT-aggTrades-2023-10-29.csv", "trades", 5),
        ("bybit-linear-FXSUSDT2023-10-10.csv", "trades", 15),
        ("okx-BTC-USDT-aggtrades-2023-11-18.csv", "trades", 15),
        ("bybit-linear-xrpusdt-ob500.data.zip", "books", None),
    ],
)
def test_the_real_files(samples, data, name, kind, count):
    rows = imported(data, samples / "history" / name, name=kind)
    assert len(rows) == count if count else not rows.in_gap.any()
    recorder("verify", "--data", data)


def test_the_symbol_and_the_market_are_asked_for_where_nothing_tells_them(tmp_path, data):
    path = saved(tmp_path / "rows.csv", files.binance_trades(NUMBERS))
    assert "give --symbol" in recorder("import", path, "--data", data, code=2).stderr
    assert set(imported(data, path, symbol="eth/usdt").symbol) == {"ETHUSDT"}
    candles = saved(tmp_path / f"BTCUSDT-1m-{DAY_NAME}.csv", files.binance_candles(range(3)))
    assert "give --market" in recorder("import", candles, "--data", data, code=2).stderr


def resaved(text, change, delimiter=","):
    rows = [change(line.split(",")) for line in text.splitlines()]
    return "\ufeff" + "".join(delimiter.join(row) + "\r\n" for row in rows)


@pytest.mark.parametrize(
    ("change", "delimiter"),
    [
        (lambda row: [row[0], "100.5", "2", "201", row[4], row[5].upper(), "TRUE"], ","),
        (lambda row: [f'"{value}"' for value in row], ","),
        (
            lambda row: [
                value.replace(".", ",").replace("True", "WAHR").replace("False", "FALSCH") for value in row
            ],
            ";",
        ),
        (lambda row: row, "\t"),
    ],
)
def test_a_file_saved_again_by_a_spreadsheet_gives_the_same_rows(tmp_path, data, change, delimiter):
    text = files.binance_trades(NUMBERS)
    original = saved(tmp_path / SPOT_NAME, text)
    copy = saved(tmp_path / "again" / SPOT_NAME, resaved(text, change, delimiter))
    pd.testing.assert_frame_equal(imported(data, copy), imported(tmp_path / "original", original))
    assert not any(result.is_new for result in import_captures(LocalFolder(data), [original]))


@pytest.mark.parametrize(
    ("column", "change", "cause"),
    [
        (4, lambda value: f"{int(value):.5E}", "line 1: the time 1.77245E.12 has been rounded"),
        (4, lambda value: str(round(int(value), -7)), "its times have been rounded"),
        (0, lambda value: f"{int(value) + 5 * 10**11:.5E}", "the trade id 5.00000E.11 has been rounded"),
        (0, lambda value: str(round(int(value), -1)), "its trade ids have been rounded"),
    ],
)
def test_rounded_ids_and_times_are_refused_with_the_cause(tmp_path, data, column, change, cause):
    text = resaved(
        files.binance_trades(NUMBERS), lambda row: [*row[:column], change(row[column]), *row[column + 1 :]]
    )
    with pytest.raises(RecorderError, match=cause):
        imported(data, saved(tmp_path / SPOT_NAME, text))
    assert not list(data.glob("journal/*/*/*"))


@pytest.mark.parametrize("order", list(permutations(["record", "day", "month"]))[::2])
@pytest.mark.parametrize("first", ["2026-03-02 12:00:00", "2026-03-02 23:59:49.995"])
def test_the_recorded_row_stays_in_whichever_order_they_came(tmp_path, data, order, first):
    """Just before midnight, trade 10 is made on one day and received on the next."""

    def made(number):
        return parse_time(first) // MILLISECOND + 1000 * number

    text = files.binance_trades(NUMBERS, market="usdt-futures", ms_of=made)
    for step in order:
        if step == "record":
            with Script(data, "binance", start=made(7) * MILLISECOND) as script:
                script.connect("usdt-futures")
                for number in range(8, 14):
                    script.now = (made(number) + 20) * MILLISECOND
                    frame = binance_books.trade(number, 100.5, made(number))
                    script.send(frame | {"data": frame["data"] | {"q": "2", "m": number % 2 == 1}})
            roll(data)
        else:
            name = f"BTCUSDT-trades-{DAY_NAME if step == 'day' else '2026-03'}.csv"
            imported(data, saved(tmp_path / name, text), market="usdt-futures")
    trades = Archive(data).load("trades")
    assert sorted(map(int, trades.trade_id)) == list(NUMBERS)
    assert sorted(map(int, trades[~trades.is_history].trade_id)) == list(range(8, 14))
    before = every_table(data)
    roll(data, rebuild=True)
    assert every_table(data) == before
    recorder("verify", "--data", data)


def test_bybit_spot_rows_without_ids_give_way_to_recorded_ones(tmp_path, data):
    with Script(data, "bybit", start=ms_of(5) * MILLISECOND) as script:
        script.connect("spot")
        row = {"T": ms_of(5), "s": "BTCUSDT", "S": "Buy", "v": "2", "p": "100.5", "i": "2290000000000000005"}
        script.send(bybit_frames.frame("publicTrade", [row]))
    trades = imported(
        data, saved(tmp_path / f"BTCUSDT_{DAY_NAME}.csv", files.bybit_spot_trades([4, 5, 5, 6]))
    )
    assert milliseconds(trades.ts_event) == list(map(ms_of, [4, 5, 5, 6]))
    assert trades.is_history.sum() == 3


@pytest.mark.parametrize("is_rolled", [False, True])
def test_the_readers_run_over_history_alone(tmp_path, data, is_rolled):
    recorder(
        "import",
        saved(tmp_path / SPOT_NAME.replace("csv", "zip"), files.binance_trades(NUMBERS)),
        "--data",
        data,
    )
    if is_rolled:
        roll(data)
    archive = Archive(data)
    assert len(archive.load("trades", start=DAY_NAME)) == len(NUMBERS)
    assert sum(isinstance(event, Trade) for event in archive.replay()) == len(NUMBERS)
    bars = archive.bars(every="1m")
    assert list(bars.volume) == [40] and not bars.has_gap.any()
    assert list(archive.coverage(start=DAY_NAME, end="2026-03-03").coverage) == [1]
    assert len(json_lines(recorder("replay", "--data", data))) == len(NUMBERS)
    assert not recorder("replay", "--raw", "--data", data, code=None).stdout
    for layout in ("tardis", "hftbacktest", "nautilus"):
        said = recorder("export", "--format", layout, "--out", tmp_path / layout, "--data", data).stderr
        assert "no receive times" in said and f"{DAY_NAME} 12:00:01.124 to" in said


def test_undo_takes_a_history_file_back(tmp_path, data):
    kept = saved(tmp_path / SPOT_NAME, files.binance_trades(range(1, 6)))
    undone = saved(tmp_path / "more" / SPOT_NAME, files.binance_trades(NUMBERS))
    assert len(imported(data, kept, undone)) == len(NUMBERS)
    assert "20 binance trades taken out" in recorder("import", "--undo", undone, "--data", data).stderr
    assert len(Archive(data).load("trades")) == 5
    assert "not in the journal" in recorder("import", "--undo", undone, "--data", data, code=1).stderr
