import gzip
import pickle

import pytest

from recorder import Archive, Liquidation
from tests.harness import bybit_frames as bybit
from tests.harness import frames
from tests.harness import okx_frames as okx
from tests.harness.commands import json_lines, recorder
from tests.harness.journals import Script, roll

BTC, ETH = "BTC-USDT-SWAP", "ETH-USDT-SWAP"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    data = tmp_path_factory.mktemp("liquidations")
    with Script(data, "okx") as script:
        first = okx.liquidations((BTC, "sell", 1), (BTC, "sell", 1), (ETH, "buy", 2))
        script.send(first, okx.frame("open-interest", {"oi": "300", "oiCcy": "3", "ts": str(okx.MS)}))
        script.disconnect()
        script.wait(1)
        script.send(first, okx.liquidations((BTC, "buy", 3)))  # the venue repeats the last on subscribing
    with Script(data, "bybit") as script:
        script.connect("linear")
        script.send(bybit.liquidation("Buy", 4), bybit.ticker("snapshot", "BTCUSD", openInterest=5))
    with Script(data, "bitget") as script:
        row = {"symbol": "BTCUSDT", "side": "buy", "price": "100", "amount": "7", "ts": str(frames.MS)}
        arg = {"instType": "usdt-futures", "topic": "liquidation"}
        script.send({"action": "update", "arg": arg, "data": [row], "ts": frames.MS})
    roll(data)
    return data


def test_twins_land_and_a_repeat_does_not(data):
    archive, exchanges = Archive(data), ["okx", "bybit"]
    rows = archive.load("liquidations", exchanges, "BTC/USDT:USDT")
    assert sorted(zip(rows["size"], rows.side, strict=True)) == [
        (1, "sell"),
        (1, "sell"),
        (3, "buy"),
        (4, "sell"),
    ]
    assert archive.scan("liquidations", exchanges).count_rows() == 5
    events = list(archive.replay(exchanges, table="liquidation"))
    assert [type(each).__base__ for each in events] == [Liquidation] * 5
    assert pickle.loads(pickle.dumps(events)) == events
    assert not [each for each in archive.replay() if each.type == "liquidation"]
    recorder("verify", "--data", data)


def test_a_hole_in_a_market_wide_stream_is_one_in_each_symbols(data):
    (row,) = Archive(data).coverage("okx", ETH).itertuples()
    assert (row.symbol, row.table, row.rows, row.gaps) == (ETH, "liquidations", 1, 1)
    assert "ALL" in set(Archive(data).load("gaps", "okx", ETH).symbol)
    (listed,) = json_lines(recorder("ls", "--data", data, "--symbol", ETH, "--json"))[0]["streams"]
    assert listed["gaps"] == 1


def test_bitgets_own_table_keeps_its_meaning_and_is_not_mixed_in_silently(data, recwarn):
    archive = Archive(data)
    (event,) = archive.replay("bitget", table="liquidations")
    assert (event.side, event.amount, isinstance(event, Liquidation)) == ("buy", 7, False)
    assert "size" not in archive.load("liquidations", "bitget") and not recwarn
    for read in (archive.load, archive.scan, lambda name: archive.replay(table=name)):
        with pytest.warns(UserWarning, match="of bitget, side is the position's"):
            read("liquidations")
    for command in ("replay", "export"):
        assert "the position's" in recorder(command, "--data", data, "--table", "liquidations").stderr


def test_tardis_files_have_its_ids_its_side_and_the_venues_units(data, tmp_path):
    said = recorder("export", "--data", data, "--format", "tardis", "-o", tmp_path).stderr
    files = {
        str(path.relative_to(tmp_path)).replace("/2026/03/02", ""): gzip.decompress(path.read_bytes())
        .decode()
        .split()
        for path in tmp_path.rglob("*.gz")
    }
    assert "bitget's liquidations are left out" in said and len(files) == 5
    header, row = files["bybit/liquidations/BTCUSDT.csv.gz"]
    assert header == "exchange,symbol,timestamp,local_timestamp,id,side,price,amount"
    assert row == f"bybit,BTCUSDT,{bybit.MS}000,{bybit.MS + 1}000,,sell,100,4"
    assert len(files[f"okex-swap/liquidations/{BTC}.csv.gz"]) == 4
    assert files[f"okex-swap/derivative_ticker/{BTC}.csv.gz"][1].endswith(",,,,300,,,")
    assert files["bybit/derivative_ticker/BTCUSD.csv.gz"][1].endswith(",,,,5,,,")


def test_the_report_charts_their_rate(data, tmp_path):
    recorder("report", "--data", data, "--out", tmp_path / "report.html")
    assert '<span class="key liquidations">' in (tmp_path / "report.html").read_text()
