"""What all venues share, shown on whichever is simplest."""

import json
from urllib.parse import urlsplit

import pytest
import trio

from recorder.venues.simulator import open_simulator, session

TRADES = {"op": "subscribe", "args": [{"instType": "SPOT", "channel": "trade", "instId": "BTCUSDT"}]}


@pytest.fixture
def venue(sim):
    sim["bitget"].trade_snapshots = False
    return sim["bitget"]


@pytest.fixture
async def client(venue, connect):
    client = await connect(venue.url())
    await client.ask(TRADES)
    return client


async def open_deaf_client(venue):
    """A subscriber that reads only when the test does."""
    stream = await trio.open_tcp_stream("127.0.0.1", urlsplit(venue.url()).port)
    request = json.dumps(TRADES).encode()
    handshake = b"GET /v2/ws/public HTTP/1.1\r\nHost: x\r\nSec-WebSocket-Key: eA==\r\n\r\n"
    await stream.send_all(handshake + bytes((0x81, 0x80 | len(request), 0, 0, 0, 0)) + request)
    await trio.sleep(0.001)
    return stream


async def test_two_connections_get_the_same_frames(autojump_clock, venue, client, connect):
    other = await connect(venue.url())
    await other.ask(TRADES)
    venue.step(20)
    frames = await client.collect()
    assert frames == await other.collect()
    assert sum(len(frame["data"]) for frame in frames) == len(venue.delivered) > 0
    assert venue.delivered == venue.produced
    assert [c.subscriptions for c in venue.connections] == [{("spot", "BTCUSDT", "trade")}] * 2


async def test_a_market_trades_at_its_rate_until_paused_even_with_nobody_connected(
    autojump_clock, venue, client
):
    venue.cut_all()
    venue.rate = 10
    await trio.sleep(5.05)
    venue.pause()
    await trio.sleep(5)
    assert len(venue.book_history["spot", "BTCUSDT"]) == 1 + 50
    assert venue.produced
    assert not venue.delivered
    venue.resume()
    await trio.sleep(1.05)
    assert len(venue.book_history["spot", "BTCUSDT"]) == 1 + 60
    assert list(venue.book_history) == [("spot", "BTCUSDT")]


async def test_what_was_delivered_before_a_cut_arrives_even_if_the_client_keeps_talking(
    autojump_clock, venue
):
    async with await open_deaf_client(venue) as stream:
        venue.step(200)
        await stream.send_all(b"\x81\x84\0\0\0\0ping")
        venue.cut_all()
        await trio.sleep(1)
        received = b"".join([chunk async for chunk in stream])
    assert received.count(b"tradeId") == len(venue.delivered) > 100


@pytest.mark.parametrize(("fault", "code"), [("cut", 1006), ("close", 1001)])
async def test_cut_sends_no_close_frame_and_close_does(autojump_clock, venue, client, fault, code):
    getattr(venue.connections[0], fault)()
    await client.collect()
    assert (client.close_code, venue.connections) == (code, [])


async def test_a_frozen_connection_stays_open_and_says_nothing(autojump_clock, venue, client):
    venue.connections[0].freeze()
    venue.step(10)
    await client.send("ping")
    assert await client.collect(600) == []
    assert (client.close_code, venue.delivered, venue.breaches) == (None, [], [])


async def test_a_muted_connection_answers_heartbeats_and_sends_no_data(autojump_clock, venue, client):
    venue.connections[0].mute()
    venue.step(10)
    assert await client.ask("ping") == ["pong"]
    assert not venue.delivered


async def test_injected_frames_arrive_byte_for_byte(autojump_clock, venue):
    async with await open_deaf_client(venue) as stream:
        venue.connections[0].send(b"\xff\xfe", text=True)
        venue.connections[0].send(bytes(17 << 20))
        venue.cut_all()
        received = b"".join([chunk async for chunk in stream])
    assert received.endswith(b"\x81\x02\xff\xfe\x82\x7f" + (17 << 20).to_bytes(8) + bytes(17 << 20))


async def test_a_client_that_never_reads_holds_nobody_up_and_is_dropped(
    autojump_clock, venue, client, monkeypatch
):
    monkeypatch.setattr(session, "MAX_BACKLOG", 1 << 20)
    async with await open_deaf_client(venue):
        venue.connections[1].send(bytes(32 << 20))
        venue.step(10)
        assert sum(len(frame["data"]) for frame in await client.collect()) == len(venue.produced)
        assert len(venue.connections) == 1
        assert "unread" in venue.breaches[0]


async def test_a_lost_request_has_no_reply_and_no_effect(autojump_clock, venue, connect):
    venue.drop_acks = 1
    client = await connect(venue.url())
    assert await client.ask(TRADES) == []
    assert not venue.connections[0].subscriptions
    assert (await client.ask(TRADES))[0]["event"] == "subscribe"


async def test_a_delisted_symbol_falls_silent(autojump_clock, venue, client):
    venue.delist_symbol("BTCUSDT")
    venue.step(10)
    assert await client.collect() == []
    assert "BTCUSDT" not in venue.symbols()


async def test_outages_are_503(autojump_clock, venue, refusal, http):
    venue.refuse_connections = venue.fail_rest = True
    assert await refusal(venue.url()) == 503
    assert (await http.get(f"{venue.rest_url}/api/v2/public/time")).status_code == 503
    assert len(venue.connects) == 1


async def test_venue_time_follows_the_trio_clock(autojump_clock, http):
    async with open_simulator(start_ns=1_800_000_000 * 10**9) as sim:
        await trio.sleep(3600)
        reply = await http.get(f"{sim['bitget'].rest_url}/api/v2/public/time")
    assert reply.json()["data"]["serverTime"] == "1800003600000"


async def test_a_soak_keeps_no_logs_and_can_hurry_heartbeats(autojump_clock, connect):
    async with open_simulator(keep_trades=False, heartbeat_scale=0.01) as sim:
        client = await connect(sim["bitget"].url())
        await client.send(TRADES)
        assert len(await client.collect(10)) > 5
        assert trio.current_time() == pytest.approx(1.2)
        assert sim["bitget"].produced == sim["bitget"].delivered == []


async def test_the_callers_error_comes_out_unwrapped():
    with pytest.raises(ValueError, match="has no market 'swap'"):
        async with open_simulator() as sim:
            sim["bge"].symbols("swap")
