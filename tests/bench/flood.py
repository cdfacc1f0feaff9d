"""Floods one TLS socket for some seconds, with the frames of Bitget and with the smaller ones of Binance."""

import statistics
import time
from itertools import count, cycle
from types import SimpleNamespace

from recorder.base.storage.folder import LocalFolder
from recorder.journal.blocks import Kind, read_blocks
from recorder.journal.segments import all_segments, read_segment
from recorder.journal.tail import Tail
from tests.bench import prebuilt, workload
from tests.bench.load import on_wire
from tests.bench.measuring import REPEATS, report
from tests.bench.sockets import running
from tests.bench.whole_market import BINANCE_TURNS

SECONDS = 5
SYMBOLS = workload.symbols(16)
FRAMES_A_ROUND = 20_000  # over 4 MB, so that no block of the journal holds a frame twice
_BINANCE_CHANNELS = {"quote": "bookTicker", "deltas": "depth@100ms", "trades": "trade"}


def bitget_rounds():
    """Each round opens with the books' snapshots, so one can follow itself."""
    return cycle([b"".join(on_wire(payload) for _, payload in workload.frames(SYMBOLS, FRAMES_A_ROUND))])


def binance_rounds():
    """One round of frames is made. Each repeat changes the leading digits of its ids."""
    bodies, ms, turns, snapshots = prebuilt.Bodies(12), time.time_ns() // 10**6, [], []
    for kind, times in BINANCE_TURNS.items():
        for symbol in SYMBOLS:
            topic = SimpleNamespace(market="spot", symbol=symbol, channel=_BINANCE_CHANNELS[kind], kind=kind)
            frames = prebuilt.binance(topic, bodies)
            next(frames)
            turns += [frames] * times
            if kind == "deltas":
                snapshots.append(frames.send(ms))
    turns = turns[::2] + turns[1::2]
    data = b"".join(turns[number % len(turns)].send(ms) for number in range(FRAMES_A_ROUND))
    for number in count(1001):
        yield (b"".join(snapshots) + data).replace(b":1000000", b":%d000" % number)


def wait_for_journal(data, exchange, ts):
    """Until a record from after `ts` can be read back."""
    folder = LocalFolder(data)
    tail = Tail(folder)
    while True:
        newest = max(all_segments(folder, exchange), key=lambda segment: segment.first)
        if tail.last(newest) >= ts:
            return
        time.sleep(0.01)


def journalled_frames(data, exchange):
    folder, frames = LocalFolder(data), 0
    for segment in all_segments(folder, exchange):
        for block in read_blocks(read_segment(folder, segment)):
            runs = zip(block.index.count, block.index.kind, strict=True)
            frames += sum(number for number, kind in runs if kind == Kind.TEXT)
    return frames


def frames_a_second(peer, mode, exchange, rounds):
    """Ours is timed until the journal has them. The peer is timed only until it has read them."""
    with running(peer, mode, [SYMBOLS], exchange, roll_every="1d") as contender:
        server, first = contender.server, next(rounds)
        began, sent = time.perf_counter(), 0
        while time.perf_counter() - began < SECONDS:
            server.send(next(rounds) if sent else first)
            sent += FRAMES_A_ROUND
        server.settle()
        if mode != "ours":
            return sent / (time.perf_counter() - began)
        last = time.time_ns()
        server.send(on_wire(b"{}"))
        wait_for_journal(contender.folder / "data", exchange, last)
        rate = sent / (time.perf_counter() - began)
        assert journalled_frames(contender.folder / "data", exchange) >= sent, "frames were dropped"
        assert len(server.clients) == 1 and not contender.status()["resyncs"]
        return rate


def floods(peer):
    for exchange, rounds in (("bitget", bitget_rounds), ("binance", binance_rounds)):
        turns = [
            [frames_a_second(peer, mode, exchange, rounds()) for mode in ("ours", "record")]
            for _ in range(REPEATS)
        ]
        size = len(next(rounds())) // FRAMES_A_ROUND
        work = f"Capture over TLS, flat out for {SECONDS} s, {exchange}'s frames of {size} B"
        report(work, *map(statistics.median, zip(*turns, strict=True)), "frames/s", at_least=10)
