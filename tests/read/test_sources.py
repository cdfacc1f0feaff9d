"""The source of a book or quote is chosen for each stretch of time; and quotes across venues."""

import io
from random import Random

import numpy as np
import pandas as pd
import pytest

from recorder import Archive, UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import SECOND
from recorder.read.export.plan import Export
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from tests.harness import binance_books as binance
from tests.harness import bybit_frames as bybit
from tests.harness import frames
from tests.harness.binance_books import BOOK, MARKET, START, WanderingMarket
from tests.harness.commands import recorder
from tests.harness.journals import NOON, Script, roll


def test_a_fuller_channel_that_is_added_late_takes_over_only_from_then(tmp_path):
    with Script(data := tmp_path / "data", "bybit") as script:
        script.connect("linear")
        for second in range(600):
            script.now = NOON + second * SECOND
            thin = bybit.book(
                second + 2, {100: second + 1}, {101: 1}, "delta" if second else "snapshot", second * 1000
            )
            script.send(thin)
            if second >= 590:
                kind = "snapshot" if second == 590 else "delta"
                script.send(thin | {"topic": "orderbook.200.BTCUSDT", "type": kind})
    roll(data)
    archive = Archive(data)
    quotes = archive.quotes()
    assert list(quotes.bid_size) == list(range(1, 601))
    assert quotes.channel.value_counts().to_dict() == {"orderbook.50": 591, "orderbook.200": 9}
    assert archive.quotes(end=NOON + 300 * SECOND).equals(quotes[:300])
    assert len(archive.quotes(channel="orderbook.200")) == 10
    channels = [archive.book_at("bybit", "BTCUSDT", NOON + second * SECOND).channel for second in (100, 595)]
    assert channels == ["orderbook.50", "orderbook.200"]
    assert archive.sample_books("bybit", "BTCUSDT").is_known.sum() == 599
    for layout in ("tardis", "hftbacktest", "nautilus"):
        recorder("export", "--data", data, "--format", layout, "-o", tmp_path / layout)
    for kind, column in (
        ("quotes", "bid_amount"),
        ("book_snapshot_5", "bids[0].amount"),
        ("incremental_book_L2", "amount"),
    ):
        assert set(pd.read_csv(next(tmp_path.glob(f"tardis/*/{kind}/*/*/*/*")))[column]) == set(range(1, 601))
    assert set(np.load(next(tmp_path.glob("hftbacktest/*/*/*")))["data"]["qty"]) >= set(range(1, 601))
    assert pd.read_parquet(next(tmp_path.glob("nautilus/data/order_book_deltas/*"))).ts_init.nunique() > 600


def exported(data, out, layout, start, end):
    """Each kind of file's rows, with their receive time in ns as `ts`."""
    export = Export(ArchiveIndex(LocalFolder(data)), Selection.parse(start=start, end=end), layout, f"{out}/")
    for step in export.steps(None):
        step.run()
    found = {}
    for path in sorted(path for path in out.rglob("*.*") if path.is_file()):
        if layout == "tardis":
            kind, rows = path.parts[-5], pd.read_csv(path, dtype=str)
            rows["ts"] = rows.local_timestamp.astype(int) * 1000
        elif layout == "hftbacktest":
            events = pd.DataFrame(np.load(path)["data"])
            kind, rows = "events", events[events.ev & 0x40000000 != 0].rename(columns={"local_ts": "ts"})
        elif layout == "nautilus":
            kind, rows = path.parts[-3], pd.read_parquet(path).rename(columns={"ts_init": "ts"})
        else:
            kind, rows = path.name, pd.read_parquet(path)
            rows["ts"] = rows.ts_recv.astype("int64")
        if kind != "crypto_perpetual":
            found[layout, kind] = pd.concat([found.get((layout, kind)), rows])
    for key, rows in found.items():
        if key[1] in ("incremental_book_L2", "events"):
            found[key] = book_states(rows)
    return found


