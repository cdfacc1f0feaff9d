import pandas as pd
import pyarrow.parquet as pq
import pytest

from recorder import Archive
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.history import START
from tests.harness.journals import NOON, Script
from tests.read.test_instruments import listing


def export(data, out, *options, **checks):
    return recorder("export", "--data", data, "--format", "nautilus", "-o", out, *options, **checks)


@pytest.fixture
def markets(tmp_path):
    with Script(tmp_path / "data") as script:
        listing(script, "spot", BTCUSDT=2)
        listing(script, "coin-futures", BTCUSD_CM=1, BTCUSD=1)
        for market, symbol in (
            ("SPOT", "BTCUSDT"),
            ("USDT-FUTURES", "BTCUSDT"),
            ("COIN-FUTURES", "BTCUSD_CM"),
            ("COIN-FUTURES", "BTCUSD"),
        ):
            script.send(frames.bitget_trades(1, market=market, symbol=symbol))
    with Script(tmp_path / "data", "bingx") as script:
        for _ in range(2):
            script.send(frames.bingx("trade", [{"q": "1", "p": "5", "T": frames.MS, "m": True}] * 2))
    return tmp_path / "data"


def test_ids_are_distinct_and_stable_and_what_is_unknown_is_said(markets, tmp_path):
    said = export(markets, tmp_path / "all").stderr
    assert "BTCUSD-COIN-FUTURES.BITGET is left out" in said and "describes BTCUSDT-PERP.BITGET" in said
    names = {path.name for path in (tmp_path / "all/data/trade_tick").iterdir()}
    assert names == {
        "BTCUSDT.BITGET",
        "BTCUSDT-PERP.BITGET",
        "BTCUSD_CM-COIN-FUTURES.BITGET",
        "BTC-USDT-PERP.BINGX",
    }
    later = "--exchange", "bingx", "--from", NOON + 1_500_000
    export(markets, tmp_path / "later", *later)
    ids, later_ids = (
        list(pd.read_parquet(tmp_path / name / "data/trade_tick/BTC-USDT-PERP.BINGX").trade_id)
        for name in ("all", "later")
    )
    assert len(set(ids)) == 4 and ids[2:] == later_ids
    assert "already holds part" in export(markets, tmp_path / "all", *later, code=1).stderr
    export(markets, tmp_path / "later")
    assert list(pd.read_parquet(tmp_path / "later/data/trade_tick/BTC-USDT-PERP.BINGX").trade_id) == ids


def open_catalog(path):
    return pytest.importorskip("nautilus_trader.persistence.catalog").ParquetDataCatalog(str(path))


@pytest.mark.clients
def test_nautilus_reads_the_instruments(markets, tmp_path):
    export(markets, tmp_path / "out")
    found = {str(each.id): each for each in open_catalog(tmp_path / "out").instruments()}
    spot, inverse = found["BTCUSDT.BITGET"], found["BTCUSD_CM-COIN-FUTURES.BITGET"]
    assert (type(spot).__name__, str(spot.price_increment), str(spot.size_increment)) == (
        "CurrencyPair",
        "0.01",
        "0.001",
    )
    assert inverse.is_inverse and str(inverse.settlement_currency) == "BTC" and len(found) == 4


