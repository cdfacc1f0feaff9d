"""Many books that keep their levels' texts, and the venue's CRC-32 of each after each of its frames."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.groups import lengths, offsets, ranges, slices
from recorder.arrays.levels import as_lists, bid_flags, levels_of
from recorder.arrays.types import Array, Indices
from recorder.book import array_book
from recorder.book.many_books import level_order
from recorder.book.raw_book import CHECKSUM_LEVELS
from recorder.venues.book_shapes import LEVEL_TEXTS

_FRAMES_AT_ONCE = 64  # of one book
_CELLS_AT_ONCE = 2**19  # levels times frames, at most
# The columns of a level. The last two are the places of its price's and its size's text.
_KEY = 0
_SIZE = 1
_TEXTS = slice(2, 4)
_NO_TEXTS: Array = pa.array([], pa.string())


@dataclass
class TextBook:
    keys: array_book.Levels = field(default_factory=lambda: np.empty(0))  # the first column of an array book
    texts: Array = field(default_factory=lambda: _NO_TEXTS)  # the prices, and then the sizes
    frames: list[int] = field(default_factory=list)  # rows of the table that are yet to be applied


def apply_frames(books: Sequence[TextBook], table: pa.Table) -> Indices:
    """Returns the checksum after each row of `table`, a book table in working layout with its texts."""
    bounds, _ = levels_of(table)
    _, texts = levels_of(table, LEVEL_TEXTS)
    words = pa.concat_arrays([texts["price"], texts["size"], *(book.texts for book in books)])
    levels = _new_levels(table)
    states = _held_levels(books, first_word=2 * len(levels))

    checksums = np.zeros(table.num_rows, np.int64)
    most_frames = max(len(book.frames) for book in books)
    for done in range(0, most_frames, _FRAMES_AT_ONCE):
        waiting = [at for at, book in enumerate(books) if len(book.frames) > done]
        turns = [books[at].frames[done : done + _FRAMES_AT_ONCE] for at in waiting]
        cells = lengths(turns) * (lengths([states[at] for at in waiting]) + 256)
        for part in slices(cells, _CELLS_AT_ONCE):
            frames = np.concatenate(turns[part])
            sizes = bounds[frames + 1] - bounds[frames]
            updates = levels.take(ranges(bounds[frames], sizes), axis=0)
            step = _Lifetimes([states[at] for at in waiting[part]], lengths(turns[part]), updates, sizes)
            checksums[frames] = step.checksums(words)
            for at, state in zip(waiting[part], step.final_books(), strict=True):
                states[at] = state
    for book, state in zip(books, states, strict=True):
        book.keys = state[:, _KEY].copy()
        book.texts = words.take(state[:, _TEXTS].T.astype(np.int64).ravel())
        book.frames = []
    return checksums


def _new_levels(table: pa.Table) -> array_book.Levels:
    """The table's levels. Among the texts, all their prices come first, and then all their sizes."""
    bounds, numbers = levels_of(table)
    count = bounds[-1]
    price = numbers["price"].cast(pa.float64())
    size = numbers["size"].cast(pa.float64())
    keys_and_sizes = array_book.to_levels(price, size, bid_flags(table, bounds))
    return np.column_stack((keys_and_sizes, np.arange(count), np.arange(count, 2 * count)))


def _held_levels(books: Sequence[TextBook], first_word: int) -> list[array_book.Levels]:
    """Each book's levels so far. Only whether a size is 0 matters, so all get the size 1."""
    counts = lengths([book.keys for book in books])
    price_places = ranges(first_word + 2 * offsets(counts)[:-1], counts)
    size_places = price_places + np.repeat(counts, counts)
    keys = np.concatenate([book.keys for book in books])
    return _split(np.column_stack((keys, np.ones(len(keys)), price_places, size_places)), offsets(counts))


def _split(rows: array_book.Levels, bounds: Indices) -> list[array_book.Levels]:
    return [rows[start:end] for start, end in pairwise(bounds.tolist())]


class _Lifetimes:
    """Some books through a few frames each. A level stands from its frame until the next at its price."""

    def __init__(
        self, starts: list[array_book.Levels], counts: Indices, updates: array_book.Levels, sizes: Indices
    ) -> None:
        """Each book has `counts` frames, and each frame `sizes` rows of `updates`."""
        first_frame = offsets(counts)  # of each book; frames are numbered through all books
        held = lengths(starts)
        books = np.arange(len(starts))
        self._frame_count = int(first_frame[-1])
        self._book_count = len(starts)
        self._rows = rows = np.concatenate([*starts, updates])
        book = np.concatenate((np.repeat(books, held), np.repeat(np.repeat(books, counts), sizes)))
        frame_of_update = np.repeat(np.arange(self._frame_count), sizes)
        born = np.concatenate((np.repeat(first_frame[:-1], held), frame_of_update))

        order = level_order(rows, book)
        keys = rows[:, _KEY][order]
        book = book[order]
        born = born[order]
        is_replaced = np.zeros(len(order), bool)
        is_replaced[:-1] = (keys[1:] == keys[:-1]) & (book[1:] == book[:-1])
        lives = np.where(is_replaced, np.roll(born, -1), first_frame[1:][book]) - born  # in frames
        kept = np.flatnonzero((rows[:, _SIZE][order] != 0) & (lives > 0))
        self._order = order[kept]
        self._book = book[kept]
        self._born = born[kept]
        self._lives = lives[kept]
        self._is_ask = ~np.signbit(keys[kept])
        self._stays = ~is_replaced[kept]

    def final_books(self) -> list[array_book.Levels]:
        bounds = np.searchsorted(self._book[self._stays], np.arange(self._book_count + 1))
        return _split(self._rows.take(self._order[self._stays], axis=0), bounds)

    def checksums(self, words: Array) -> Indices:
        """Signed, of the best levels' texts with colons between, bids and asks in turn."""
        best, counts = self._best_levels()
        bids, asks = counts.reshape(2, -1)
        frame_starts = offsets(bids + asks)
        rank = ranges(np.zeros(len(counts), np.int64), counts)  # within its side
        is_ask = np.arange(len(rank)) >= bids.sum()
        opposite_count = np.repeat(np.concatenate((asks, bids)), counts)
        opposite_before = np.minimum(np.where(is_ask, rank + 1, rank), opposite_count)
        in_turn = np.empty(len(best), np.int64)
        in_turn[np.repeat(np.tile(frame_starts[:-1], 2), counts) + rank + opposite_before] = best
        texts = words.take(self._rows[:, _TEXTS].take(in_turn, axis=0).astype(np.int32).ravel())
        lists = as_lists(2 * frame_starts, texts)
        joined = pc.call_function("binary_join", [lists, ":"]).cast(pa.binary()).to_pylist()
        return np.fromiter(map(zlib.crc32, joined), np.uint32).view(np.int32).astype(np.int64)

    def _best_levels(self) -> tuple[Indices, Indices]:
        """The rows of the best bids of each frame, then of its best asks; and how many each side has."""
        first_side = np.where(self._is_ask, self._born + self._frame_count, self._born)
        side = ranges(first_side, self._lives).astype(np.uint16)  # a level counts in each frame that it lives
        standing = np.argsort(side, kind="stable")
        depths = np.bincount(side, minlength=2 * self._frame_count)
        counts = np.minimum(depths, CHECKSUM_LEVELS)
        best = np.repeat(self._order, self._lives)[standing[ranges(offsets(depths)[:-1], counts)]]
        return best, counts
