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
from recorder.book.raw_book import CHECKSUM_LEVELS
from recorder.venues.shapes import LEVEL_TEXTS

_FRAMES_AT_ONCE = 64  # of one book
_CELLS_AT_ONCE = 2**19  # levels times frames, at most
_NO_TEXTS: Array = pa.array([], pa.string())


@dataclass
class TextBook:
    keys: array_book.Levels = field(default_factory=lambda: np.empty(0))  # as in `depth`
    texts: Array = field(default_factory=lambda: _NO_TEXTS)  # the prices, and then the sizes
    frames: list[int] = field(default_factory=list)  # rows of the table that are yet to be applied


def apply_frames(books: Sequence[TextBook], table: pa.Table) -> Indices:
    """Returns the checksum after each row of `table`, a book table in working layout with its texts."""
    (bounds, numbers), texts = levels_of(table), levels_of(table, LEVEL_TEXTS)[1]
    words = pa.concat_arrays([texts["price"], texts["size"], *(book.texts for book in books)])
    # A level is its key, its size, and the places of their texts in `words`.
    count, levels = bounds[-1], np.empty((bounds[-1], 4))
    price, size = (numbers[name].cast(pa.float64()) for name in ("price", "size"))
    levels[:, :2] = array_book.to_levels(price, size, bid_flags(table, bounds))
    levels[:, 2], levels[:, 3] = np.arange(count), np.arange(count, 2 * count)
    held = lengths([book.keys for book in books])
    places = ranges(2 * (count + offsets(held)[:-1]), held)
    keys = np.concatenate([book.keys for book in books])
    known = np.column_stack((keys, np.ones(len(keys)), places, places + np.repeat(held, held)))
    states = _split(known, offsets(held))

    checksums = np.zeros(table.num_rows, np.int64)
    waiting, done = list(range(len(books))), 0
    while waiting := [at for at in waiting if len(books[at].frames) > done]:
        turns = [books[at].frames[done : done + _FRAMES_AT_ONCE] for at in waiting]
        cells = lengths(turns) * (lengths([states[at] for at in waiting]) + 256)
        for part in slices(cells, _CELLS_AT_ONCE):
            frames, own = np.concatenate(turns[part]), waiting[part]
            sizes = bounds[frames + 1] - bounds[frames]
            updates = levels.take(ranges(bounds[frames], sizes), axis=0)
            step = _Step([states[at] for at in own], lengths(turns[part]), updates, sizes)
            checksums[frames] = step.checksums(words)
            for at, state in zip(own, step.ends(), strict=True):
                states[at] = state
        done += _FRAMES_AT_ONCE
    for book, state in zip(books, states, strict=True):
        book.keys, book.frames = state[:, 0].copy(), []
        book.texts = words.take(state[:, 2:].T.astype(np.int64).ravel())
    return checksums


def _split(rows: array_book.Levels, bounds: Indices) -> list[array_book.Levels]:
    return [rows[start:end] for start, end in pairwise(bounds.tolist())]


class _Step:
    """Some books through a few frames each. A level stands from its frame until the next at its price."""

    def __init__(
        self, starts: list[array_book.Levels], counts: Indices, updates: array_book.Levels, sizes: Indices
    ) -> None:
        """Each book has `counts` frames, and each frame `sizes` rows of `updates`."""
        first, held, books = offsets(counts), lengths(starts), np.arange(len(starts))
        self._count, self._books = int(first[-1]), len(starts)
        self._rows = rows = np.concatenate([*starts, updates])
        book = np.concatenate((np.repeat(books, held), np.repeat(np.repeat(books, counts), sizes)))
        born = np.concatenate((np.repeat(first[:-1], held), np.repeat(np.arange(self._count), sizes)))
        order = array_book.level_order(rows, book)
        keys, book, born = rows[:, 0][order], book[order], born[order]
        is_replaced = np.zeros(len(order), bool)
        is_replaced[:-1] = (keys[1:] == keys[:-1]) & (book[1:] == book[:-1])
        lives = np.where(is_replaced, np.roll(born, -1), first[1:][book]) - born
        kept = np.flatnonzero((rows[:, 1][order] != 0) & (lives > 0))
        self._order, self._book, self._born, self._lives = order[kept], book[kept], born[kept], lives[kept]
        self._is_ask, self._stays = ~np.signbit(keys[kept]), ~is_replaced[kept]

    def ends(self) -> list[array_book.Levels]:
        bounds = np.searchsorted(self._book[self._stays], np.arange(self._books + 1))
        return _split(self._rows.take(self._order[self._stays], axis=0), bounds)

    def checksums(self, words: Array) -> Indices:
        """Signed, of the best levels' texts with colons between, bids and asks in turn."""
        # Every level once for each frame that it stands in, by frame and side; within those, best first.
        lives, sides = self._lives, 2 * self._count
        side = ranges(self._born + self._count * self._is_ask, lives).astype(np.uint16)
        standing = np.argsort(side, kind="stable")
        depths = np.bincount(side, minlength=sides)
        counts = np.minimum(depths, CHECKSUM_LEVELS)
        best = np.repeat(self._order, lives)[standing[ranges(offsets(depths)[:-1], counts)]]
        bids, asks = counts.reshape(2, -1)
        rank, frames = ranges(np.zeros(sides, np.int64), counts), offsets(bids + asks)
        is_ask = np.arange(len(rank)) >= bids.sum()
        others = np.minimum(rank + is_ask, np.repeat(np.concatenate((asks, bids)), counts))
        in_turn = np.empty(len(best), np.int64)
        in_turn[np.repeat(np.tile(frames[:-1], 2), counts) + rank + others] = best
        texts = words.take(self._rows[:, 2:].take(in_turn, axis=0).astype(np.int32).ravel())
        lists = as_lists(2 * frames, texts)
        joined = pc.call_function("binary_join", [lists, ":"]).cast(pa.binary()).to_pylist()
        return np.fromiter(map(zlib.crc32, joined), np.uint32).view(np.int32).astype(np.int64)
