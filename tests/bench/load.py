"""A TLS WebSocket server that sends prebuilt bytes, so that it is never the bottleneck."""

import json
import socket
import ssl
import time

import trustme
from wsproto import WSConnection, events
from wsproto.connection import ConnectionType

PING = b"\x89\x04done"


def on_wire(payload):
    size = len(payload)
    length = (
        bytes([size])
        if size < 126
        else b"\x7e" + size.to_bytes(2)
        if size < 2**16
        else b"\x7f" + size.to_bytes(8)
    )
    return b"\x81" + length + payload


class LoadServer:
    def __init__(self, folder):
        authority, self._context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(self._context)
        self.authority = folder / "authority.pem"
        authority.cert_pem.write_to_path(self.authority)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=128)
        self._listener.settimeout(60)
        self.url = f"wss://127.0.0.1:{self._listener.getsockname()[1]}"
        self.clients = []

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for each in (self._listener, *(client for client, _ in self.clients)):
            each.close()

    def accept(self, count):
        """Acknowledges each client's subscriptions, and orders the clients by their first symbol."""
        found = []
        for _ in range(count):
            raw = self._listener.accept()[0]
            raw.settimeout(120)
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client, protocol = (
                self._context.wrap_socket(raw, server_side=True),
                WSConnection(ConnectionType.SERVER),
            )
            target = _expect(client, protocol, events.Request).target
            client.sendall(protocol.send(events.AcceptConnection()))
            found.append((_acknowledge(client, protocol, target), client, protocol))
        self.clients = [entry[1:] for entry in sorted(found, key=lambda entry: entry[0])]

    def send(self, data):
        self.clients[0][0].sendall(data)

    def flood(self, data):
        """Seconds until the client has read it all."""
        began = time.perf_counter()
        self.clients[0][0].sendall(data)
        self.settle()
        return time.perf_counter() - began

    def pace(self, schedule):
        """Sends each (ns from now, client, bytes) on its own. Returns the times just before sending."""
        sent, began, senders = [], time.time_ns(), [client.sendall for client, _ in self.clients]
        for due, at, data in schedule:
            if (wait := began + due - time.time_ns()) > 0:
                time.sleep(wait / 1e9)
            sent.append(time.time_ns())
            senders[at](data)
        self.settle()
        return sent

    def settle(self):
        for client, _ in self.clients:
            client.sendall(PING)
        for client, protocol in self.clients:
            _expect(client, protocol, events.Pong)

    def hang_up(self):
        for client, _ in self.clients:
            client.sendall(b"\x88\x02\x03\xe8")
            client.close()


def _acknowledge(client, protocol, target):
    """In the way of Bitget or of Binance. Returns the client's first symbol."""
    if "streams=" in target:
        return target
    request = json.loads(_expect(client, protocol, events.TextMessage).data)
    if "params" in request:
        client.sendall(on_wire(json.dumps({"result": None, "id": request["id"]}).encode()))
        return min(request["params"])
    acks = (json.dumps({"event": "subscribe", "arg": arg}).encode() for arg in request["args"])
    client.sendall(b"".join(map(on_wire, acks)))
    return min(arg["instId"] for arg in request["args"])


def _expect(client, protocol, kind):
    while True:
        for event in protocol.events():
            if isinstance(event, kind):
                return event
        data = client.recv(2**16)
        assert data, "the client hung up"
        protocol.receive_data(data)
