import pytest
import trio


@pytest.fixture
def venue(sim):
    return sim["bingx"]


@pytest.fixture
async def client(venue, connect):
    return await connect(venue.url())


def request(topic, kind="sub"):
    return {"id": "a", "reqType": kind, "dataType": topic}


def data(frames):
    return [frame["data"] for frame in frames if "id" not in frame]


@pytest.mark.parametrize("market", ["swap", "spot"])
async def test_increments_count_up_and_rebuild_the_book(autojump_clock, venue, connect, rebuild, market):
    client = await connect(venue.url(market))
    books = data(await client.ask(request("BTC-USDT@incrDepth")))
    venue.step(200)
    books += data(await client.collect())
    assert [book["lastUpdateId"] - books[0]["lastUpdateId"] for book in books] == list(range(201))
    assert rebuild((book["bids"], book["asks"]) for book in books) == venue.book("BTC-USDT", market)


async def test_increments_can_be_swapped_and_can_jump(autojump_clock, venue, client):
    (snapshot,) = data(await client.ask(request("BTC-USDT@incrDepth")))
    venue.swap_book_updates("BTC-USDT")
    venue.step(3)
    venue.jump_sequence("BTC-USDT", by=3)
    venue.step(2)
    ids = [book["lastUpdateId"] - snapshot["lastUpdateId"] for book in data(await client.collect())]
    assert ids == [2, 1, 3, 6, 7]


@pytest.mark.parametrize("with_ids", [True, False])
async def test_swap_trades_run_newest_first_and_flag_the_maker(autojump_clock, venue, client, with_ids):
    venue.trade_ids = with_ids
    await client.ask(request("BTC-USDT@trade"))
    venue.step(50)
    trades = [row for rows in data(await client.collect()) for row in reversed(rows)]
    expected = [(t.trade_id, t.price, t.size, t.side == "sell") for t in venue.delivered]
    assert [(t.get("t"), t["p"], t["q"], t["m"]) for t in trades] == expected
    assert {"t" in trade for trade in trades} == {with_ids}


@pytest.mark.parametrize("market", ["swap", "spot", "coin-m"])
async def test_every_channel_agrees_with_the_market(autojump_clock, venue, connect, market):
    client, symbol = await connect(venue.url(market)), venue.symbols(market)[0]
    kline = "kline_1min" if market == "spot" else "kline_1m"
    for channel in ("trade", "depth5", "ticker", "bookTicker", "lastPrice", "markPrice", kline):
        await client.ask(request(f"{symbol}@{channel}"))
    venue.step(20)
    last = {frame["dataType"].partition("@")[2]: frame["data"] for frame in await client.collect()}
    price, (bids, asks) = float(venue.produced[-1].price), venue.book(symbol, market)
    bar = last[kline][0] if market == "swap" else last[kline].get("K", last[kline])
    assert float(bar["c"]) == float(last["ticker"]["c"]) == price
    assert float(last["lastPrice"]["p" if market == "coin-m" else "c"]) == price
    assert float(last["ticker"]["B"]) == float(last["bookTicker"]["b"]) == float(bids[0][0])
    best_ask = last["depth5"]["asks"][0 if market == "swap" else -1]
    assert best_ask["p" if market == "coin-m" else 0] == asks[0][0]
    assert ("markPrice" in last) == (market != "spot")


@pytest.mark.parametrize(
    ("market", "message", "codes"),
    [
        ("swap", request("NOPE-USDT@trade"), [80015]),
        ("swap", request("BTC-USDT@depth7"), [80015]),
        ("swap", {}, [80014]),
        ("swap", "hello", []),
        ("spot", request("BTC-USDT@kline_1m"), [100400]),
        ("coin-m", request("BTC-USD@incrDepth"), [100400]),
    ],
)
async def test_a_bad_request_is_refused_and_the_socket_stays(
    autojump_clock, venue, connect, market, message, codes
):
    client = await connect(venue.url(market))
    assert [reply["code"] for reply in await client.ask(message)] == codes
    assert len(venue.connections) == 1


async def test_unsubscribing_stops_the_data(autojump_clock, venue, client):
    await client.ask(request("BTC-USDT@depth20@200ms"))
    assert (await client.ask(request("BTC-USDT@depth20@200ms", "unsub")))[0]["code"] == 0
    venue.step()
    assert await client.collect() == []


@pytest.mark.parametrize("market", ["swap", "spot", "coin-m"])
async def test_pings_must_be_answered(autojump_clock, venue, connect, market):
    client = await connect(venue.url(market))
    for _ in range(10):
        ping = await client.receive()
        await client.send("Pong" if ping == "Ping" else {"pong": ping["ping"], "time": ping["time"]})
    assert not venue.breaches
    await client.collect(100)
    assert (client.close_code, len(venue.breaches)) == (1006, 1)


async def test_the_tenth_subscribe_in_a_second_is_a_disconnect(autojump_clock, venue, client):
    replies = [reply for _ in range(10) for reply in await client.ask(request("BTC-USDT@trade"))]
    assert (len(replies), client.close_code, len(venue.breaches)) == (9, 1006, 1)


async def test_the_201st_topic_is_refused(autojump_clock, venue, client):
    for symbol in venue.symbols()[:201]:
        await client.send(request(f"{symbol}@trade"))
        await trio.sleep(0.125)
    assert [reply["code"] for reply in await client.collect() if reply != "Ping"] == [0] * 200 + [80403]
    assert venue.breaches == ["bingx: more than 200 topics on a connection"]


async def test_the_61st_socket_is_refused(autojump_clock, venue, connect, refusal):
    for _ in range(60):
        await connect(venue.url())
    assert await refusal(venue.url("spot")) == 403
    assert venue.breaches == ["bingx: more than 60 connections"]


async def test_instrument_lists(autojump_clock, venue, http):
    base = f"{venue.rest_url}/openApi"
    swap = (await http.get(f"{base}/swap/v2/quote/contracts")).json()["data"]
    spot = (await http.get(f"{base}/spot/v1/common/symbols")).json()["data"]["symbols"]
    coin = (await http.get(f"{base}/cswap/v1/market/contracts?timestamp=1")).json()["data"]
    assert [rows[0]["symbol"] for rows in (swap, spot, coin)] == ["BTC-USDT", "BTC-USDT", "BTC-USD"]
    assert (await http.get(f"{base}/cswap/v1/market/contracts")).status_code == 400
