"""Takes many array books through their frames at once, and finds every frame that leaves one crossed."""

from typing import NamedTuple

import numpy as np

from recorder.arrays.groups import offsets
from recorder.arrays.types import Flags, Floats, Indices
from recorder.book.array_book import KEY, SIZE, Levels, are_bids, ordered_bits

MOST_BOOKS = 2**16


class FoldedBooks(NamedTuple):
    levels: Levels  # of all the books after their last frames, end to end
    bounds: Indices  # of each book's levels
    is_crossed: Flags  # per frame


def fold_books(
    before: Levels, book_sizes: Indices, updates: Levels, frame_sizes: Indices, frame_counts: Indices
) -> FoldedBooks:
    """Book `i` has `book_sizes[i]` rows of `before`, and `frame_counts[i]` frames, which is at least one.

    Frame `j` has `frame_sizes[j]` rows of `updates`. The frames of one book are next to each other.
    """
    books = np.arange(len(book_sizes))
    frame_bounds = offsets(frame_counts)
    update_counts = np.add.reduceat(frame_sizes, frame_bounds[:-1])
    rows = np.concatenate((before, updates))
    book = np.repeat(np.tile(books, 2), np.concatenate((book_sizes, update_counts)))
    order = level_order(rows, book)

    # From here on, all is by book, then key, then time.
    keys = rows[:, KEY].take(order)
    book_bounds = offsets(book_sizes + update_counts)
    is_last = np.ones(len(rows), bool)  # no later row of its book has its key
    is_last[:-1] = keys[1:] != keys[:-1]
    is_last[book_bounds[1:][book_bounds[1:] > 0] - 1] = True
    has_size = (rows[:, SIZE] != 0).take(order)
    standing = np.flatnonzero(is_last & has_size)
    levels = rows.take(order.take(standing), axis=0)

    is_crossed = np.zeros(len(frame_sizes), bool)
    suspects = _overlapping_levels(keys, has_size, book_bounds)
    if len(suspects):
        # A level of `before` counts as part of its book's first frame.
        frames = np.concatenate((frame_bounds[:-1], np.arange(len(frame_sizes))))
        frame = np.repeat(frames, np.concatenate((book_sizes, frame_sizes)))
        since = frame.take(order.take(suspects))
        next_row = order.take(suspects + 1, mode="clip")
        book_end = frame_bounds[1:].take(book.take(order.take(suspects)))
        until = np.where(is_last.take(suspects), book_end, frame.take(next_row))
        is_crossed = _crossed_frames(keys.take(suspects), since, until, len(frame_sizes))
    return FoldedBooks(levels, np.searchsorted(standing, book_bounds), is_crossed)


def level_order(rows: Levels, book: Indices) -> Indices:
    """By book, then key, then position. There may be up to MOST_BOOKS books.

    One integer holds the book and the leading 11 digits of the key. A stable sort of those merges runs, and
    the sides of a frame are runs. Prices that differ only in later digits take the slow way.
    """
    keys = np.ascontiguousarray(rows[:, KEY])
    packed = ordered_bits(keys)
    packed >>= 17
    packed += book << 47
    order = np.argsort(packed, kind="stable")
    ordered = keys.take(order)
    steps_back = np.flatnonzero(ordered[1:] < ordered[:-1])
    if (book[order[steps_back]] == book[order[steps_back + 1]]).any():
        return np.lexsort((keys, ~are_bids(rows), book))
    return order


def _overlapping_levels(keys: Floats, has_size: Flags, book_bounds: Indices) -> Indices:
    """The rows that could cross a book: bids at or above its lowest ask of any time, and the reverse."""
    sized = np.flatnonzero(has_size)
    sized_keys = keys.take(sized)
    is_bid = np.signbit(sized_keys)
    book_starts = np.searchsorted(sized, book_bounds)
    ask_starts = book_starts[:-1] + np.diff(np.searchsorted(np.flatnonzero(is_bid), book_starts))
    is_two_sided = (book_starts[:-1] < ask_starts) & (ask_starts < book_starts[1:])
    if not is_two_sided.any():
        return sized[:0]
    best_bid_key = np.where(is_two_sided, sized_keys.take(book_starts[:-1], mode="clip"), np.inf)
    best_ask_key = np.where(is_two_sided, sized_keys.take(ask_starts, mode="clip"), np.inf)
    if not (best_bid_key + best_ask_key <= 0).any():
        return sized[:0]
    side_sizes = np.ravel([ask_starts - book_starts[:-1], book_starts[1:] - ask_starts], "F")
    highest_crossing_key = np.repeat(np.ravel([-best_ask_key, -best_bid_key], "F"), side_sizes)
    return sized.take(np.flatnonzero(sized_keys <= highest_crossing_key))


def _crossed_frames(keys: Floats, since: Indices, until: Indices, count: int) -> Flags:
    """Each level stands in the frames from `since` to just before `until`.

    Two blocks whose length is a power of two cover any such span. Each block notes its best key, and then
    the blocks are halved down to single frames.
    """
    stands = np.flatnonzero(until > since)
    if not len(stands):
        return np.zeros(count, bool)
    keys = keys.take(stands)
    since = since.take(stands)
    until = until.take(stands)
    power = np.frexp(until - since)[1].astype(np.int64) - 1
    best = np.full((int(power.max()) + 1, 2, count), np.inf)  # by power, side and the block's first frame
    row_start = (2 * power + np.signbit(keys)) * count
    np.minimum.at(best.reshape(-1), row_start + since, keys)
    np.minimum.at(best.reshape(-1), row_start + until - (1 << power), keys)
    for halves in reversed(range(len(best) - 1)):
        length = 1 << halves
        np.minimum(best[halves], best[halves + 1], out=best[halves])
        second_halves = best[halves, :, length:]
        np.minimum(second_halves, best[halves + 1, :, :-length], out=second_halves)
    is_crossed: Flags = best[0].sum(axis=0) <= 0  # the ask less the bid
    return is_crossed
