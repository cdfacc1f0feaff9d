"""Binance USD-M book frames of our own writing, and a seeded market that sends them, with its truth."""

from bisect import bisect_right
from random import Random

from recorder.base.times import MINUTE, parse_time
from tests.harness.frames import MS, levels
from tests.harness.history import apply_levels, best_first
from tests.harness.journals import Script

MARKET = "usdt-futures"
BOOK = "binance", "BTCUSDT"
START = parse_time("2026-03-01 23:55:00")


def frame(channel, data, **envelope):
    return {"stream": f"btcusdt@{channel}", **envelope, "data": data}


def update(sequence, bids=(), asks=(), ms=MS, channel="depth@0ms"):
    numbers = {"U": sequence, "u": sequence, "pu": sequence - 1}
    return frame(
        channel, {"E": ms + 2, "T": ms, "s": "BTCUSDT", **numbers, "b": levels(bids), "a": levels(asks)}
    )


def snapshot(sequence, bids, asks, limit=None, ms=MS):
    data = {"lastUpdateId": sequence, "E": ms + 2, "T": ms, "bids": levels(bids), "asks": levels(asks)}
    return frame("depth@0ms", data, generated=True, **({"limit": limit} if limit else {}))


def best_quote(sequence, bid, ask, ms=MS):
    quote = {"b": str(bid[0]), "B": str(bid[1]), "a": str(ask[0]), "A": str(ask[1])}
    return frame("bookTicker", {"u": sequence, "s": "BTCUSDT", "T": ms, "E": ms, **quote})


def trade(trade_id, price, ms=MS):
    return frame(
        "trade", {"E": ms, "T": ms, "s": "BTCUSDT", "t": trade_id, "p": str(price), "q": "1", "m": True}
    )


class WanderingMarket:
    """The price wanders out of the reach of shallow snapshots, across a midnight.

    Later snapshots come a few updates late. Now and then a stray bid crosses the book, or a socket drops.
    With `more_channels`, other sockets bring the best five levels and the best quote for a part of the time.
    """

    LIMIT = 12

    def __init__(self, data, seed, steps=400, every=MINUTE, more_channels=False):
        self.random = Random(seed)
        self.truth = []  # (since when, the venue's whole book)
        self._book = {float(p): 1.0 for p in range(800, 1000)}, {float(p): 1.0 for p in range(1001, 1200)}
        self._mid, self._sequence, self._past, self._others = 1000, 100, [], {}
        with Script(data, "binance", start=START, every=every) as self.script:
            self._subscribe()
            for step in range(steps):
                self.script.wait(self.random.uniform(0, 3))
                self._step(step)
                if more_channels:
                    self._other_channels(step)
            self.end = self.script.now

    def book_at(self, ts):
        return self.truth[bisect_right(self.truth, ts, key=lambda entry: entry[0]) - 1][1]

    @property
    def _ms(self):
        return self.script.now // 10**6

    def _subscribe(self):
        self._conn = self.script.connect(MARKET)
        self._past = [(self._sequence, best_first(self._book))]
        self.truth.append((self._send_snapshot(), best_first(self._book)))

    def _send_snapshot(self):
        sequence, (bids, asks) = self.random.choice(self._past[-3:])
        sent = snapshot(sequence, bids[: self.LIMIT], asks[: self.LIMIT], self.LIMIT, self._ms)
        return self.script.send(sent, conn=self._conn)

    def _send_update(self, bids, asks):
        apply_levels(self._book, bids.items(), asks.items())
        self._sequence += 1
        self._past.append((self._sequence, best_first(self._book)))
        ts = self.script.send(update(self._sequence, bids, asks, self._ms), conn=self._conn)
        self.truth.append((ts, best_first(self._book)))

    def _step(self, step):
        random, chance = self.random, self.random.random()
        if chance < 0.01:
            self.script.disconnect(self._conn)
            self.script.wait(5)
            self._subscribe()
        elif chance < 0.03:
            stray = float(self._mid + 40)
            self._send_update({stray: 1.0}, {})
            self.script.wait(random.choice([0.1, 20]))
            self._send_update({}, {stray + 1: 2.0})
            self._send_update({stray: 0.0}, {})
        elif chance < 0.07:
            self._send_snapshot()
        else:
            self._mid += random.randint(-4, 4)
            bids = {price: 0.0 for price in self._book[0] if price >= self._mid}
            asks = {price: 0.0 for price in self._book[1] if price <= self._mid}
            for _ in range(3):
                bids[float(self._mid - random.randint(1, 30))] = float(random.randrange(3))
                asks[float(self._mid + random.randint(1, 30))] = float(random.randrange(3))
            self._send_update(bids, asks)

    def _other_channels(self, step):
        bids, asks = best_first(self._book)
        sent = {
            "depth5": update(self._sequence, bids[:5], asks[:5], self._ms, "depth5@100ms"),
            "bookTicker": best_quote(self._sequence, bids[0], asks[0], self._ms),
            "trade": trade(step + 1, self._mid, self._ms),
        }
        for channel, own in sent.items():
            if self.random.random() < 0.03:
                if channel in self._others:
                    self.script.disconnect(self._others.pop(channel))
                else:
                    self._others[channel] = self.script.connect(MARKET)
            if channel in self._others:
                self.script.send(own, conn=self._others[channel])
