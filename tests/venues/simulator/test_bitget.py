import base64
import hmac
import time
import zlib
from itertools import pairwise

import pytest
import trio


@pytest.fixture
def venue(sim):
    return sim["bitget"]


@pytest.fixture
async def client(venue, connect):
    return await connect(venue.url())


def request(channel, *symbols, market="SPOT", op="subscribe"):
    return {
        "op": op,
        "args": [{"instType": market, "channel": channel, "instId": s} for s in symbols or ["BTCUSDT"]],
    }


def login(key="key", passphrase="pass", age=0, sign=lambda text: hmac.digest(b"secret", text, "sha256")):
    stamp = str(int(time.time()) - age)
    signature = base64.b64encode(sign(f"{stamp}GET/user/verify".encode())).decode()
    return {
        "op": "login",
        "args": [{"apiKey": key, "passphrase": passphrase, "timestamp": stamp, "sign": signature}],
    }


def rows(frames):
    return [frame["data"][0] for frame in frames if "data" in frame]


def levels(books):
    return [(book["bids"], book["asks"]) for book in books]


async def test_updates_chain_and_rebuild_the_book_and_its_checksum(autojump_clock, venue, client, rebuild):
    venue.checksums = True
    books = rows(await client.ask(request("books")))
    venue.step(300)
    books += rows(await client.collect())
    assert [book["pseq"] for book in books] == [0] + [book["seq"] for book in books[:-1]]
    assert rebuild(levels(books[:100])) == venue.book_history["spot", "BTCUSDT"][books[99]["seq"]]
    bids, asks = rebuild(levels(books))
    assert (bids, asks) == venue.book("BTCUSDT")
    text = ":".join(part for rank in range(25) for part in (*bids[rank], *asks[rank]))
    assert books[-1]["checksum"] == int.from_bytes(zlib.crc32(text.encode()).to_bytes(4), signed=True)


async def test_a_skipped_update_breaks_the_chain_once(autojump_clock, venue, client):
    books = rows(await client.ask(request("books")))
    venue.skip_book_update("BTCUSDT")
    venue.step(4)
    books += rows(await client.collect())
    assert [a["seq"] == b["pseq"] for a, b in pairwise(books)] == [False, True, True]


async def test_a_crossed_book_stays_crossed_until_a_new_snapshot(autojump_clock, venue, client, rebuild):
    books = rows(await client.ask(request("books")))
    venue.cross_book("BTCUSDT")
    venue.step(200)
    books += rows(await client.collect())
    bids, asks = rebuild(levels(books))
    assert float(bids[0][0]) > float(asks[0][0])
    assert all(a["seq"] == b["pseq"] for a, b in pairwise(books))
    await client.ask(request("books", op="unsubscribe"))
    assert rebuild(levels(rows(await client.ask(request("books"))))) == venue.book("BTCUSDT")


async def test_trades_open_with_a_snapshot_and_run_newest_first(autojump_clock, venue, client):
    _, snapshot = await client.ask(request("trade"))
    assert (snapshot["action"], len(snapshot["data"])) == ("snapshot", 50)
    venue.step(30)
    trades = [row for frame in [snapshot, *await client.collect()] for row in reversed(frame["data"])]
    expected = [(t.trade_id, t.price, t.size, t.side, str(t.ms)) for t in venue.produced]
    assert [(t["tradeId"], t["price"], t["size"], t["side"], t["ts"]) for t in trades] == expected
    assert {len(t["tradeId"]) for t in trades} == {19}


async def test_tickers_and_candles_follow_the_trades(autojump_clock, venue, client):
    await client.ask(request("ticker", market="USDT-FUTURES"))
    history = (await client.ask(request("candle1Dutc", market="USDT-FUTURES")))[1]["data"]
    assert [int(b[0]) - int(a[0]) for a, b in pairwise(history)] == [86_400_000] * 99
    venue.step(20)
    last = {frame["arg"]["channel"]: frame["data"][0] for frame in await client.collect()}
    assert last["ticker"]["lastPr"] == last["candle1Dutc"][4] == venue.produced[-1].price
    assert last["ticker"]["bidPr"] == venue.book("BTCUSDT", "usdt-futures")[0][0][0]
    assert "fundingRate" in last["ticker"]


