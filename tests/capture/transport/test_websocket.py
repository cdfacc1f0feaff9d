import trio
from wsproto import ConnectionType, WSConnection, events

from recorder.base.egress import Egress
from recorder.capture.transport.sockets import Poller
from recorder.capture.transport.websocket import open_websocket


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