def book_states(rows):
    """The book at each change. Here a snapshot straight after another is written as a difference."""
    book, states, in_snapshot = {}, {}, False
    for row in rows.itertuples():
        if "ev" in rows:
            kind, level = row.ev & 0xFF, {(row.ev & 0x20000000, row.px): row.qty}
            book = {} if kind == 3 else book if kind == 2 else book | level
        else:
            book = {} if row.is_snapshot == "true" and not in_snapshot else book
            book, in_snapshot = book | {(row.side, row.price): float(row.amount)}, row.is_snapshot == "true"
        states[row.ts] = book
    texts = pd.Series(
        {ts: str(sorted(item for item in book.items() if item[1])) for ts, book in states.items()}
    )
    return texts[texts != texts.shift()].rename_axis("ts").reset_index(name="book")


def answers(data, out, start, end):
    archive, span = Archive(data), {"start": start, "end": end}
    tables = {
        "quotes": archive.quotes(**span),
        "consolidated": archive.quotes(consolidate=True, **span),
        "trades_with_quotes": archive.trades_with_quotes(**span).drop(columns="ts_quote"),
        "load": archive.load("books", **span),
        "changes": archive.sample_books(*BOOK, every=None, depth=3, **span).reset_index(names="ts_recv"),
        "grid": archive.sample_books(*BOOK, depth=3, **span).reset_index(names="ts_recv"),
    }
    found = {name: rows.assign(ts=rows.ts_recv.astype("int64")) for name, rows in tables.items()}
    for depth in (None, 3):
        events = [(event.ts_recv, repr(event)) for event in archive.replay(depth=depth, **span)]
        found["replay", depth] = pd.DataFrame(events, columns=["ts", "event"])
    for layout in ("tardis", "hftbacktest", "nautilus", "parquet"):
        found |= exported(data, out / layout, layout, start, end)
    return found


@pytest.mark.filterwarnings("ignore:nothing matches")
@pytest.mark.parametrize("seed", [0, 2])
def test_narrowing_the_span_changes_no_row(tmp_path, seed):
    market = WanderingMarket(data := tmp_path / "data", seed, more_channels=True)
    roll(data)
    whole = answers(data, tmp_path / "whole", START, market.end)
    assert whole["quotes"].channel.nunique() > 1
    random = Random(seed)
    for number in range(2):
        start, end = sorted(START + second * SECOND for second in random.sample(range(550), 2))
        narrow = answers(data, tmp_path / str(number), start, end)
        for name, rows in whole.items():
            own = narrow.get(name, rows[:0])
            inside = [
                table[(table.ts > start) & (table.ts < end)] for table in (rows, own)
            ]  # after the opening
            assert inside[0].to_csv(index=False) == inside[1].to_csv(index=False), (name, start, end)
        for ts, row in zip(narrow["grid"].ts[::40], narrow["grid"][::40].itertuples(), strict=True):
            if row.is_known:
                assert Archive(data).book_at(*BOOK, ts).bids[0] == (row.bid_price_0, row.bid_size_0)


@pytest.fixture
def venues(tmp_path):
    """Binance has the best bid until its socket drops. Bitget's spot book lies between, its future above."""
    with Script(tmp_path, "binance") as script:
        script.connect("spot")
        script.send(binance.best_quote(1, (100, 1), (103, 1)))
        script.wait(2)
        script.disconnect()
        script.wait(2)
        script.connect("spot")
        script.send(binance.best_quote(2, (99, 5), (101, 1)))
        script.wait(2)
    with Script(tmp_path, start=NOON + SECOND) as script:
        script.send(frames.bitget_book(1, 0, {99: 2}, {102: 2}))
        script.send(frames.bitget_book(1, 0, {110: 2}, {111: 2}, market="USDT-FUTURES"))
        script.send(frames.bitget_book(1, 0, {1: 2}, {2: 2}, symbol="ETHUSDT"))
        script.wait(9)
    roll(tmp_path)
    return Archive(tmp_path)


