"""Other people's software against ours: `make test-clients`."""

import asyncio

import numpy as np
import pytest
import trio

from recorder import Archive
from recorder.venues import venue_of
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder
from tests.harness.daemons import serving

pytestmark = pytest.mark.clients


def market(exchange):
    swap = exchange == "bingx"
    return {
        "id": venue_of(exchange).locate("BTC/USDT", None)[1],
        "symbol": "BTC/USDT" + ":USDT" * swap,
        "base": "BTC",
        "quote": "USDT",
        "baseId": "BTC",
        "quoteId": "USDT",
        "active": True,
        "stock": False,
        "type": "swap" if swap else "spot",
        "spot": not swap,
        "swap": swap,
        "contract": swap,
        "inverse": False,
        **({"settle": "USDT", "linear": True, "contractSize": 1} if swap else {}),
    }


def addresses(exchange, url):
    """In the place of all of ccxt's own."""
    sockets = {
        "okx": f"{url}/ws/v5",
        "bybit": {"public": {name: f"{url}/v5/public/{name}" for name in ("spot", "linear")}},
    }
    usual = {"public": f"{url}/v2/ws/public", "linear": f"{url}/swap-market"}
    return {"api": {"ws": sockets.get(exchange, usual)}, "ws": {"public": f"{url}/ws/v1/pub"}}


async def watch(exchange, url, expected, book):
    pro = pytest.importorskip("ccxt.pro")
    client, symbol = getattr(pro, exchange)({"newUpdates": False}), market(exchange)["symbol"]
    limit = 50 if exchange == "bitopro" else None
    client.set_markets([market(exchange)])
    client.urls = addresses(exchange, url)
    # For BitoPro, ccxt makes a new book of each frame and keeps none, so see the last one as it is made.
    made, make = [], client.order_book
    client.order_book = lambda *args: made.append(make(*args)) or made[-1]
    try:
        _, first = await asyncio.gather(client.watch_trades(symbol), client.watch_order_book(symbol, limit))
        for _ in range(200):
            sides = [[tuple(level[:2]) for level in [first, *made][-1][side]] for side in ("bids", "asks")]
            # A count alone will not do: BitoPro's windows repeat trades, and come on a socket of their own.
            seen = [(trade["timestamp"], trade["price"], trade["amount"]) for trade in client.trades[symbol]]
            if len(seen) >= len(expected) and set(seen) >= set(expected) and sides == book:
                break
            await asyncio.sleep(0.05)
        return seen, sides
    finally:
        await client.close()


@pytest.mark.parametrize("exchange", ["bitget", "bingx", "bitopro", "okx", "bybit"])
async def test_ccxt_receives_the_right_trades_and_books(recorded, exchange):
    venue = recorded[exchange]
    book = [
        [(float(price), float(size)) for price, size in side] for side in venue.book(market(exchange)["id"])
    ]
    expected = [(trade.ms, float(trade.price), float(trade.size)) for trade in venue.delivered]
    async with serving(recorded.data) as url:
        seen, sides = await trio.to_thread.run_sync(lambda: asyncio.run(watch(exchange, url, expected, book)))
    assert sides == book
    # ccxt appends each of BitoPro's windows whole, as it does with the venue itself.
    assert set(seen) == set(expected) if exchange == "bitopro" else sorted(seen) == sorted(expected)


async def watch_perpetual(exchange, url):
    client, symbol = getattr(pytest.importorskip("ccxt.pro"), exchange)(), "BTC/USDT:USDT"
    contract = {
        "type": "swap",
        "spot": False,
        "swap": True,
        "contract": True,
        "linear": True,
        "settle": "USDT",
    }
    names = {"id": venue_of(exchange).locate(symbol, None)[1], "symbol": symbol, "contractSize": 1}
    client.set_markets([market(exchange) | contract | names])
    client.urls = addresses(exchange, url)
    try:
        async with asyncio.timeout(60):
            liquidations, _, candles = await asyncio.gather(
                client.watch_liquidations(symbol),
                client.watch_ticker(symbol),
                client.watch_ohlcv(symbol, "1m"),
            )
            return liquidations[-1], await client.watch_ticker(symbol), candles[-1]
    finally:
        await client.close()


@pytest.mark.parametrize(("exchange", "name"), [("okx", "swap"), ("bybit", "linear")])
async def test_ccxt_reads_a_simulated_perpetual(exchange, name):
    async with open_simulator(rate=30, keep_books=True) as sim:
        venue = sim[exchange]
        url = venue.rest_url.replace("http", "ws")
        liquidation, ticker, candle = await trio.to_thread.run_sync(
            lambda: asyncio.run(watch_perpetual(exchange, url))
        )
    forced = {(each.ms, float(each.price), float(each.size)) for each in venue.liquidated}
    assert (liquidation["timestamp"], liquidation["price"], liquidation["contracts"]) in forced
    books = venue.book_history[name, venue.symbols(name)[0]].values()
    assert (ticker["bid"], ticker["ask"]) in {(float(bids[0][0]), float(asks[0][0])) for bids, asks in books}
    assert candle[0] % 60_000 == 0 and candle[3] <= candle[4] <= candle[2] and not sim.breaches


def test_hftbacktest_reports_the_same_best_bid_and_ask(real, tmp_path):
    hft = pytest.importorskip("hftbacktest")
    from hftbacktest.data import validate_event_order

    recorder(
        "export", "--data", real, "--format", "hftbacktest", "--symbol", "DASHUSDT", "-o", tmp_path / "a.npz"
    )
    data, archive = np.load(tmp_path / "a.npz")["data"], Archive(real)
    validate_event_order(data)
    asset = hft.BacktestAsset().data([str(tmp_path / "a.npz")]).linear_asset(1.0).constant_order_latency(0, 0)
    backtest = hft.HashMapMarketDepthBacktest(
        [asset.risk_adverse_queue_model().tick_size(0.01).lot_size(0.01)]
    )
    shift = int(data["local_ts"].min()) - archive.load("books", symbol="DASHUSDT").ts_recv[0].value
    compared = 0
    while backtest.elapse(250_000_000) == 0:
        book, depth = (
            archive.book_at("bitget", "DASHUSDT", backtest.current_timestamp - shift),
            backtest.depth(0),
        )
        assert (depth.best_bid, depth.best_ask) == pytest.approx((book.bids[0][0], book.asks[0][0]))
        compared += 1
    assert compared > 100
