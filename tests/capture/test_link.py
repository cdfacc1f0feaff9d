import trio
from wsproto import ConnectionType, WSConnection, events

from recorder.capture.link import open_link
from recorder.capture.wire import Pump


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
    pump, received = Pump(), []
    nursery.start_soon(trio.serve_listeners, serve, listeners)
    nursery.start_soon(pump.run)
    async with open_link(f"ws://127.0.0.1:{listeners[0].socket.getsockname()[1]}", pump) as link:
        link.start(lambda: 0, lambda now, opcode, payloads: received.extend(payloads), print)
        await link.close()
    assert received == [b"last"]
