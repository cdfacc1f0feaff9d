"""Stitching of one connection's frames, a frame at a time and with nothing of the product's."""

from dataclasses import dataclass


@dataclass
class Book:
    levels: dict | None = None  # by side and price; None while it is unknown
    sequence: int = 0
    last_sound: int = 0
    crossed_since: int = 0
    gap: tuple | None = None


class Reference:
    """Frames are dicts, which gain `in_gap`. A gap is (symbol, start, end, reason), with no end if open."""

    def __init__(self):
        self.books, self.seen = {}, set()
        self.frames, self.keyframes, self.trades, self.gaps = [], [], [], []

    def trade(self, ts, symbol, trade_id):
        if (symbol, trade_id) not in self.seen:
            self.seen.add((symbol, trade_id))
            self.trades.append((ts, symbol, trade_id))

    def book(self, ts, symbol, sequence, previous, levels):
        """A snapshot if `previous` is 0."""
        book = self.books.setdefault(symbol, Book())
        self.frames.append(frame := {"ts": ts, "symbol": symbol, "levels": levels, "in_gap": False})
        if book.levels is not None and previous != book.sequence:
            self._end_crossing(book, symbol, ts)
            book.levels, book.gap = None, (book.last_sound, "sequence_gap") if previous else None
        if not previous:
            if book.gap:
                self.gaps.append((symbol, book.gap[0], ts, book.gap[1]))
            book.levels, book.gap = {}, None
        if book.levels is None:
            frame["in_gap"] = True
            return
        book.levels = {key: size for key, size in (book.levels | levels).items() if size}
        book.sequence, book.last_sound = sequence, ts
        bids, asks = ([price for side, price in book.levels if side == each] for each in ("bid", "ask"))
        if bids and asks and max(bids) >= min(asks):
            frame["in_gap"] = True
            book.crossed_since = book.crossed_since or ts - 1
        elif book.crossed_since:
            self._end_crossing(book, symbol, ts)
            self.keyframes.append({"ts": ts, "symbol": symbol, "levels": book.levels})

    def open_gaps(self):
        lost = [(symbol, book.gap[0], None, book.gap[1]) for symbol, book in self.books.items() if book.gap]
        crossed = [(symbol, book) for symbol, book in self.books.items() if book.crossed_since]
        return lost + [(symbol, book.crossed_since, None, "crossed_book") for symbol, book in crossed]

    def _end_crossing(self, book, symbol, ts):
        if book.crossed_since:
            self.gaps.append((symbol, book.crossed_since, ts, "crossed_book"))
            book.crossed_since = 0
