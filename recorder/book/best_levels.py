"""The best levels of an array book after each of many steps, with no Python work per step.

The result has the shape (step, side, rank, width), bids first. A level that the book lacks has size 0.
"""

import numpy as np

from recorder.arrays.groups import offsets, stable_order
from recorder.arrays.types import Flags, Indices
from recorder.book.array_book import KEY, SIZE, Levels, are_bids, fold_ranked, key_ranks

BID = 0
ASK = 1
_WORD = np.dtype("<u8")
_WORD_BITS = 64


def best_of_snapshots(rows: Levels, bounds: Indices, count: int) -> Levels:
    """Step `i` is a whole book, sorted best first: `rows[bounds[i] : bounds[i + 1]]`."""
    steps = len(bounds) - 1
    step = np.repeat(np.arange(steps), np.diff(bounds))
    rows = rows[bounds[0] : bounds[-1]]
    stands = rows[:, SIZE] != 0
    stands[:-1] &= (rows[1:, KEY] != rows[:-1, KEY]) | (step[1:] != step[:-1])
    rows = rows[stands]
    side_number = 2 * step[stands] + np.where(are_bids(rows), BID, ASK)
    rank = _places_in_runs(side_number, 2 * steps)
    is_shown = rank < count
    best = np.zeros((2 * steps, count, rows.shape[1]))
    best[side_number[is_shown], rank[is_shown]] = rows[is_shown]
    return best.reshape(steps, 2, count, rows.shape[1])


def best_after_updates(book: Levels, updates: Levels, bounds: Indices, count: int) -> tuple[Levels, Levels]:
    """Step `i` applies `updates[bounds[i] : bounds[i + 1]]`. Also returns the book after the last step."""
    steps = len(bounds) - 1
    rows = np.concatenate((book, updates[bounds[0] : bounds[-1]]))
    ranks, key_count = key_ranks(rows)
    has_size = rows[:, SIZE] != 0
    rows_per_step = np.diff(bounds)
    rows_per_step[0] += len(book)
    step = np.repeat(np.arange(steps), rows_per_step)

    is_lasting = np.zeros(key_count, bool)  # the price has a level after every step
    is_lasting[ranks[: len(book)]] = True
    is_lasting[ranks[~has_size]] = False
    bid_keys = int(ranks[are_bids(rows)].max(initial=-1)) + 1

    best = np.zeros((steps, 2, count, rows.shape[1]))
    for side, first, end in ((BID, 0, bid_keys), (ASK, bid_keys, key_count)):
        lasting = np.flatnonzero(is_lasting[first:end])
        if len(lasting) >= count:  # no price behind that many lasting levels is ever among the best
            end = first + int(lasting[count - 1]) + 1
        near = np.flatnonzero((ranks >= first) & (ranks < end))
        if not len(near):
            continue
        near = near.take(stable_order(ranks.take(near) - first))
        price = ranks.take(near) - first
        near_step = step.take(near)
        best_step, rank, best_price = _best_prices(price, near_step, has_size.take(near), steps, count)
        # The size is that of the price's last row up to the step.
        last = np.searchsorted(price * steps + near_step, best_price * steps + best_step, "right") - 1
        best[best_step, side, rank] = rows.take(near.take(last), axis=0)
    return best, fold_ranked(rows, ranks, key_count)


def _best_prices(
    price: Indices, step: Indices, has_size: Flags, steps: int, count: int
) -> tuple[Indices, Indices, Indices]:
    """The step, rank and price of each of the best levels of one side.

    Prices are numbered from the best. The rows are sorted by price, and then by time.
    """
    # One bit for each step and price, set while a level stands there.
    had_size = np.zeros(len(price), bool)
    had_size[1:] = has_size[:-1] & (price[1:] == price[:-1])
    flips = np.flatnonzero(has_size != had_size)
    flipped = price.take(flips)
    bit = 1 << flipped % _WORD_BITS
    words = int(price[-1]) // _WORD_BITS + 1
    changes = np.zeros((steps, words), np.int64)
    cell = step.take(flips) * words + flipped // _WORD_BITS
    np.add.at(changes.reshape(-1), cell, np.where(has_size.take(flips), bit, -bit))
    standing = changes.cumsum(axis=0).view(np.uint64).astype(_WORD, copy=False)

    # Only the words up to each step's `count`th bit are unpacked, and of those only such bytes.
    word_step, word, levels_before_word = _leading(standing, np.zeros(steps, np.int64), count)
    octets = standing[word_step, word].view(np.uint8).reshape(-1, 8)
    octet_word, octet, levels_before_octet = _leading(octets, levels_before_word, count)
    bits = np.flatnonzero(np.unpackbits(octets[octet_word, octet], bitorder="little").view(bool))
    bit_octet = bits >> 3
    rank = levels_before_octet.take(bit_octet) + _places_in_runs(bit_octet, len(octet))
    shown = np.flatnonzero(rank < count)
    bit_octet = bit_octet.take(shown)
    first_price = word.take(octet_word) * _WORD_BITS + 8 * octet
    best_price = first_price.take(bit_octet) + (bits.take(shown) & 7)
    return word_step.take(octet_word).take(bit_octet), rank.take(shown), best_price


def _leading(
    bit_rows: np.ndarray[tuple[int, ...], np.dtype[np.unsignedinteger]], already: Indices, count: int
) -> tuple[Indices, Indices, Indices]:
    """The cells that hold a row's first `count` bits, less those that it has `already`.

    Returns the row and column of each, and how many bits came before it.
    """
    held = np.bitwise_count(bit_rows)
    before = held.cumsum(axis=1, dtype=np.int64)
    before += already[:, np.newaxis] - held
    cells = np.flatnonzero((before < count) & (held > 0))
    row, column = np.divmod(cells, bit_rows.shape[1])
    return row, column, before.take(cells)


def _places_in_runs(numbers: Indices, limit: int) -> Indices:
    """For ascending numbers below `limit`, how many equal ones come before each."""
    starts = offsets(np.bincount(numbers, minlength=limit))
    return np.arange(len(numbers)) - starts.take(numbers)


def are_crossed(best: Levels) -> Flags:
    """Per step."""
    touch = best[:, :, 0]
    is_two_sided = (touch[:, :, SIZE] != 0).all(axis=1)
    is_crossed: Flags = is_two_sided & (-touch[:, BID, KEY] >= touch[:, ASK, KEY])
    return is_crossed
