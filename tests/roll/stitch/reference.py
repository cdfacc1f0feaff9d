"""Stitching of one connection's frames, a frame at a time and with nothing of the product's."""

from dataclasses import dataclass, field


@dataclass
class Book:
    levels: dict | None = None  # by side and price; None while it is unknown
    sequence: int = 0
    last_sound: int = 0
    crossed: list = field(default_factory=list)  # the frames since it became so
    gap: tuple | None = None


class Reference:
    """Frames are dicts, which gain `in_gap`. A gap is (symbol, start, end, reason), with no end if open."""

    def __init__(self):
        self.books, self.seen = {}, set()
        self.frames, self.trades, self.gaps = [], [], []

    def trade(self, ts, symbol, trade_id):
        if (symbol, trade_id) not in self.seen:
            self.seen.add((symbol, trade_id))
            self.trades.append((ts, symbol, trade_id))

    def book(self, ts, symbol, sequence, previous, levels):
        """A snapshot if `previous` is 0."""
        book = self.books.setdefault(symbol, Book())
        self.frames.append(frame := {"ts": ts, "symbol": symbol, "levels": levels, "in_gap": False})
        if book.levels is not None and previous != book.sequence:
            if since := self._condemn(book):
                self.gaps.append((symbol, since, ts, "crossed_book"))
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
        book.crossed = [*book.crossed, frame] if bids and asks and max(bids) >= min(asks) else []

    def end_segment(self):
        """A book that is still crossed is unknown since it became so."""
        for book in self.books.values():
            if since := self._condemn(book):
                book.levels, book.gap = None, (since, "crossed_book")

    def open_gaps(self):
        return [(symbol, book.gap[0], None, book.gap[1]) for symbol, book in self.books.items() if book.gap]

    def _condemn(self, book):
        frames, book.crossed = book.crossed, []
        for frame in frames:
            frame["in_gap"] = True
        return frames and frames[0]["ts"] - 1
