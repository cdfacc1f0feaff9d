"""A book's levels as one sorted array, so that any number of updates apply in one pass.

A row is a level: its key (the price, negated for a bid, so that ascending order is best first), its
size, and in decimal mode the exact bytes of both.
"""

from decimal import Context, Decimal
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.base.settings import Numbers
from recorder.venues.schema import DECIMAL

Depth: TypeAlias = npt.NDArray[np.float64]


def width(number_type: Any) -> int:
    return 6 if number_type == DECIMAL else 2


def to_depth(price: Any, size: Any, is_bid: Any) -> Depth:
    """Arrow prices and sizes as rows, in the order given."""
    rows = np.empty((len(price), width(price.type)))
    rows[:, 0], rows[:, 1] = (array.cast(pa.float64()).to_numpy() for array in (price, size))
    np.negative(rows[:, 0], out=rows[:, 0], where=is_bid)
    if price.type == DECIMAL and len(price):
        for column, array in ((2, price), (4, size)):
            words = np.frombuffer(array.buffers()[1], np.float64, 2 * len(array), 16 * array.offset)
            rows[:, column : column + 2] = words.reshape(-1, 2)
    return rows


def from_depth(rows: Depth) -> tuple[Any, Any]:
    if rows.shape[1] == 2:
        return pa.array(np.abs(rows[:, 0])), pa.array(rows[:, 1])
    price, size = (
        pa.Array.from_buffers(DECIMAL, len(rows), [None, pa.py_buffer(rows[:, at : at + 2].tobytes())])
        for at in (2, 4)
    )
    return price, size


def converted(levels: bytes, numbers: Numbers) -> bytes:
    """From the other kind. A float becomes its shortest decimal: the venue's text, up to 15 digits."""
    if numbers == "float":
        exact = from_depth(rows := np.frombuffer(levels).reshape(-1, 6))
        price, size = (pa.array([float(str(value)) for value in each.to_pylist()]) for each in exact)
    else:
        rows, step, wide = (
            np.frombuffer(levels).reshape(-1, 2),
            Decimal(1).scaleb(-DECIMAL.scale),
            Context(99),
        )
        price, size = (
            pa.array([wide.quantize(Decimal(repr(value)), step) for value in each.to_pylist()], DECIMAL)
            for each in from_depth(rows)
        )
    return to_depth(price, size, np.signbit(rows[:, 0])).tobytes()


def fold(rows: Depth) -> Depth:
    """The book after applying `rows` in order: the last size at a price stands, and 0 deletes."""
    if not len(rows):
        return rows
    keys = np.ascontiguousarray(rows[:, 0])
    # Faster than a stable sort: sort anyhow, then take the latest position among equal keys.
    order = np.argsort(keys)
    keys = keys[order]
    latest = np.maximum.reduceat(order, np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1]))))
    book = rows.take(latest, axis=0)
    return book.compress(book[:, 1] != 0, axis=0)


def bid_count(book: Depth) -> int:
    return int(np.count_nonzero(np.signbit(book[:, 0])))


def is_crossed(book: Depth) -> bool:
    bids = bid_count(book)
    return 0 < bids < len(book) and bool(-book[0, 0] >= book[bids, 0])
