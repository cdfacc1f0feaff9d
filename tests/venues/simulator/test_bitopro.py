from decimal import Decimal
from urllib.parse import urlsplit

import pytest
import trio


@pytest.fixture
def venue(sim):
    return sim["bitopro"]


async def test_books_are_whole_snapshots_named_by_their_time(autojump_clock, venue, connect):
    client = await connect(f"{venue.url()}/v1/pub/order-books/btc_usdt:50")
    await trio.sleep(0.1)
    venue.step(20)
    frames, history = await client.collect(), venue.book_history["spot", "BTC_USDT"]
    assert len({frame["timestamp"] for frame in frames}) == 21
    for frame in frames:
        book = tuple(
            [(level["price"], level["amount"]) for level in frame[side]] for side in ("bids", "asks")
        )
        assert book == history[frame["timestamp"]]
        assert Decimal(frame["bids"][-1]["total"]) == sum(Decimal(size) for _, size in book[0])


async def test_a_pair_list_omits_unknown_pairs_and_falls_back_to_depth_five(autojump_clock, venue, connect):
    client = await connect(f"{venue.url()}/v1/pub/order-books?pairs=BTC_USDT:1,NOPE_USDT,ETH_USDT:7")
    served = [(frame["pair"], frame["limit"], len(frame["bids"])) for frame in await client.collect()]
    assert served == [("BTC_USDT", 1, 1), ("ETH_USDT", 5, 5)]


@pytest.mark.parametrize("path", ["trades/NOPE_USDT", "trades", "candles/BTC_USDT"])
async def test_a_bad_path_gets_http_200(autojump_clock, venue, refusal, path):
    assert await refusal(f"{venue.url()}/v1/pub/{path}") == 200


async def test_trade_frames_repeat_a_window_which_a_burst_overruns(autojump_clock, venue, connect):
    client = await connect(f"{venue.url()}/v1/pub/trades/BTC_USDT")
    (first,) = await client.collect()
    venue.burst("BTC_USDT", 3)
    (second,) = await client.collect()
    assert second["data"][3:] == first["data"][:17]
    newest = venue.produced[-1]
    assert list(second["data"][0].values()) == [
        newest.ts_ns / 1e9,
        newest.price,
        newest.size,
        newest.side == "buy",
    ]
    venue.burst("BTC_USDT", 25)
    assert (len(venue.produced), len(venue.delivered)) == (48, 43)


async def test_the_ticker_follows_the_trades(autojump_clock, venue, connect):
    client = await connect(f"{venue.url()}/v1/pub/tickers/ETH_USDT")
    await client.collect()
    venue.step(20)
    assert (await client.collect())[-1]["lastPrice"] == venue.produced[-1].price


async def test_only_a_client_that_answers_pings_outlives_a_minute(autojump_clock, venue, connect):
    await connect(f"{venue.url()}/v1/pub/tickers/BTC_USDT")
    async with await trio.open_tcp_stream("127.0.0.1", urlsplit(venue.url()).port) as stream:
        await stream.send_all(
            b"GET /ws/v1/pub/trades/BTC_USDT HTTP/1.1\r\nHost: x\r\nSec-WebSocket-Key: eA==\r\n\r\n"
        )
        received = b"".join([chunk async for chunk in stream])
    assert received.endswith(b"\x89\x00" * 59)
    await trio.sleep(10)
    assert [connection.path for connection in venue.connections] == ["/ws/v1/pub/tickers/BTC_USDT"]
    assert venue.breaches == ["bitopro: no heartbeat for 60 s"]


async def test_rest_lists_pairs_and_candles(autojump_clock, venue, http):
    pairs = (await http.get(f"{venue.rest_url}/provisioning/trading-pairs")).json()["data"]
    assert [row["pair"].upper() for row in pairs] == venue.symbols()
    url = f"{venue.rest_url}/trading-history/btc_usdt?resolution=1h&from=1699999200"
    bars = (await http.get(f"{url}&to=1700006400")).json()["data"]
    assert [bar["timestamp"] for bar in bars] == [1699999200000, 1700002800000, 1700006400000]
    assert (await http.get(url)).status_code == 422
