"""Seeded Bitget v2 frames, none repeated: six in ten book updates, three trades, one a ticker."""

from itertools import count
from random import Random

from recorder.base.streams import Stream
from recorder.base.times import HOUR
from recorder.journal import events
from recorder.journal.blocks import Kind
from tests.harness.journals import NOON, Script

CHANNELS = ("books", "trade", "ticker")
START = NOON - NOON % HOUR - 6 * HOUR


def symbols(number):
    return [f"S{at:03}USDT" for at in range(number)]


def frames(names, total, start_ms=START // 10**6, step_ms=0.1, seed=1):
    """(position of the symbol, payload). Every symbol's snapshot comes first."""
    random, ids, sequences = Random(seed).random, count(1_500_000_000_000_000_000), [10**12] * len(names)

    def level(sign, distance, delete=False):
        size = "0" if delete and random() < 0.3 else f"{random() * 9 + 0.001:.4f}"
        return f'["{64000 + sign * (distance + 1) / 100:.2f}","{size}"]'

    def book(at, ms, is_snapshot):
        asks, bids = (
            ",".join(level(sign, n) for n in range(100))
            if is_snapshot
            else ",".join(level(sign, int(random() * 100), True) for _ in range(int(random() * 7)))
            for sign in (1, -1)
        )
        before, sequences[at] = sequences[at] * (not is_snapshot), sequences[at] + 1 + int(random() * 99)
        links = f'"seq":{sequences[at]},"pseq":{before}'
        return f'{{"asks":[{asks}],"bids":[{bids or level(-1, 0)}],"ts":"{ms}",{links}}}'

    def trades(ms):
        side = "buy" if random() < 0.5 else "sell"
        return ",".join(
            f'{{"ts":"{ms}","price":"{64000 + random():.2f}","size":"{random():.6f}",'
            f'"side":"{side}","tradeId":"{next(ids)}"}}'
            for _ in range(1 + int(random() * 2))
        )

    def ticker(at, ms, number):
        return (
            f'{{"instId":"{names[at]}","lastPr":"{64000 + random():.2f}","open24h":"63110.5",'
            '"high24h":"64980.01","low24h":"62840","change24h":"0.0141","bidPr":"63999.99",'
            f'"askPr":"64000.01","bidSz":"{random():.6f}","askSz":"{random():.6f}",'
            f'"baseVolume":"{9000 + number / 999:.4f}","quoteVolume":"{576e6 + number * 64.1:.4f}",'
            f'"openUtc":"63555.12","changeUtc24h":"0.007","ts":"{ms}"}}'
        )

    for number in range(total):
        is_snapshot, choice, ms = number < len(names), random(), int(start_ms + number * step_ms)
        at = number if is_snapshot else int(random() * len(names))
        if is_snapshot or choice < 0.6:
            channel, row = "books", book(at, ms, is_snapshot)
        elif choice < 0.9:
            channel, row = "trade", trades(ms)
        else:
            channel, row = "ticker", ticker(at, ms, number)
        action = "snapshot" if is_snapshot or channel == "ticker" else "update"
        arg = f'{{"instType":"SPOT","channel":"{channel}","instId":"{names[at]}"}}'
        yield at, f'{{"action":"{action}","arg":{arg},"data":[{row}],"ts":{ms + 1}}}'.encode()


def write_journal(data, payloads, step, streams=(), exchange="bitget", start=START):
    """As one connection received them, `step` ns apart."""
    with Script(data, exchange, start) as script:
        conn = script.connect()
        script.note(events.Live(conn, list(streams)))
        for payload in payloads:
            script.now += step
            script.composer.add(script.now, conn, Kind.TEXT, [payload], len(payload))


def write_hours(data, hours, frames_an_hour):
    names, step = symbols(500), HOUR // (frames_an_hour + 1)
    payloads = (payload for _, payload in frames(names, hours * frames_an_hour, step_ms=step / 1e6))
    write_journal(
        data, payloads, step, [Stream("spot", name, channel) for name in names for channel in CHANNELS]
    )