@pytest.mark.clients
@pytest.mark.parametrize("source", ["real", "history"])
def test_nautilus_backtests_on_the_catalog_and_sees_our_books(source, request, tmp_path):
    data = request.getfixturevalue(source)
    data, options = (data, ()) if source == "real" else (data.data, ("--from", START + 10**12))
    export(data, tmp_path, *options)
    catalog, archive = open_catalog(tmp_path), Archive(data)
    from nautilus_trader.backtest.engine import BacktestEngine, BacktestEngineConfig
    from nautilus_trader.config import LoggingConfig
    from nautilus_trader.model import Money, Venue
    from nautilus_trader.model.currencies import USDT
    from nautilus_trader.model.enums import AccountType, BookType, OmsType, OrderSide
    from nautilus_trader.trading.strategy import Strategy

    instruments, seen, trades, fills = catalog.instruments(), [], [], []

    class BuysOnce(Strategy):
        def on_start(self):
            for instrument in instruments:
                self.subscribe_order_book_deltas(instrument.id)
                self.subscribe_trade_ticks(instrument.id)

        def on_order_book_deltas(self, deltas):
            book = self.cache.order_book(deltas.instrument_id)
            sides = [
                [(float(str(x.price)), x.size()) for x in side[:3]] for side in (book.bids(), book.asks())
            ]
            seen.append((deltas.instrument_id, deltas.ts_init, sides))
            if len(seen) == 30:
                size = self.cache.instrument(deltas.instrument_id).size_increment
                self.submit_order(self.order_factory.market(deltas.instrument_id, OrderSide.BUY, size))

        def on_trade_tick(self, tick):
            trades.append((str(tick.trade_id), float(str(tick.price)), float(str(tick.size))))

        def on_order_filled(self, fill):
            fills.append(float(str(fill.last_px)))

    engine = BacktestEngine(BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True)))
    engine.add_venue(
        Venue("BITGET"), OmsType.NETTING, AccountType.MARGIN, [Money(1e6, USDT)], book_type=BookType.L2_MBP
    )
    for instrument in instruments:
        engine.add_instrument(instrument)
        engine.add_data(catalog.order_book_deltas([str(instrument.id)], batched=True))
        engine.add_data(catalog.trade_ticks([str(instrument.id)]))
    engine.add_strategy(BuysOnce())
    engine.run()
    engine.dispose()

    live = archive.load("trades", start=options[1] if options else None).query("not is_history")
    assert sorted(each[1:] for each in trades) == sorted(zip(live.price, live["size"], strict=True))
    ids = {each[0] for each in trades}
    assert len(ids) == len(trades) and ids >= set(live.trade_id.dropna())
    assert len(seen) > 300 and fills == [seen[29][2][1][0][0]]
    for name, ts, sides in seen[::5]:
        book = archive.book_at("bitget", str(name.symbol), ts)
        for theirs, ours in zip(sides, (book.bids, book.asks), strict=True):
            assert theirs == [(price, pytest.approx(size)) for price, size in ours[:3]]


@pytest.fixture
def two_days(tmp_path):
    """The first day's prices have one decimal place, and the second's two."""
    with Script(tmp_path / "data") as script:
        for number, price in enumerate(["100.5", "100.25"], 1):
            script.send(frames.bitget("trade", [frames.bitget_trade(number, script.now // 10**6, price)]))
            script.wait(86400)
    return tmp_path / "data", ("--to", "2026-03-03"), ("--from", "2026-03-03")


def price_precisions(catalog):
    ticks = [
        pq.read_schema(path).metadata[b"price_precision"] for path in catalog.glob("data/trade_tick/*/*")
    ]
    definitions = pd.read_parquet(next(catalog.glob("data/currency_pair/*")))
    return [*map(int, ticks), *definitions.price_precision]


def test_a_second_export_keeps_the_catalogs_precision_or_says_why_it_cannot(two_days, tmp_path):
    data, first_day, second_day = two_days
    export(data, tmp_path / "a", *second_day)
    export(data, tmp_path / "a", *first_day)
    assert price_precisions(tmp_path / "a") == [2] * 4
    export(data, tmp_path / "b", *first_day)
    assert "export all the days in one call" in export(data, tmp_path / "b", *second_day, code=1).stderr
    assert price_precisions(tmp_path / "b") == [1] * 2
    export(data, tmp_path / "b")
    assert price_precisions(tmp_path / "b") == [2] * 3


@pytest.mark.clients
def test_nautilus_loads_a_catalog_of_two_exports(two_days, tmp_path):
    data, first_day, second_day = two_days
    export(data, tmp_path / "a", *second_day)
    export(data, tmp_path / "a", *first_day)
    assert [str(tick.price) for tick in open_catalog(tmp_path / "a").trade_ticks()] == ["100.50", "100.25"]
