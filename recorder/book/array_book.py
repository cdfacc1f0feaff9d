"""A book's levels as one sorted array, so that any number of updates apply in one pass.

A row is a level. Its KEY is the price, negated for a bid, so that ascending order runs through the bids
best first and then the asks best first. In a decimal archive, a row also holds the exact bytes of its price
and size.
"""

from decimal import Context, Decimal
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import as_type, to_arrow
from recorder.arrays.types import DECIMAL, Array, Flags, Floats, Indices
from recorder.base.settings import Numbers

Levels: TypeAlias = npt.NDArray[np.float64]

KEY = 0
SIZE = 1
EXACT_PRICE = slice(2, 4)
EXACT_SIZE = slice(4, 6)
_FLOAT_WIDTH = 2
_DECIMAL_WIDTH = 6
_WORTH_HASHING = 4096  # rows; fewer are quicker to sort


def width(number_type: pa.DataType) -> int:
    return _DECIMAL_WIDTH if number_type == DECIMAL else _FLOAT_WIDTH


def from_bytes(content: bytes, row_width: int) -> Levels:
    return np.frombuffer(content).reshape(-1, row_width)


def to_levels(price: Array, size: Array, is_bid: Flags) -> Levels:
    """Arrow prices and sizes as rows, in the order given."""
    rows = np.empty((len(price), width(price.type)))
    signs = 1 - 2 * is_bid.view(np.int8)
    np.multiply(as_type(price, pa.float64()).to_numpy(), signs, out=rows[:, KEY])
    rows[:, SIZE] = as_type(size, pa.float64()).to_numpy()
    if price.type == DECIMAL and len(price):
        rows[:, EXACT_PRICE] = _exact_words(price)
        rows[:, EXACT_SIZE] = _exact_words(size)
    return rows


def _exact_words(decimals: Array) -> Floats:
    """The 16 bytes of each decimal, carried as two floats that are never computed with."""
    data = decimals.buffers()[1]
    assert data is not None
    words = np.frombuffer(memoryview(data), np.float64, 2 * len(decimals), 16 * decimals.offset)
    return words.reshape(-1, 2)


def from_levels(rows: Levels, is_null: Flags | None = None) -> tuple[Array, Array]:
    """The prices and the sizes."""
    validity = None
    if is_null is not None and is_null.any():
        validity = pa.py_buffer(np.packbits(~is_null, bitorder="little").tobytes())

    def array(kind: pa.DataType, values: Floats) -> Array:
        return pa.Array.from_buffers(kind, len(rows), [validity, pa.py_buffer(values.tobytes())])

    if rows.shape[1] == _FLOAT_WIDTH:
        return array(pa.float64(), np.abs(rows[:, KEY])), array(pa.float64(), rows[:, SIZE])
    return array(DECIMAL, rows[:, EXACT_PRICE]), array(DECIMAL, rows[:, EXACT_SIZE])


def converted(content: bytes, numbers: Numbers) -> bytes:
    """From the other kind of number. A float becomes its shortest decimal: the venue's text, to 15 digits."""
    rows = from_bytes(content, _DECIMAL_WIDTH if numbers == "float" else _FLOAT_WIDTH)
    convert = _as_floats if numbers == "float" else _as_decimals
    price, size = from_levels(rows)
    return to_levels(convert(price), convert(size), are_bids(rows)).tobytes()


def _as_floats(decimals: Array) -> Array:
    return pa.array([float(str(value)) for value in decimals.to_pylist()], pa.float64())


def _as_decimals(floats: Array) -> Array:
    step = Decimal(1).scaleb(-DECIMAL.scale)
    wide = Context(99)
    return pa.array([wide.quantize(Decimal(repr(value)), step) for value in floats.to_pylist()], DECIMAL)


def are_bids(rows: Levels) -> Flags:
    return np.signbit(rows[..., KEY])


def bid_count(book: Levels) -> int:
    return int(np.count_nonzero(are_bids(book)))


def sides(book: Levels) -> tuple[Levels, Levels]:
    """The bids and the asks."""
    bids = bid_count(book)
    return book[:bids], book[bids:]


def is_crossed(book: Levels) -> bool:
    bids, asks = sides(book)
    return len(bids) > 0 and len(asks) > 0 and bool(-bids[0, KEY] >= asks[0, KEY])


def ordered_bits(keys: Floats) -> Indices:
    """Integers that are in the order of the keys."""
    bits = keys.view(np.int64)
    return bits ^ (bits >> 63 & 2**63 - 1)


def key_ranks(rows: Levels) -> tuple[Indices, int]:
    """Each row's place among the distinct keys in ascending order, and how many of those there are."""
    keys = np.ascontiguousarray(rows[:, KEY])
    if len(keys) < _WORTH_HASHING:
        distinct, ranks = np.unique(ordered_bits(keys), return_inverse=True)
        return ranks, len(distinct)
    # A busy book repeats its prices, so only the distinct ones are sorted.
    coded = to_arrow(keys.view(np.int64)).dictionary_encode()
    order = np.argsort(ordered_bits(coded.dictionary.to_numpy().view(np.float64)), kind="stable")
    rank_of_code = np.empty_like(order)
    rank_of_code[order] = np.arange(len(order))
    return rank_of_code.take(coded.indices.to_numpy()), len(order)


def fold(rows: Levels) -> Levels:
    """The book after applying `rows` in order: the last size at a price stands, and 0 deletes."""
    return fold_ranked(rows, *key_ranks(rows))


def updated(book: Levels, updates: Levels) -> Levels:
    """As `fold` of the two, but the book's levels are only merged in, and not ranked again."""
    if not len(book) or len(updates) < _WORTH_HASHING:
        return fold(np.concatenate((book, updates)))
    ranks, key_count = key_ranks(updates)
    rows = np.concatenate((book, updates.take(_last_rows(ranks, key_count), axis=0)))
    keys = ordered_bits(np.ascontiguousarray(rows[:, KEY]))
    order = np.argsort(keys, kind="stable")  # it merges two sorted runs
    keys = keys.take(order)
    is_standing = rows[:, SIZE].take(order) != 0
    is_standing[:-1] &= keys[1:] != keys[:-1]
    merged: Levels = rows.take(order[is_standing], axis=0)
    return merged


def _last_rows(ranks: Indices, key_count: int) -> Indices:
    """For each key in ascending order, the last row that has it."""
    last_rows = np.empty(key_count, np.int64)
    last_rows[ranks] = np.arange(len(ranks))  # of several values for one index, NumPy keeps the last
    return last_rows


def fold_ranked(rows: Levels, ranks: Indices, key_count: int) -> Levels:
    """As `fold`, with the result of `key_ranks`."""
    last_rows = _last_rows(ranks, key_count)
    standing = last_rows[rows[:, SIZE].take(last_rows) != 0]
    book: Levels = rows.take(standing, axis=0)
    return book


def difference(old: Levels, new: Levels) -> Levels:
    """The update that turns one book into another: the deletions, and then the new sizes."""
    old_sizes = dict(old[:, [KEY, SIZE]].tolist())
    is_changed = [old_sizes.pop(key, None) != size for key, size in new[:, [KEY, SIZE]].tolist()]
    deleted = old[[key in old_sizes for key in old[:, KEY].tolist()]]
    deleted[:, SIZE] = 0
    deleted[:, EXACT_SIZE] = 0
    return np.concatenate((deleted, new[is_changed]))