@pytest.mark.parametrize(
    ("arg", "key"),
    [
        ({"topic": "publicTrade"}, "i"),
        ({"topic": "books"}, "maxdepth"),
        ({"topic": "books5"}, "a"),
        ({"topic": "ticker", "instType": "coin-futures", "symbol": "BTCUSD_CM"}, "openInterest"),
        ({"topic": "kline", "interval": "1H"}, "turnover"),
    ],
)
async def test_v3_has_its_own_shapes(autojump_clock, venue, connect, arg, key):
    client = await connect(venue.url(api="v3"))
    arg = {"instType": "spot", "symbol": "BTCUSDT"} | arg
    ack, first = await client.ask({"op": "subscribe", "args": [arg]})
    assert ack["arg"] == first["arg"] == arg
    assert key in first["data"][0]


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (request("trade", "NOPEUSDT"), 30001),
        (request("candle1h"), 30016),
        (request("books50"), 30016),
        (request("trade", op="listen"), 30003),
        ("hello", 30002),
    ],
)
async def test_a_bad_request_is_refused_and_the_socket_stays(autojump_clock, client, message, code):
    assert [reply["code"] for reply in await client.ask(message)] == [code]
    assert await client.ask("ping") == ["pong"]


async def test_a_symbol_of_another_market_is_acknowledged_and_silent(autojump_clock, venue, client):
    assert (await client.ask(request("books", "BTCPERP")))[0]["event"] == "subscribe"
    venue.step()
    assert await client.collect() == []


async def test_two_minutes_without_a_ping_is_a_disconnect(autojump_clock, venue, client):
    await trio.sleep(119)
    assert await client.ask("ping") == ["pong"]
    await client.collect(1000)
    assert (client.close_code, trio.current_time()) == (1006, pytest.approx(239))
    assert venue.breaches == ["bitget: no heartbeat for 120 s"]


async def test_the_eleventh_message_in_a_second_is_a_disconnect(autojump_clock, venue, client):
    replies = [reply for _ in range(11) for reply in await client.ask("ping")]
    assert replies[:10] == ["pong"] * 10
    assert (client.close_code, venue.breaches) == (1006, ["bitget: more than 10 messages in 1 s"])


async def test_the_241st_subscribe_in_an_hour_is_refused(autojump_clock, venue, client):
    for _ in range(240):
        await client.send(request("auction"))
        await trio.sleep(0.1)
    assert not venue.breaches
    assert (await client.ask(request("auction")))[-1]["code"] == 30006
    assert len(venue.breaches) == 1


async def test_an_oversized_request_and_the_1001st_channel_are_refused(autojump_clock, venue, client):
    symbols = venue.symbols()
    assert [reply["event"] for reply in await client.ask(request("auction", *symbols[:80]))] == ["error"]
    for start in range(0, 1000, 50):
        await trio.sleep(0.2)
        await client.ask(request("auction", *symbols[start : start + 50]))
    assert (await client.ask(request("ticker")))[0]["code"] == 30006
    assert len(venue.connections[0].subscriptions) == 1000
    assert len(venue.breaches) == 2


async def test_v3_drops_a_request_for_25_books(autojump_clock, venue, connect):
    client = await connect(venue.url(api="v3"))
    args = [{"instType": "spot", "topic": "books", "symbol": symbol} for symbol in venue.symbols()[:25]]
    assert await client.ask({"op": "subscribe", "args": args}) == []
    assert (client.close_code, len(venue.breaches)) == (1006, 1)