def test_a_venue_in_a_gap_drops_out_of_the_consolidated_quote(venues):
    rows = venues.quotes(symbol="BTC/USDT", consolidate=True)
    assert rows.query("kind == 'spot'")[
        ["bid", "bid_exchange", "ask", "ask_exchange"]
    ].to_numpy().tolist() == [
        [100, "binance", 103, "binance"],
        [100, "binance", 102, "bitget"],
        [99, "bitget", 102, "bitget"],
        [99, "binance", 101, "binance"],
        [99, "bitget", 102, "bitget"],
    ]
    assert list(rows.query("kind == 'contract'").bid) == [110]
    mixed = venues.quotes(symbol="BTC/USDT", market=["spot", "usdt-futures"], consolidate=True)
    assert (mixed.bid.iloc[-1], mixed.bid_market.iloc[-1], mixed.ask_market.iloc[-1]) == (
        110,
        "usdt-futures",
        "spot",
    )
    assert set(venues.quotes(consolidate=True).symbol) == {"BTCUSDT", "ETHUSDT"}


@pytest.mark.parametrize("every", ["1s", None])
def test_several_books_are_sampled_into_one_long_table(venues, every):
    span = {"start": NOON, "end": NOON + 5 * SECOND, "every": every, "depth": 2}
    long = venues.sample_books(["bitget"], ["BTCUSDT", "ETHUSDT"], **span)
    assert long.index.is_monotonic_increasing and long.groupby(["market", "symbol"]).ngroups == 3
    for (market, symbol), rows in long.groupby(["market", "symbol"]):
        alone = venues.sample_books("bitget", symbol, market=market, **span)
        assert rows.drop(columns=["exchange", "market", "symbol"]).equals(alone) and alone.is_known.any()
    with pytest.raises(UsageError, match="several books"):
        venues.sample_books("bitget", "BTCUSDT", **span)
    with pytest.raises(UsageError, match="the depth must be"):
        venues.sample_books("bitget", "ETHUSDT", depth=10**8)


def test_tardis_files_date_books_and_size_liquidations_as_tardis_does(tmp_path):
    def forced(status):
        order = {"s": "BTCUSDT", "S": "SELL", "q": "5", "p": "100", "X": status, "z": "3", "T": frames.MS}
        return binance.frame("forceOrder", {"E": frames.MS, "o": order})

    with Script(tmp_path, "binance") as script:
        script.connect(MARKET)
        script.send(
            binance.snapshot(1, {5: 1}, {6: 1}), binance.update(2, {5: 2}), forced("NEW"), forced("FILLED")
        )
    with Script(tmp_path, "bybit") as script:
        script.connect("linear")
        script.send(bybit.book(2, {5: 1}, {6: 1}, "snapshot", ms=2) | {"cts": frames.MS})

    def rows(exchange, kind):
        options = "--data", tmp_path, "--exchange", exchange, "--format", "tardis", "--type", kind
        return pd.read_csv(io.StringIO(recorder("export", *options).stdout))

    for exchange in ("binance", "bybit"):
        for kind in ("incremental_book_L2", "quotes"):
            assert set(rows(exchange, kind).timestamp) == {(frames.MS + 2) * 1000}
    assert list(rows("binance", "liquidations").amount) == [3]


def test_a_quote_stream_that_opens_with_an_empty_market_is_a_source(tmp_path):
    with Script(tmp_path, "binance") as script:
        script.connect("spot")
        script.send(binance.best_quote(1, (0, 0), (0, 0)))
        script.wait(600)
        script.send(binance.best_quote(2, (100, 1), (101, 1)))
    assert list(Archive(tmp_path).quotes().bid.dropna()) == [100]


def test_play_money_sets_no_best_quote_unless_it_is_named(tmp_path):
    with Script(tmp_path, "bingx") as script:
        for market, bid in (("swap", 100), ("vst", 101)):
            script.connect(market)
            script.send(frames.bingx_book(1, {bid: 1}, {102: 1}, "all"))
    archive = Archive(tmp_path)
    assert list(archive.quotes(consolidate=True).bid) == [100]
    assert list(archive.quotes(market="swap,vst", consolidate=True).bid.unique()) == [100, 101]
