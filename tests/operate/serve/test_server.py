import gzip
import json
from contextlib import suppress

import httpx
import pytest
import trio
import trio_websocket

from recorder import Archive
from recorder.base.times import MINUTE
from tests.harness import binance_books
from tests.harness.captures import numbers
from tests.harness.commands import recorder_async
from tests.harness.daemons import capturing, serving, until
from tests.harness.history import START, apply_levels, best_first
from tests.harness.journals import Script, roll


def bitget_request(channel, symbol="BTCUSDT", kind="SPOT", op="subscribe"):
    return json.dumps({"op": op, "args": [{"instType": kind, "channel": channel, "instId": symbol}]})


async def hear(socket):
    with trio.fail_after(60):
        message = await socket.get_message()
    text = gzip.decompress(message).decode() if isinstance(message, bytes) else message
    return json.loads(text) if text.startswith("{") else text


async def test_a_book_joined_midway_opens_with_a_snapshot_that_passes_the_venues_checksums(real, tmp_path):
    start, symbols = "2022-04-07 00:08:10", ["AVAXUSDT", "CULTUSDT", "EOSUSDT", "SUNUSDT"]
    expected = len(list(Archive(real).replay(symbol=symbols, table="books", start=start)))
    async with serving(real, "--from", start) as url:
        async with capturing(
            tmp_path, {"exchange": "bitget", "url": url, "symbols": symbols, "channels": "books"}
        ) as capture:
            await until(lambda: capture.status()[0].frames == expected)
        assert (
            f"checksums: {expected} of {expected} ok"
            in (await recorder_async("verify", "--data", tmp_path / "data")).stdout
        )


async def test_connections_that_share_a_clock_and_one_that_joins_late(history):
    async with serving(history.data, "--speed", 1500, "--from", START + 5 * MINUTE) as url:
        async with trio_websocket.open_websocket_url(
            f"{url}/v2/ws/public?session=a", message_queue_size=999
        ) as early:
            await early.send_message(bitget_request("trade"))
            assert (await hear(early))["event"] == "subscribe"
            reached = [int((await hear(early))["ts"]) for _ in range(10)][-1]
            async with trio_websocket.open_websocket_url(
                f"{url}/v2/ws/public?session=a", message_queue_size=999
            ) as late:
                await late.send_message(bitget_request("books"))
                _, snapshot, update = [await hear(late) for _ in range(3)]
                await late.send_message("ping")
                await late.send_message(bitget_request("books", "NOPEUSDT"))
                while (reply := await hear(late)) != "pong":
                    pass
                while "event" not in (reply := await hear(late)):
                    pass
        (opening,), (following,) = snapshot["data"], update["data"]
    assert snapshot["action"] == "snapshot" and int(following["ts"]) > reached and reply["code"] == 30001
    assert following["pseq"] in (0, opening["seq"])
    truths = [book for _, book in history.truth["BTCUSDT"]]
    assert (numbers(opening["bids"]), numbers(opening["asks"])) in truths


async def test_depths_that_were_not_recorded_are_made_from_the_fullest_book(recorded):
    async with serving(recorded.data) as url, trio_websocket.open_websocket_url(url) as bingx:
        await bingx.send_message(
            json.dumps({"id": "7", "reqType": "sub", "dataType": "BTC-USDT@depth5@500ms"})
        )
        assert (await hear(bingx))["id"] == "7"
        async with trio_websocket.open_websocket_url(f"{url}/ws/v1/pub/order-books/BTC_USDT") as bitopro:
            first = await hear(bitopro)
        assert (first["limit"], len(first["bids"])) == (5, 5)
        book = {}, {}
        for event in Archive(recorded.data).replay("bingx", table="books"):
            apply_levels(book, event.bids, event.asks)
            while (frame := await hear(bingx)) == "Ping":
                pass
            assert [numbers(frame["data"][side]) for side in ("bids", "asks")] == [
                side[:5] for side in best_first(book)
            ]
        assert await hear(bingx) == "Ping"


async def test_private_feeds_and_unknown_pairs_are_refused(recorded):
    async with serving(recorded.data) as url:
        for path, status in (("/v2/ws/private", 403), ("/ws/v1/pub/trades/NO_PE", 200)):
            with pytest.raises(trio_websocket.ConnectionRejected) as refusal:
                async with trio_websocket.open_websocket_url(url + path):
                    pass
            assert refusal.value.status_code == status
        async with httpx.AsyncClient() as http:
            assert (await http.get(url.replace("ws", "http"))).status_code >= 400
        async with trio_websocket.open_websocket_url(url + "/v2/ws/public") as socket:
            for request in ('{"op":"login","args":[]}', bitget_request("orders", "default"), "{"):
                await socket.send_message(request)
                assert (await hear(socket))["event"] == "error"


async def test_a_broken_client_costs_the_others_nothing(history):
    handshake = (
        b"GET /v2/ws/public HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
    )
    ping, close = b"\x89\x80\0\0\0\0", b"\x88\x80\0\0\0\0"
    async with serving(history.data) as url:
        for steps in (
            [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"],
            [b"\x16\x03\x01 a TLS hello\r\n\r\n"],
            [handshake[:20]],
            [handshake + ping],
            [handshake, ping + close + ping],
            [handshake, b"\x81\x02no"],
        ):
            async with await trio.open_tcp_stream("127.0.0.1", int(url.rpartition(":")[2])) as stream:
                for data in steps:
                    await stream.send_all(data)
                    if data == handshake:
                        assert (await stream.receive_some()).startswith(b"HTTP/1.1 101")
                await stream.send_eof()
                with trio.fail_after(60), suppress(trio.BrokenResourceError):
                    while await stream.receive_some():  # until the server has dealt with it, and hangs up
                        pass
        async with trio_websocket.open_websocket_url(url + "/v2/ws/public") as socket:
            await socket.send_message("ping")
            assert await hear(socket) == "pong"


async def test_the_log_names_a_stream_that_is_acknowledged_and_was_not_recorded(tmp_path):
    with Script(tmp_path, "binance") as script:
        script.send(binance_books.trade(1, 100))
    roll(tmp_path)
    request = {"method": "SUBSCRIBE", "params": ["btcusdt@trade", "dogeusdt@trade"], "id": 1}
    log = []
    async with (
        serving(tmp_path, log=log) as url,
        trio_websocket.open_websocket_url(f"{url}/stream") as socket,
    ):
        await socket.send_message(json.dumps(request))
        assert await hear(socket) == {"result": None, "id": 1}
        assert (await hear(socket))["stream"] == "btcusdt@trade"
    (warning,) = [line for line in log if "not recorded" in line]
    assert "binance DOGEUSDT trade" in warning