async def test_connections_and_attempts_are_capped(autojump_clock, venue, connect, refusal):
    for _ in range(100):
        await connect(venue.url())
    assert {await refusal(venue.url()) for _ in range(200)} == {429}
    venue.cut_all()
    assert await refusal(venue.url()) == 429
    assert venue.breaches[-2:] == [
        "bitget: more than 100 connections",
        "bitget: more than 300 connection attempts in 300 s",
    ]
    await trio.sleep(300)
    assert await (await connect(venue.url())).ask("ping") == ["pong"]


async def test_maintenance_warns_and_then_cuts_only_those_it_warned(autojump_clock, venue, client, connect):
    await client.ask("ping")
    venue.announce_maintenance()
    later = await connect(venue.url())
    assert [frame["code"] for frame in await client.collect(60)] == [30033]
    assert trio.current_time() == pytest.approx(5, abs=0.01)
    assert await later.ask("ping") == ["pong"]


async def test_private_events_need_a_login(autojump_clock, venue, connect):
    venue.add_account("key", "pass", secret="secret")
    client = await connect(venue.url(private=True))
    args = [
        {"instType": "USDT-FUTURES", "channel": c, "instId": "default"}
        for c in ("fill", "orders", "positions")
    ]
    args.insert(0, {"instType": "USDT-FUTURES", "channel": "account", "coin": "default"})
    assert {reply["code"] for reply in await client.ask({"op": "subscribe", "args": args})} == {30004}
    assert (await client.ask(login()))[0]["code"] == 0
    await client.ask({"op": "subscribe", "args": args})
    venue.push_private()
    assert [frame["arg"] for frame in await client.collect()] == args


@pytest.mark.parametrize(
    ("wrong", "code"),
    [({"key": "x"}, 30011), ({"passphrase": "x"}, 30012), ({"age": 60}, 30014), ({"sign": bytes}, 30015)],
)
async def test_a_bad_login_is_named_and_disconnected(autojump_clock, venue, connect, wrong, code):
    venue.add_account("key", "pass", secret="secret")
    client = await connect(venue.url(private=True))
    assert [reply["code"] for reply in await client.ask(login(**wrong))] == [code]
    assert client.close_code == 1006


async def test_rsa_login(autojump_clock, venue, connect):
    pytest.importorskip("cryptography")
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import padding, rsa

    key = rsa.generate_private_key(65537, 2048)
    pem = key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    venue.add_account("key", "pass", public_key_pem=pem)
    client = await connect(venue.url(private=True))
    signed = login(sign=lambda text: key.sign(text, padding.PKCS1v15(), hashes.SHA256()))
    assert (await client.ask(signed))[0]["code"] == 0
    assert (await client.ask(login()))[0]["code"] == 30015


async def test_trade_history_pages_backwards_and_is_rate_limited(autojump_clock, venue, http):
    url = f"{venue.rest_url}/api/v2/mix/market/fills-history?symbol=BTCUSDT&productType=USDT-FUTURES&limit=30"
    first = (await http.get(url)).json()["data"]
    second = (await http.get(f"{url}&idLessThan={first[-1]['tradeId']}")).json()["data"]
    expected = [(trade.trade_id, trade.side.title()) for trade in reversed(venue.produced)]
    assert [(row["tradeId"], row["side"]) for row in first + second] == expected
    span = f"&startTime={first[9]['ts']}&endTime={first[5]['ts']}"
    assert (await http.get(url + span)).json()["data"] == first[5:10]
    assert [(await http.get(url)).status_code for _ in range(8)] == [200] * 7 + [429]


@pytest.mark.parametrize(
    ("path", "market"),
    [
        ("v2/spot/public/symbols", "spot"),
        ("v2/mix/market/contracts?productType=USDC-FUTURES", "usdc-futures"),
        ("v3/market/instruments?category=USDT-FUTURES", "usdt-futures"),
    ],
)
async def test_instrument_lists_show_new_listings(autojump_clock, venue, http, path, market):
    venue.list_symbol("龙虾USDT", market)
    listed = (await http.get(f"{venue.rest_url}/api/{path}")).json()["data"]
    assert [row["symbol"] for row in listed] == venue.symbols(market)
