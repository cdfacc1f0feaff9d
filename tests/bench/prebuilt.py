"""Frames of three venues that cost little to send: seeded bodies, made once, with the fields that change.

The shares and sizes are those of docs/scaling.md. No body recurs within a block of the journal.
"""

import struct
import zlib
from itertools import count, cycle
from random import Random

from tests.bench.load import on_wire

_BODIES, _DEPTH = 8000, 200
_GZIP_HEAD = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"


class Bodies:
    def __init__(self, levels):
        self._random = random = Random(levels).random

        def pool(make):
            return cycle([make().encode() for _ in range(_BODIES)])

        def sides(count):
            return f'"asks":[{self._side(1, count())}],"bids":[{self._side(-1, count())}]'

        self.snapshot = sides(lambda: _DEPTH).encode()
        self.updates = pool(lambda: sides(lambda: 1 + int(random() * levels)))
        self.numbers = cycle(
            [(b"%.2f" % (6400 + random() * 9), b"%.4f" % (random() * 9 + 0.001)) for _ in range(_BODIES)]
        )

    def _side(self, sign, count):
        places = (
            range(count) if count == _DEPTH else sorted({int(self._random() * _DEPTH) for _ in range(count)})
        )
        sizes = (
            "0" if count < _DEPTH and self._random() < 0.2 else f"{self._random() * 90 + 0.01:.3f}"
            for _ in places
        )
        return ",".join(
            f'["{6400 + sign * (n + 1) / 100:.2f}","{size}"]' for n, size in zip(places, sizes, strict=True)
        )


def bitget(topic, bodies):
    """A generator that is sent the time in ms, and yields a frame on the wire."""
    arg = f'{{"instType":"{topic.market.upper()}","channel":"{topic.channel}","instId":"{topic.symbol}"}}'
    head = b'{"action":"%s","arg":' + arg.encode() + b',"data":['
    update, snapshot, ms = head % b"update", head % b"snapshot", (yield)
    for number in count(10**12):
        price, size = next(bodies.numbers)
        if topic.kind == "deltas":
            is_first = number == 10**12
            sides, before = (bodies.snapshot, 0) if is_first else (next(bodies.updates), number - 1)
            row = b'{%s,"checksum":0,"seq":%d,"pseq":%d,"ts":"%d"}' % (sides, number, before, ms)
        elif topic.kind == "trades":
            row = b'{"ts":"%d","price":"%s","size":"%s","side":"buy","tradeId":"%d"}' % (
                ms,
                price,
                size,
                number,
            )
        elif topic.kind == "candles":
            row = b'["%d","6400","6410","6399","%s","%s","%d","%d"]' % (ms - ms % 60_000, price, size, ms, ms)
        else:
            row = (
                b'{"lastPr":"6400.01","open24h":"6311.5","high24h":"6498.01","low24h":"6284","change24h":"0.0141",'
                b'"bidPr":"6399.99","askPr":"6400.01","bidSz":"%s","askSz":"%s","baseVolume":"%d.5",'
                b'"quoteVolume":"%d.25","openUtc":"6355.12","changeUtc24h":"0.007","ts":"%d"}'
            ) % (size, size, number % 10**6, number % 10**9, ms)
        is_whole = topic.kind == "ticker" or (topic.kind == "deltas" and is_first)
        ms = yield on_wire(b'%s%s],"ts":%d}' % (snapshot if is_whole else update, row, ms))


def bingx(topic, bodies):
    """As `bitget`. A frame is gzipped as a prebuilt deflate block, and a stored one for what changes."""
    deflater = zlib.compressobj(1, wbits=-15)
    head = b'{"code":0,"dataType":"%s@%s","data":' % (topic.symbol.encode(), topic.channel.encode())
    packed, ms = _GZIP_HEAD + deflater.compress(head) + deflater.flush(zlib.Z_FULL_FLUSH), (yield)
    crc = zlib.crc32(head)
    for number in count(10**12):
        price, size = next(bodies.numbers)
        if topic.kind == "deltas":
            action, sides = (
                (b"all", bodies.snapshot) if number == 10**12 else (b"update", next(bodies.updates))
            )
            rest = b'{"action":"%s","lastUpdateId":%d,"time":%d,%s}}' % (action, number, ms, sides)
        elif topic.kind == "trades":
            rest = b'[{"t":"%d","q":"%s","p":"%s","T":%d,"m":true}]}' % (number, size, price, ms)
        elif topic.kind == "candles":
            prices = b'"o":"6400","h":"6410","l":"6399","c":"%s","v":"%s"' % (price, size)
            form = b'{"K":{"t":%d,%s}}}' if topic.market == "spot" else b'[{"T":%d,%s}]}'
            rest = form % (ms - ms % 60_000, prices)
        else:
            rest = (
                b'{"e":"24hTicker","E":%d,"p":"88.5","P":"1.41","c":"6400.01","L":"%s","h":"6498.01","l":"6284",'
                b'"v":"%d.5","q":"%d.25","o":"6311.5","B":"6399.99","b":"%s","A":"6400.01","a":"%s"}}'
            ) % (ms, size, number % 10**6, number % 10**9, size, size)
        stored = struct.pack("<BHH", 1, len(rest), len(rest) ^ 0xFFFF)
        trailer = struct.pack("<II", zlib.crc32(rest, crc), len(head) + len(rest))
        ms = yield b"\x82" + on_wire(b"".join((packed, stored, rest, trailer)))[1:]


def binance(topic, bodies):
    """As `bitget`. A book's snapshot comes on the socket, as from a replay server, and not by REST."""
    name, symbol = f"{topic.symbol.lower()}@{topic.channel}".encode(), topic.symbol.encode()
    head, is_spot, ms = b'{"stream":"%s","data":' % name, topic.market == "spot", (yield)
    if topic.kind == "deltas":
        snapshot = b'"generated":true,"data":{"lastUpdateId":%d,%s}}' % (10**12, bodies.snapshot)
        ms = yield on_wire(head.replace(b'"data":', snapshot))
    for number in count(10**12 + 1):
        price, size = next(bodies.numbers)
        if topic.kind == "deltas":
            sides = next(bodies.updates).replace(b'"asks"', b'"a"').replace(b'"bids"', b'"b"')
            links = b"" if is_spot else b'"T":%d,"pu":%d,' % (ms, number - 1)
            data = b'"e":"depthUpdate","E":%d,"s":"%s","U":%d,"u":%d,' % (ms, symbol, number, number)
            data += links + sides
        elif topic.kind == "trades":
            data = b'"e":"trade","E":%d,"T":%d,"s":"%s","t":%d,' % (ms, ms, symbol, number)
            data += b'"p":"%s","q":"%s",%s,"m":true' % (
                price,
                size,
                b'"M":true' if is_spot else b'"X":"MARKET"',
            )
        else:
            data = b'"u":%d,"s":"%s","b":"6399.99","B":"%s","a":"6400.01","A":"%s"' % (
                number,
                symbol,
                size,
                price,
            )
            if not is_spot:
                data = b'"e":"bookTicker",%s,"T":%d,"E":%d' % (data, ms, ms)
        ms = yield on_wire(b"%s{%s}}" % (head, data))
