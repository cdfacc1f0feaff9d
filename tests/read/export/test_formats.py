import csv
import gzip
import io

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY
from recorder.read.export import hftbacktest
from recorder.read.present.symbol_days import symbol_days
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.history import START, apply_levels, best_first
from tests.harness.journals import Script

MIDNIGHT = START - START % DAY + DAY
COMMON = ["exchange", "symbol", "timestamp", "local_timestamp"]


@pytest.fixture(scope="module")
def tardis(history, tmp_path_factory):
    out = tmp_path_factory.mktemp("tardis")
    recorder("export", "--data", history.data, "--format", "tardis", "--out", out)
    return lambda kind: pd.read_csv(out / "bitget" / kind / "2026/03/02/BTCUSDT.csv.gz")


def truth_at(history, micros):
    return [book for ts, book in history.truth["BTCUSDT"] if book and ts // 1000 <= micros][-1]


def books_of(rows):
    """As Tardis's readers apply them: a `true` row after a `false` one empties the book."""
    book, was_snapshot = ({}, {}), False
    for micros, frame in rows.groupby("local_timestamp", sort=False):
        if frame.is_snapshot.iloc[0] and not was_snapshot:
            book = {}, {}
        was_snapshot = frame.is_snapshot.iloc[0]
        apply_levels(
            book, *(frame.loc[frame.side == side, ["price", "amount"]].to_numpy() for side in ("bid", "ask"))
        )
        yield micros, best_first(book)


def test_csv_round_trips_every_value(real):
    text = recorder("export", "--data", real, "--table", "books", "--symbol", "CULT/USDT").stdout
    read, loaded = (
        pd.read_csv(io.StringIO(text)),
        Archive(real).load("books", symbol="CULTUSDT"),
    )
    assert list(read) == list(loaded) and list(pd.to_datetime(read.ts_recv)) == list(loaded.ts_recv)
    assert read[["side", "price", "size", "is_snapshot"]].equals(
        loaded[["side", "price", "size", "is_snapshot"]]
    )


@pytest.mark.parametrize("layout", ["csv", "tardis"])
def test_venue_text_never_becomes_a_formula_or_a_path(tmp_path, layout):
    texts = [
        "=1+1",
        "+1",
        "-1",
        "@SUM(A1)",
        "\t=1",
        ' =HYPERLINK("x","y")',
        "a,\n=b",
        "a;=b",
        "../../../../../../up",
    ]
    with Script(tmp_path / "data") as script:
        for number, text in enumerate(texts):
            script.send(
                frames.bitget("trade", [frames.bitget_trade(number) | {"tradeId": text}], symbol=text)
            )
    recorder(
        "export", "--data", tmp_path / "data", "--format", layout, "--table", "trades", "-o", tmp_path / "out"
    )
    rows = []
    for path in (path for path in (tmp_path / "out").rglob("*") if path.is_file()):
        with (gzip.open if layout == "tardis" else open)(path, "rt", newline="") as file:
            rows += list(csv.reader(file))[1:]
    assert len(rows) == len(texts) and sorted(path.name for path in tmp_path.iterdir()) == ["data", "out"]
    assert not [
        part for row in rows for cell in row for part in cell.split(";") if part.strip()[:1] in tuple("=+-@")
    ]


def test_tardis_trades(tardis, history):
    rows = tardis("trades")
    assert list(rows) == [*COMMON, "id", "side", "price", "amount"]
    expected = [t for t in history.trades if t["symbol"] == "BTCUSDT" and int(t["ts"]) * 10**6 >= MIDNIGHT]
    assert list(zip(rows.timestamp, rows.id, rows.side, strict=True)) == [
        (int(trade["ts"]) * 1000, int(trade["tradeId"]), trade["side"]) for trade in expected
    ]


def test_a_days_tardis_book_opens_with_a_snapshot_and_is_true_after_every_frame(tardis, history):
    rows = tardis("incremental_book_L2")
    assert list(rows) == [*COMMON, "is_snapshot", "side", "price", "amount"]
    assert rows.is_snapshot[0] and rows.local_timestamp[0] == MIDNIGHT // 1000
    books = list(books_of(rows))
    assert len(books) > 100 and books == [(micros, truth_at(history, micros)) for micros, _ in books]


def test_tardis_snapshots_and_quotes(tardis, history):
    rows, quotes = tardis("book_snapshot_5"), tardis("quotes")
    assert list(rows)[4:9] == [
        "asks[0].price",
        "asks[0].amount",
        "bids[0].price",
        "bids[0].amount",
        "asks[1].price",
    ]
    assert (rows.shape[1], tardis("book_snapshot_25").shape[1]) == (24, 104)
    for row in rows.itertuples(index=False):
        bids, asks = truth_at(history, row.local_timestamp)
        levels = np.array(row[4:]).reshape(5, 2, 2)
        assert [
            [tuple(level) for level in side if level[1] > 0] for side in (levels[:, 1], levels[:, 0])
        ] == [bids[:5], asks[:5]]
    assert list(quotes)[4:] == ["ask_amount", "ask_price", "bid_price", "bid_amount"]
    tops = quotes.iloc[:, 4:].fillna(0)
    assert (tops != tops.shift()).any(axis=1).all() and len(quotes) < len(rows)
    assert all(
        (q.bid_price, q.bid_amount) == truth_at(history, q.local_timestamp)[0][0]
        for q in quotes.dropna().itertuples()
    )


def test_whole_books_become_one_snapshot_and_then_differences_with_distinct_microseconds(tmp_path):
    sent = [({5: 1, 4: 1}, {6: 1}), ({5: 2}, {6: 1, 7: 1}), ({3: 1}, {})]
    with Script(tmp_path) as script:
        for bids, asks in sent:
            script.send(frames.bitget_book(1, 0, bids, asks, channel="books5"))
            script.now -= 10**6
    text = recorder(
        "export", "--data", tmp_path, "--format", "tardis", "--type", "incremental_book_l2"
    ).stdout
    rows = pd.read_csv(io.StringIO(text))
    assert rows.is_snapshot.sum() == 3 and [book for _, book in books_of(rows)] == list(map(best_first, sent))


def test_the_derivative_ticker_merges_channels(tmp_path):
    with Script(tmp_path, "bingx") as script:
        for channel, value in (
            ("lastPrice", {"c": "5"}),
            ("markPrice", {"p": "6"}),
            ("markPrice", {"p": "6"}),
            ("lastPrice", {"c": "7"}),
        ):
            script.send(frames.bingx(channel, value | {"E": frames.MS}))
    lines = recorder(
        "export", "--data", tmp_path, "--format", "tardis", "--type", "derivative_ticker"
    ).stdout.split()
    assert lines[0].endswith(
        "funding_timestamp,funding_rate,predicted_funding_rate,open_interest,last_price,index_price,mark_price"
    )
    assert [line.split(",", 4)[4] for line in lines[1:]] == [",,,,5,,", ",,,,5,,6", ",,,,7,,6"]
    assert lines[1].startswith("bingx-futures,BTC-USDT,")


def test_hftbacktest_arrays_keep_both_orders_and_rebuild_the_book(history, tmp_path, monkeypatch):
    monkeypatch.setattr(hftbacktest, "_BLOCK", 37)
    selection = Selection.parse(symbol="BTCUSDT", start=MIDNIGHT)
    (day,) = symbol_days(ArchiveIndex(LocalFolder(history.data)), ["trades", "books"], selection)
    hftbacktest.write_events(day, tmp_path / "a.npz")
    data = np.load(tmp_path / "a.npz")["data"]
    assert data.itemsize == 64 and (data["local_ts"] >= data["exch_ts"]).all()
    for flag, clock in ((0x80000000, "exch_ts"), (0x40000000, "local_ts")):
        seen, book = data[data["ev"] & flag != 0], ({}, {})
        assert (np.diff(seen[clock]) >= 0).all()
        for event in seen[seen["ev"] & 0xFF != 2]:
            side = book[bool(event["ev"] & 0x10000000)]
            side.clear() if event["ev"] & 0xFF == 3 else side.update({event["px"]: event["qty"]})
        assert best_first([{p: q for p, q in side.items() if q} for side in book]) == history.book_at(
            "BTCUSDT", history.end
        )
        assert (seen["ev"] & 0xFF == 2).sum() == len(
            Archive(history.data).load("trades", symbol="BTCUSDT", start=MIDNIGHT)
        )


def test_several_files_need_a_folder_and_no_match_is_an_error(history):
    assert "name a folder" in recorder("export", "--data", history.data, code=2).stderr
    assert "BTCUSDT" in recorder("export", "--data", history.data, "--symbol", "NOPE", code=1).stderr


def test_the_name_of_the_output_says_file_and_format(history, tmp_path):
    options, home = ("--data", history.data, "--table", "trades"), {"HOME": str(tmp_path)}
    recorder("export", *options, "-o", "~/t.parquet", env=home, cwd=tmp_path)
    recorder("report", "--data", history.data, "--charts", 0, "-o", "~/r.html", env=home, cwd=tmp_path)
    recorder("export", *options, "-o", "T.CSV", cwd=tmp_path)
    recorder("export", *options, "-o", "t.csv.ZST", cwd=tmp_path)
    for wrong in (("-o", "t.json"), ("-o", "u.parquet", "--format", "csv")):
        assert (
            "is no name for a csv file" in recorder("export", *options, *wrong, cwd=tmp_path, code=2).stderr
        )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["T.CSV", "r.html", "t.csv.ZST", "t.parquet"]
    loaded = Archive(history.data).load("trades", arrow=True)
    assert pq.read_table(tmp_path / "t.parquet").equals(loaded)
    assert len(pd.read_csv(tmp_path / "T.CSV")) == len(pd.read_csv(tmp_path / "t.csv.ZST")) == len(loaded)
