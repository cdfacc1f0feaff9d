"""Venues that misbehave."""

import gzip
import json
import ssl
from collections import Counter

import pytest
import trio
import trio_websocket
import trustme

from recorder import Archive
from recorder.capture.transport.sockets import tls_context
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.truth import all_channels, check_books, gaps_of, key_of, landed_trades


async def test_a_quiet_market_is_left_alone(fast_clock, tmp_path):
    async with (
        open_simulator(rate=0.05) as sim,
        capturing(tmp_path, feed(sim["bitget"], ["trades", "books"])),
    ):
        await trio.sleep(80)
        sim.pause()
        await trio.sleep(120)
    assert len(sim["bitget"].connects) == 1


async def test_a_lost_subscription_is_timed_out_and_sent_again(fast_clock, tmp_path):
    async with open_simulator(rate=0) as sim:
        sim["bingx"].drop_acks = 1
        async with capturing(tmp_path, feed(sim["bingx"], ["trades", "books"])) as capture:
            await all_live(capture)
            assert len(sim["bingx"].connections[0].topics) == 2 and len(sim["bingx"].connects) == 1


@pytest.mark.parametrize(
    ("exchange", "fault", "strict", "reasons", "resyncs"),
    [
        ("bitget", "skip_book_update", False, ["sequence_gap"], 1),
        ("bingx", "swap_book_updates", False, [], 0),
        ("bingx", "jump_sequence", False, ["sequence_jump"], 0),
        ("bingx", "jump_sequence", True, ["sequence_gap"], 1),
    ],
)
async def test_continuity_is_checked_live(fast_clock, tmp_path, exchange, fault, strict, reasons, resyncs):
    async with open_simulator(rate=10, keep_books=True) as sim:
        venue = sim[exchange]
        config = feed(venue, ["books"], ["BTC/USDT", "ETH/USDT"], strict_sequence=strict)
        async with capturing(tmp_path, config) as capture:
            await trio.sleep(2)
            getattr(venue, fault)(venue.symbols()[0])
            await trio.sleep(4)
            assert (capture.status()[0].resyncs, len(venue.connects)) == (resyncs, 1)
    assert [(gap.symbol, gap.reason) for gap in gaps_of(tmp_path / "data")] == [
        (venue.symbols()[0], r) for r in reasons
    ]
    assert check_books(tmp_path / "data", venue) > 80


async def test_bad_and_huge_frames_become_gaps_and_cost_no_neighbour_and_no_reconnect(tmp_path):
    padded = json.dumps(frames.bingx("lastPrice", {"c": "7", "E": frames.MS}) | {"pad": ""})
    largest = padded.replace('""', '"' + "x" * (2**24 - len(padded)) + '"').encode()
    bad = [
        b"\xff\xfe",
        b"{",
        b"[" * 10**6,
        gzip.compress(b"0" * 2**26, 1),
        b"\x1f\x8bnot gzip",
        largest + b" ",
    ]
    async with open_simulator(rate=20) as sim:
        venue = sim["bingx"]
        async with capturing(tmp_path, feed(venue)) as capture:
            await all_live(capture)
            for payload in (*bad, gzip.compress(largest, 1)):
                venue.connections[0].send(payload, text=payload == bad[0])
                await venue.drain()
            await until(lambda: len(venue.delivered) > 10)
    assert [gap.reason for gap in gaps_of(tmp_path / "data")] == ["undecodable"] * len(bad)
    assert list(Archive(tmp_path / "data").load("tickers")["last"]) == [7] and len(venue.connects) == 1
    assert landed_trades(tmp_path / "data", "bingx") == Counter(map(key_of, venue.delivered))


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.filterwarnings("ignore:nothing matches")
async def test_tls_is_verified(nursery, tmp_path, monkeypatch, trusted):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    tls_context.cache_clear()

    async def venue(request):
        socket = await request.accept()
        await socket.get_message()
        for number in range(1, 301):
            await socket.send_message(json.dumps(frames.bitget_trades(number)))
        await trio.sleep_forever()

    async def serve(task_status):
        listeners = await trio.open_ssl_over_tcp_listeners(
            0, context, host="127.0.0.1", https_compatible=True
        )
        task_status.started(listeners[0].transport_listener.socket.getsockname()[1])
        await trio_websocket.WebSocketServer(venue, listeners).run()

    config = {
        "exchange": "bitget",
        "url": f"wss://127.0.0.1:{await nursery.start(serve)}",
        "symbols": "BTCUSDT",
        "channels": "trades",
    }
    async with capturing(tmp_path, config) as capture:
        await until(lambda: capture.status()[0].frames == 300 or capture.status()[0].error)
        (status,) = capture.status()
    tls_context.cache_clear()
    assert ("CERTIFICATE_VERIFY_FAILED" in status.error) != trusted
    assert len(landed_trades(tmp_path / "data", "bitget")) == 300 * trusted


async def test_a_maintenance_notice_opens_the_new_socket_before_closing_the_old(fast_clock, tmp_path):
    async with open_simulator(rate=10, keep_books=True) as sim:
        venue = sim["bitget"]
        async with capturing(tmp_path, feed(venue, ["trades", "books"])):
            await trio.sleep(3)
            venue.announce_maintenance(after=5)
            await trio.sleep(8)
            assert (len(venue.connects), len(venue.connections)) == (2, 1)
    assert not gaps_of(tmp_path / "data") and check_books(tmp_path / "data", venue) > 100
    assert landed_trades(tmp_path / "data", "bitget") == Counter(map(key_of, venue.delivered))


async def test_both_of_bges_spellings_land_in_the_same_columns(fast_clock, tmp_path):
    async with open_simulator(rate=0, keep_books=True) as sim:
        for spelling in ("v2", "early"):
            sim["bge"].spelling = spelling
            async with capturing(tmp_path / spelling, feed(sim["bge"], all_channels(sim["bge"]))) as capture:
                await all_live(capture)
                sim.step(5)
                await trio.sleep(1)
            tickers = Archive(tmp_path / spelling / "data").load("tickers")
            assert tickers[["quote_volume_24h", "change_24h", "sequence"]].notna().all(axis=None)
            assert check_books(tmp_path / spelling / "data", sim["bge"]) == 6
