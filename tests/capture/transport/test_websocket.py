import ssl
from contextlib import suppress

import trio
import trustme
from wsproto import ConnectionType, WSConnection, events

from recorder.base.egress import Egress
from recorder.capture.transport.sockets import Poller, tls_context
from recorder.capture.transport.websocket import open_websocket
from tests.harness.daemons import until


async def test_a_ping_and_a_frame_that_cross_our_goodbye_cost_nothing(nursery):
    async def serve(stream):
        server = WSConnection(ConnectionType.SERVER)
        async for data in stream:
            server.receive_data(data)
            for event in server.events():
                if isinstance(event, events.Request):
                    await stream.send_all(server.send(events.AcceptConnection()))
                else:
                    await stream.send_all(b"\x89\x00")
                    await trio.sleep(0.1)
                    await stream.send_all(b"\x81\x04last" + server.send(event.response()))

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    poller, received = Poller(), []
    nursery.start_soon(trio.serve_listeners, serve, listeners)
    nursery.start_soon(poller.run)
    async with open_websocket(
        f"ws://127.0.0.1:{listeners[0].socket.getsockname()[1]}", poller, Egress()
    ) as link:
        link.start(lambda: 0, lambda now, opcode, payloads: received.extend(payloads), print)
        await link.close()
    assert received == [b"last"]


async def test_a_tls_goodbye_in_the_same_read_as_data_ends_the_connection_at_once(
    nursery, tmp_path, monkeypatch
):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    tls_context.cache_clear()
    started = trio.Event()

    async def serve(stream):
        incoming, outgoing, server = ssl.MemoryBIO(), ssl.MemoryBIO(), WSConnection(ConnectionType.SERVER)
        tls = context.wrap_bio(incoming, outgoing, server_side=True)
        while not list(server.events()):
            incoming.write(await stream.receive_some())
            with suppress(ssl.SSLWantReadError):
                server.receive_data(tls.read(4096))
            await stream.send_all(outgoing.read())
        tls.write(server.send(events.AcceptConnection()))
        await stream.send_all(outgoing.read())
        await started.wait()
        tls.write(b"\x81\x04last")
        with suppress(ssl.SSLWantReadError):
            tls.unwrap()
        await stream.send_all(outgoing.read())
        await trio.sleep_forever()  # TCP stays open

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    poller, received = Poller(), []
    nursery.start_soon(trio.serve_listeners, serve, listeners)
    nursery.start_soon(poller.run)
    async with open_websocket(
        f"wss://127.0.0.1:{listeners[0].socket.getsockname()[1]}", poller, Egress()
    ) as websocket:
        tls_context.cache_clear()
        websocket.start(lambda: 0, lambda now, opcode, payloads: received.extend(payloads), print)
        started.set()
        await until(lambda: received)
        assert received == [b"last"] and websocket.ended.is_set()
