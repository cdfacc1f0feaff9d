import gzip
import json
import math
from urllib.parse import urlsplit

import httpx
import pytest
import trio
import trio.testing
import trio_websocket

from recorder.venues.simulator import open_simulator


class Client:
    """A plain WebSocket client that inflates and parses what it gets."""

    def __init__(self, socket):
        self.socket = socket
        self.close_code = None

    async def send(self, message):
        await self.socket.send_message(message if isinstance(message, str) else json.dumps(message))

    async def receive(self):
        message = await self.socket.get_message()
        text = gzip.decompress(message).decode() if isinstance(message, bytes) else message
        return json.loads(text) if text.startswith("{") else text

    async def collect(self, seconds=0.001):
        """Everything that arrives in that time, or before the connection ends."""
        messages = []
        with trio.move_on_after(seconds):
            try:
                while True:
                    messages.append(await self.receive())
            except trio_websocket.ConnectionClosed as closed:
                self.close_code = closed.reason.code
        return messages

    async def ask(self, message):
        await self.send(message)
        return await self.collect()


@pytest.fixture
async def sim():
    """Markets move only when a test steps them."""
    # pytest-trio takes its clock from a test's own arguments, so a fixture cannot supply it.
    assert isinstance(trio.lowlevel.current_clock(), trio.testing.MockClock)
    async with open_simulator(rate=0, extra_symbols=1100, keep_books=True) as simulator:
        yield simulator


@pytest.fixture
def connect(nursery):
    async def connect(url):
        parts = urlsplit(url)
        socket = await trio_websocket.connect_websocket(
            nursery,
            parts.hostname,
            parts.port,
            url.removeprefix(f"ws://{parts.netloc}"),
            use_ssl=False,
            message_queue_size=math.inf,
            max_message_size=32 << 20,
            receive_buffer_size=1 << 20,
        )
        return Client(socket)

    return connect


@pytest.fixture
def refusal():
    async def status(url):
        with pytest.raises(trio_websocket.ConnectionRejected) as refused:
            async with trio_websocket.open_websocket_url(url):
                pass
        return refused.value.status_code

    return status


@pytest.fixture
async def http():
    # Plain HTTP only, so there is no need to spend time loading certificates.
    async with httpx.AsyncClient(verify=False, timeout=None) as client:
        yield client


@pytest.fixture
def rebuild():
    def apply(updates):
        """The book after a list of (bids, asks), best first."""
        sides = ({}, {})
        for update in updates:
            for side, levels in zip(sides, update, strict=True):
                side.update(levels)
        return tuple(
            sorted(((p, s) for p, s in side.items() if float(s)), key=lambda level: sign * float(level[0]))
            for side, sign in zip(sides, (-1, 1), strict=True)
        )

    return apply
