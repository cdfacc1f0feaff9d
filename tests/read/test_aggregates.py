"""A symbol that has both single fills and aggregates of them."""

import io

import numpy as np
import pandas as pd
import pytest

from recorder import Archive
from tests.harness import okx_frames as okx
from tests.harness.commands import recorder
from tests.harness.journals import Script, roll


def okx_frames(singles, aggregates):
    yield from (
        okx.trade(last, str(last - first + 1), "trades", count=str(last - first + 1))
        for first, last in aggregates
    )
    yield from map(okx.trade, singles)


def binance_frames(singles, aggregates):
    common = {"E": okx.MS, "T": okx.MS, "s": "BTCUSDT", "p": "100", "m": False}
    for number, (first, last) in enumerate(aggregates, 1):
        data = common | {"e": "aggTrade", "a": number, "f": first, "l": last, "q": str(last - first + 1)}
        yield {"stream": "btcusdt@aggTrade", "data": data}
    yield from (
        {"stream": "btcusdt@trade", "data": common | {"e": "trade", "t": n, "q": "1"}} for n in singles
    )


@pytest.mark.filterwarnings("ignore:.* no recorded instrument list")
@pytest.mark.parametrize(("exchange", "make"), [("okx", okx_frames), ("binance", binance_frames)])
def test_each_fill_counts_once_and_an_aggregate_fills_a_hole(tmp_path, exchange, make):
    with Script(tmp_path, exchange) as script:
        script.send(*make([1, 2, 3, 4, 7], [(1, 3), (4, 4), (5, 6), (7, 7), (8, 10)]))
    roll(tmp_path)
    archive = Archive(tmp_path)
    assert archive.load("trades")["size"].sum() == 15
    assert list(archive.bars(every="1m").volume) == [10]
    assert sorted(archive.trades_with_quotes()["size"]) == [1] * 5 + [2, 3]
    exported = recorder("export", "--data", tmp_path, "--format", "tardis", "--type", "trades").stdout
    assert sorted(pd.read_csv(io.StringIO(exported)).amount) == [1] * 5 + [2, 3]
    recorder("export", "--data", tmp_path, "--format", "hftbacktest", "-o", tmp_path / "a.npz")
    assert np.load(tmp_path / "a.npz")["data"]["qty"].sum() == 2 * 10  # once for each of its two clocks
