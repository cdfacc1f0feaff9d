"""A book's levels as one sorted array, so that any number of updates apply in one pass.

A row is a level: its key (the price, negated for a bid, so that ascending order is best first), its
size, and in decimal mode the exact bytes of both.
"""

from decimal import Context, Decimal
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import to_arrow
from recorder.arrays.groups import run_starts
from recorder.arrays.types import DECIMAL, Array, Flags, Indices
from recorder.base.settings import Numbers

Levels: TypeAlias = npt.NDArray[np.float64]


def width(number_type: pa.DataType) -> int:
    return 6 if number_type == DECIMAL else 2


def to_levels(price: Array, size: Array, is_bid: Flags) -> Levels:
    """Arrow prices and sizes as rows, in the order given."""
    rows = np.empty((len(price), width(price.type)))
    rows[:, 0], rows[:, 1] = (array.cast(pa.float64()).to_numpy() for array in (price, size))
    np.negative(rows[:, 0], out=rows[:, 0], where=is_bid)
    if price.type == DECIMAL and len(price):
        for column, array in ((2, price), (4, size)):
            data = array.buffers()[1]
            assert data is not None
            words = np.frombuffer(memoryview(data), np.float64, 2 * len(array), 16 * array.offset)
            rows[:, column : column + 2] = words.reshape(-1, 2)
    return rows


def from_levels(rows: Levels) -> tuple[Array, Array]:
    if rows.shape[1] == 2:
        return to_arrow(np.abs(rows[:, 0])), to_arrow(rows[:, 1])
    price, size = (
        pa.Array.from_buffers(DECIMAL, len(rows), [None, pa.py_buffer(rows[:, at : at + 2].tobytes())])
        for at in (2, 4)
    )
    return price, size


def converted(levels: bytes, numbers: Numbers) -> bytes:
    """From the other kind. A float becomes its shortest decimal: the venue's text, up to 15 digits."""
    price: Array
    size: Array
    if numbers == "float":
        exact = from_levels(rows := np.frombuffer(levels).reshape(-1, 6))
        price, size = (pa.array([float(str(value)) for value in each.to_pylist()]) for each in exact)
    else:
        rows, step, wide = (
            np.frombuffer(levels).reshape(-1, 2),
            Decimal(1).scaleb(-DECIMAL.scale),
            Context(99),
        )
        price, size = (
            pa.array([wide.quantize(Decimal(repr(value)), step) for value in each.to_pylist()], DECIMAL)
            for each in from_levels(rows)
        )
    return to_levels(price, size, np.signbit(rows[:, 0])).tobytes()


def fold(rows: Levels) -> Levels:
    """The book after applying `rows` in order: the last size at a price stands, and 0 deletes."""
    order = np.argsort(keys := rows[:, 0], kind="stable")
    return rows.take(_standing(rows, order, keys[order]), axis=0)


def _standing(rows: Levels, order: Indices, *keys: npt.NDArray[np.generic]) -> Indices:
    """Of rows in that order, the last with each key, unless it deletes."""
    latest: Indices = order[np.append(run_starts(*keys)[1:], len(order))[: len(order)] - 1]
    return latest.take(np.flatnonzero(rows[:, 1][latest]))


def fold_many(rows: Levels, book: Indices, count: int) -> tuple[Levels, Indices]:
    """As `fold`, for `count` books at once: their levels end to end, and the bounds of each one's."""
    order = level_order(rows, book)
    latest = _standing(rows, order, rows[:, 0][order], book[order])
    return rows.take(latest, axis=0), np.searchsorted(book[latest], np.arange(count + 1))


def level_order(rows: Levels, book: Indices) -> Indices:
    """By book, then key, then position. There may be up to 65,536 books.

    One integer holds the book and the leading 11 digits of the key. A stable sort of those merges runs, and
    the sides of a frame are runs. Prices that differ only in later digits take the slow way.
    """
    bits = (keys := rows[:, 0] + 0.0).view(np.int64)
    packed = bits ^ (bits >> 63 & 2**63 - 1)  # as integers, these are in the order of the floats
    packed >>= 17
    packed += book << 47
    order = np.argsort(packed, kind="stable")
    ordered = keys[order]
    steps_back = np.flatnonzero(ordered[1:] < ordered[:-1])
    return (
        np.lexsort((keys, book)) if (book[order[steps_back]] == book[order[steps_back + 1]]).any() else order
    )


def are_crossed(rows: Levels, bounds: Indices) -> Flags:
    """As `is_crossed`, for the books that `fold_many` returns."""
    bids = np.diff(np.concatenate(([0], np.cumsum(np.signbit(rows[:, 0]))))[bounds])
    crossed: Flags = (bids > 0) & (bids < np.diff(bounds))
    best_bid = bounds[:-1][crossed]
    crossed[crossed] = -rows[best_bid, 0] >= rows[best_bid + bids[crossed], 0]
    return crossed


def bid_count(book: Levels) -> int:
    return int(np.count_nonzero(np.signbit(book[:, 0])))


def is_crossed(book: Levels) -> bool:
    bids = bid_count(book)
    return 0 < bids < len(book) and bool(-book[0, 0] >= book[bids, 0])
