"""A seeded whole market as Bitget v2 frames, with the mix and sizes of real captures, and valid checksums.

A few symbols are made level by level. The digits of their sizes are letters, which each copy replaces with
digits in an order of its own, so that copies cost little to make and do not compress against each other.
"""

import heapq
import zlib
from itertools import chain, zip_longest
from random import Random

from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND
from recorder.journal import events
from recorder.journal.blocks import Kind
from tests.bench.workload import START
from tests.harness.journals import Script

CHANNELS = ("books", "trade", "ticker", "candle1m")
_ORIGINALS, _DEPTH, _BARS, _SYMBOLS_A_SOCKET = 10, 200, 500, 12
_LETTERS = bytes(range(1, 10))  # control characters, which no frame has
_AS_LETTERS = str.maketrans("123456789", _LETTERS.decode())
_START_MS = START // MILLISECOND


def _original(seed, seconds):
    """(ms, channel, action, data, the text that a book's checksum covers), some 3.7 a second."""
    random, book, sequence, trade_id = Random(seed).random, ({}, {}), 10**12, 10**18

    def size():
        return f"{random() * 900 + 0.01:.2f}".translate(_AS_LETTERS)

    def price(ticks):
        return f"@.{5000 + ticks:04}"  # each copy has its own whole number for the @

    def book_frame(ms, is_snapshot):
        nonlocal sequence
        sides = []
        for levels, sign in zip(book, (-1, 1), strict=True):
            count = int(random() * 125)
            places = range(_DEPTH) if is_snapshot else sorted({int(random() * _DEPTH) for _ in range(count)})
            changes = {at: "0" if not is_snapshot and random() < 0.2 else size() for at in places}
            levels.update(changes)
            sides.append(",".join(f'["{price(sign * (at + 1))}","{each}"]' for at, each in changes.items()))
        best = (
            [(price(sign * (at + 1)), each) for at, each in levels.items() if each != "0"][:25]
            for levels, sign in zip(book, (-1, 1), strict=True)
        )
        covered = ":".join(chain.from_iterable(chain.from_iterable(zip_longest(*best, fillvalue=()))))
        before, sequence = sequence * (not is_snapshot), sequence + 1 + int(random() * 99)
        links = f'"checksum":#,"seq":{sequence},"pseq":{before},"ts":"{ms}"'
        return f'{{"asks":[{sides[1]}],"bids":[{sides[0]}],{links}}}', covered

    def trades(ms, count):
        nonlocal trade_id
        return ",".join(
            f'{{"ts":"{ms}","price":"{price(int(random() * 9))}","size":"{size()}",'
            f'"side":"{"buy" if random() < 0.5 else "sell"}","tradeId":"{(trade_id := trade_id + 1)}"}}'
            for _ in range(count)
        )

    def bars(ms, count):
        return ",".join(
            f'["{ms - ms % 60_000 - 60_000 * back}",'
            + "".join(f'"{price(int(random() * 90))}",' for _ in range(4))
            + f'"{size()}","{size()}","{size()}"]'
            for back in reversed(range(count))
        )

    def ticker(ms):
        return (
            f'{{"lastPr":"{price(int(random() * 9))}","open24h":"@.4115","high24h":"@.9801","low24h":"@.284",'
            f'"change24h":"0.0141","bidPr":"{price(-1)}","askPr":"{price(1)}","bidSz":"{size()}",'
            f'"askSz":"{size()}","baseVolume":"77{size()}","quoteVolume":"5760{size()}",'
            f'"openUtc":"@.5512","changeUtc24h":"0.007","ts":"{ms}"}}'
        )

    ms = _START_MS
    yield ms, "books", "snapshot", *book_frame(ms, True)
    yield ms, "trade", "snapshot", trades(ms, 50), ""
    yield ms, "candle1m", "snapshot", bars(ms, _BARS), ""
    while (ms := ms + 1 + int(random() * 540)) < _START_MS + 1000 * seconds:
        if (choice := random()) < 0.57:
            yield ms, "books", "update", *book_frame(ms, False)
        elif choice < 0.88:
            yield ms, "ticker", "snapshot", ticker(ms), ""
        elif choice < 0.94:
            yield ms, "trade", "update", trades(ms, 1 + int(random() * 2)), ""
        else:
            yield ms, "candle1m", "update", bars(ms, 1), ""


def _copy(number, original):
    random = Random(number)
    digits, whole = bytes.maketrans(_LETTERS, bytes(random.sample(b"123456789", 9))), b"%d" % (number + 1)
    delay = int(random.random() * 1000 * MILLISECOND)
    for ms, channel, action, data, covered in original:
        arg = f'{{"instType":"SPOT","channel":"{channel}","instId":"S{number}USDT"}}'
        frame = f'{{"action":"{action}","arg":{arg},"data":[{data}],"ts":{ms}}}'.encode()
        crc = zlib.crc32(covered.encode().translate(digits).replace(b"@", whole))
        frame = frame.translate(digits).replace(b"@", whole).replace(b"#", b"%d" % (crc - (crc >> 31 << 32)))
        yield ms * MILLISECOND + delay, number, frame


def write_market(data, symbols, seconds):
    """A journal as capture leaves it. Returns the MB of frames."""
    originals, size = [list(_original(seed, seconds)) for seed in range(_ORIGINALS)], 0
    with Script(data, start=START) as script:
        conns = []
        for first in range(0, symbols, _SYMBOLS_A_SOCKET):
            names = [f"S{number}USDT" for number in range(first, min(first + _SYMBOLS_A_SOCKET, symbols))]
            conns.append(script.connect())
            script.note(events.Live(conns[-1], [Stream("spot", n, c) for n in names for c in CHANNELS]))
        copies = (_copy(number, originals[number % _ORIGINALS]) for number in range(symbols))
        for script.now, number, frame in heapq.merge(*copies, key=lambda each: each[0]):
            script.composer.add(
                script.now, conns[number // _SYMBOLS_A_SOCKET], Kind.TEXT, [frame], len(frame)
            )
            size += len(frame)
    return size / 1e6
