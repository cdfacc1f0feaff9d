"""ccxt against `replay --serve`, which also answers its request for a snapshot: `make test-clients`."""

import asyncio

import pytest
import trio

from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, serving

pytestmark = pytest.mark.clients

PAIR = {"base": "BTC", "baseId": "BTC", "active": True, "option": False, "future": False, "info": {}}
CONTRACT = {"type": "swap", "spot": False, "swap": True, "contract": True}
MARKETS = {
    "spot": {"symbol": "BTC/USDT", "quote": "USDT", "type": "spot", "spot": True, "contract": False},
    "usdt-futures": CONTRACT | {"symbol": "BTC/USDT:USDT", "quote": "USDT", "settle": "USDT", "linear": True},
    "coin-futures": CONTRACT | {"symbol": "BTC/USD:BTC", "quote": "USD", "settle": "BTC", "inverse": True},
}


async def watch(url, market, name, count, book):
    client, symbol = pytest.importorskip("ccxt.pro").binance({"newUpdates": False}), MARKETS[market]["symbol"]
    client.set_markets([PAIR | MARKETS[market] | {"id": name, "lowercaseId": name.lower()}])
    rest = url.replace("ws:", "http:")
    client.urls["api"] = {
        "ws": dict.fromkeys(client.urls["api"]["ws"], f"{url}/{market}/ws"),
        "public": f"{rest}/api/v3",
        "fapiPublic": f"{rest}/fapi/v1",
        "dapiPublic": f"{rest}/dapi/v1",
    }
    try:
        _, kept = await asyncio.gather(client.watch_trades(symbol), client.watch_order_book(symbol))
        for _ in range(200):
            sides = [[tuple(level[:2]) for level in kept[side]] for side in ("bids", "asks")]
            if len(client.trades[symbol]) >= count and sides == book:
                break
            await asyncio.sleep(0.05)
        return list(client.trades[symbol]), sides
    finally:
        await client.close()


@pytest.mark.parametrize("market", MARKETS)
async def test_ccxt_receives_the_right_trades_and_books(tmp_path, market):
    async with open_simulator(rate=0) as sim:
        venue = sim["binance"]
        name = venue.symbols(market)[0]
        async with capturing(tmp_path, feed(venue, ["trades", "books"], [name], market)) as capture:
            await all_live(capture)
            venue.step(40)
            await venue.drain()
    book = [[(float(price), float(size)) for price, size in side] for side in venue.book(name, market)]
    expected = [(t.trade_id, t.ms, float(t.price), float(t.size), t.side) for t in venue.delivered]
    async with serving(tmp_path / "data") as url:
        trades, sides = await trio.to_thread.run_sync(
            lambda: asyncio.run(watch(url, market, name, len(expected), book))
        )
    assert [(t["id"], t["timestamp"], t["price"], t["amount"], t["side"]) for t in trades] == expected
    assert sides == book
