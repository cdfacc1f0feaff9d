"""A seeded Bitget recording that spans hours and a midnight, with the truth beside it."""

from bisect import bisect_right
from random import Random

from recorder.base.times import MINUTE, parse_time
from tests.harness import frames
from tests.harness.journals import Script

START = parse_time("2026-03-01 22:40:00")
SYMBOLS = ("BTCUSDT", "ETHUSDT")


def apply_levels(book, bids, asks):
    for side, levels in zip(book, (bids, asks), strict=True):
        for price, size in levels:
            side.pop(price, None)
            if size:
                side[price] = size


def best_first(book):
    return sorted(book[0].items(), reverse=True), sorted(book[1].items())


def rebuilt(events):
    """The books that a consumer of replay events ends with, by symbol and channel."""
    books = {}
    for event in events:
        key = event.symbol, event.channel
        if event.type == "book":
            if event.is_snapshot:
                books[key] = {}, {}
            if event.in_gap:
                books.pop(key, None)
            elif key in books:
                apply_levels(books[key], event.bids, event.asks)
    return {key: best_first(book) for key, book in books.items()}


class History:
    """A step every 20 s or so. Now and then the socket drops, or an update is lost."""

    def __init__(
        self, data, seed=1, steps=500, every=30 * MINUTE, start=START, symbols=SYMBOLS, on_step=None
    ):
        self.random, self.symbols = Random(seed), symbols
        self.truth = {symbol: [] for symbol in symbols}  # (since when, the book or None)
        self.trades = []
        self._books = {symbol: ({100.0: 1.0}, {101.0: 1.0}) for symbol in symbols}
        self._seq = dict.fromkeys(symbols, 1000)
        with Script(data, start=start, every=every) as self.script:
            self._subscribe()
            for step in range(steps):
                self.script.wait(self.random.uniform(0, 40))
                self._step(self.random.choice(symbols), step)
                if on_step:
                    self.script.flush()
                    on_step(step)
            self.end = self.script.now

    def book_at(self, symbol, ts):
        at = bisect_right(self.truth[symbol], ts, key=lambda entry: entry[0])
        return self.truth[symbol][at - 1][1] if at else None

    def _send_book(self, symbol, bids, asks, snapshot=False):
        self._seq[symbol] += 1
        seq, ms = self._seq[symbol], self.script.now // 10**6 - 5
        ts = self.script.send(
            frames.bitget_book(seq, 0 if snapshot else seq - 1, bids, asks, symbol=symbol, ts=ms)
        )
        self.truth[symbol].append((ts, best_first(self._books[symbol])))

    def _subscribe(self):
        self.script.connect()
        for symbol in self.symbols:
            self._send_book(symbol, *best_first(self._books[symbol]), snapshot=True)

    def _step(self, symbol, step):
        random, script, book = self.random, self.script, self._books[symbol]
        if step % 97 == 96:
            script.disconnect()
            for each in self.symbols:
                self.truth[each].append((script.now - 99, None))
            script.wait(60)
            self._subscribe()
        elif step % 131 == 130:
            self.truth[symbol].append((self.truth[symbol][-1][0] + 1, None))
            self._seq[symbol] += 2
            script.send(frames.bitget_book(self._seq[symbol], self._seq[symbol] - 1, {50: 7}, symbol=symbol))
            script.wait(30)
            self._send_book(symbol, *best_first(book), snapshot=True)
        else:
            bids, asks = (
                [(base + sign * random.randrange(12) / 4, float(random.randrange(4))) for _ in range(3)]
                for base, sign in ((100, -1), (101, 1))
            )
            apply_levels(book, bids, asks)
            self._send_book(symbol, bids, asks)
            ms = script.now // 10**6 - 3
            trade = frames.bitget_trade(
                step + 1, ms, str(100 + random.randrange(5) / 4), str(random.randint(1, 4))
            )
            trade["side"] = random.choice(["buy", "sell"])
            script.send(frames.bitget("trade", [trade], symbol=symbol, ts=ms))
            self.trades.append(trade | {"symbol": symbol})
            if step % 5 == 0:
                candle = frames.bitget_candle(ms - ms % 600_000, step, step, symbol=symbol, ts=ms)
                script.send(frames.bitget_ticker(100 + step, ms, symbol=symbol), candle)
