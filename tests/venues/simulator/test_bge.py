import json
from decimal import Decimal

import pytest
import trio


@pytest.fixture
def venue(sim):
    return sim["bge"]


@pytest.fixture
async def client(venue, connect):
    return await connect(venue.url())


def request(kind, event="sub", **more):
    return {"event": event, "biz": "market", "type": kind, "product": "BTC_USDT", "zip": False} | more


async def answer_pings(client, seconds):
    with trio.move_on_after(seconds):
        while client.close_code is None:
            for frame in await client.collect(1):
                if "ping" in frame and client.close_code is None:
                    await client.send({"pong": frame["ping"]})


async def test_every_channel_agrees_with_the_market(autojump_clock, venue, client):
    for kind, interval in (
        ("fills", ""),
        ("ticker", ""),
        ("percent10", ""),
        ("orderbook", "0"),
        ("candles", "1min"),
    ):
        assert (await client.ask(request(kind, interval=interval)))[0]["code"] == 200
    venue.step(20)
    frames = await client.collect()
    fills = [row for frame in frames if frame["type"] == "fills" for row in frame["data"]]
    assert [(str(f["id"]), f["vol"], f["direction"]) for f in fills] == [
        (t.trade_id, t.size, t.side) for t in venue.produced
    ]
    last = {frame["type"]: frame["data"] for frame in frames}
    assert last["ticker"][0]["close"] == last["candles"]["close"] == venue.produced[-1].price
    book = tuple([tuple(level) for level in last["orderbook"][side]] for side in ("bids", "asks"))
    assert book == venue.book_history["spot", "BTC_USDT"][last["orderbook"]["seq_id"]]
    assert len(last["percent10"]["bids"]) == 200


async def test_grouping_rounds_outwards_and_keeps_the_size(autojump_clock, venue, client):
    ack, frame = await client.ask(request("orderbook", interval="5"))
    assert (ack["interval"], frame["interval"]) == (5, "5")
    for grouped, fine, sign in zip(
        (frame["data"]["bids"], frame["data"]["asks"]), venue.book("BTC_USDT"), (-1, 1), strict=True
    ):
        assert all(price.endswith("0") for price, _ in grouped)
        assert 0 <= sign * (Decimal(grouped[0][0]) - Decimal(fine[0][0])) < Decimal("0.1")
        assert sum(Decimal(size) for _, size in grouped) == sum(Decimal(size) for _, size in fine)


async def test_zip_compresses_pushes_until_unsub(autojump_clock, venue, client):
    await client.send(request("ticker", zip=True))
    assert json.loads(await client.socket.get_message())["event"] == "sub"
    assert (await client.socket.get_message())[:2] == b"\x1f\x8b"
    await client.ask(request("ticker", "unsub"))
    venue.step()
    assert await client.collect() == []


@pytest.mark.parametrize(
    ("spelling", "taken", "refused", "turnover", "kind"),
    [("v2", "60min", "1hour", "filled_size", str), ("early", "1hour", "60min", "turnOver", float)],
)
async def test_requested_candles_in_both_spellings(
    autojump_clock, venue, client, spelling, taken, refused, turnover, kind
):
    venue.spelling = spelling
    span = {"from": 1_600_000_000, "to": 1_700_000_000}
    assert (await client.ask(request("candles", "req", interval=refused, **span)))[0]["code"] == "400"
    (reply,) = await client.ask(request("candles", "req", interval=taken, **span))
    assert [bar["id"] for bar in reply["data"]] == list(
        range(1_699_999_200 - 299 * 3600, 1_700_000_000, 3600)
    )
    assert isinstance(reply["data"][0][turnover], kind)


async def test_a_requested_ticker_is_an_object(autojump_clock, client):
    (reply,) = await client.ask(request("ticker", "req"))
    assert (reply["event"], "change_percent" in reply["data"]) == ("req", True)


@pytest.mark.parametrize(
    "message",
    [request("fills", product="NOPE_USDT"), request("orderbook", interval=0), request("fills", "req"), "x"],
)
async def test_a_bad_request_gets_400(autojump_clock, client, message):
    assert [reply["code"] for reply in await client.ask(message)] == ["400"]


async def test_pongs_must_echo_the_ping(autojump_clock, venue, client):
    await client.ask(request("fills"))
    await answer_pings(client, 102)
    await trio.sleep(20)
    await client.send({"pong": 1})
    await client.collect(20)
    assert (client.close_code, venue.breaches) == (1006, ["bge: no heartbeat for 30 s"])
    assert trio.current_time() > 125


async def test_a_socket_that_subscribes_to_nothing_is_dropped(autojump_clock, venue, client):
    await answer_pings(client, 100)
    assert venue.breaches == ["bge: no subscription within 30 s"]


async def test_a_socket_with_no_pushes_is_closed_if_pings_do_not_count(autojump_clock, venue, client):
    venue.pings_are_pushes = False
    await client.ask(request("fills"))
    await answer_pings(client, 100)
    assert (client.close_code, venue.breaches) == (1000, [])


async def test_the_51st_message_in_a_second_is_a_disconnect(autojump_clock, venue, client):
    replies = [reply for _ in range(51) for reply in await client.ask(request("fills"))]
    assert (len(replies), client.close_code, len(venue.breaches)) == (50, 1006, 1)


async def test_both_product_lists(autojump_clock, venue, http):
    for symbol in venue.symbols()[3:]:
        venue.delist_symbol(symbol)
    products = (await http.get(f"{venue.rest_url}/v1/products")).json()
    tickers = (await http.get(f"{venue.rest_url}/public/v2/products/overview/tickers")).json()["data"]
    assert [row["product"] for row in products] == [row["product"] for row in tickers] == venue.symbols()
