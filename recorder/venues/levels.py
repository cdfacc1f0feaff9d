"""Parses the sides of many book frames at once, with no Python work per level in the usual layout."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from itertools import chain
from operator import attrgetter
from types import GenericAlias
from typing import TypeAlias

import msgspec
import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.groups import lengths, offsets
from recorder.arrays.types import Array, Indices
from recorder.venues.values import as_text

Text: TypeAlias = bytes | msgspec.Raw  # of a JSON value

_QUOTE, _OPEN, _CLOSE = b'"[]'
_decode_loose = msgspec.json.Decoder(
    list[list[list[object]] | dict[str, object] | None], float_hook=str
).decode


def json_array(items: Sequence[Text]) -> bytes:
    if len(items) < 2:
        return b"".join([b"[", *items, b"]"])
    return b",".join([b"[" + items[0], *items[1:-1], bytes(items[-1]) + b"]"])  # one copy, not three


def array_levels(
    sides: Sequence[msgspec.Raw], fields: Sequence[str], floats: Collection[str]
) -> tuple[Indices, dict[str, Array]]:
    """Sides like `[["price","size"],...]` or `{"price":"size",...}`: levels per side, and their texts.

    `fields` names the column of each place in a level, or is empty for a place that no column takes.
    Those in `floats` may come back already parsed.
    """
    return compact_arrays(sides, fields, floats) or _any_levels(sides, fields)


def compact_arrays(
    lists: Sequence[Text], fields: Sequence[str], floats: Collection[str]
) -> tuple[Indices, dict[str, Array]] | None:
    """Find the texts by their quotes. None unless each list holds only arrays of that many plain strings."""
    joined = b"".join(lists)
    data = np.frombuffer(joined, np.uint8)
    list_starts = offsets(lengths(lists))
    quotes = np.flatnonzero(data == _QUOTE)
    width = 2 * len(fields)  # quotes in one array
    first_array, spare_quotes = np.divmod(np.searchsorted(quotes, list_starts), width)
    if spare_quotes.any() or (data[list_starts[:-1]] != _OPEN).any() or b"\\" in joined:
        return None
    counts = np.diff(first_array)
    array_count = int(first_array[-1])
    # Each list is valid JSON, so if its strings, commas and brackets fill it, it holds nothing else.
    opening_quotes = quotes[::2]
    closing_quotes = quotes[1::2]
    string_bytes = int(closing_quotes.sum() - opening_quotes.sum()) + len(quotes)  # each with what follows
    bracket_bytes = 2 * array_count + len(lists) + np.count_nonzero(counts == 0)
    after_strings = (b"," * (len(fields) - 1) + b"]") * array_count
    if not (
        string_bytes + bracket_bytes == len(data)
        and (data[list_starts[:-1] + 1] == np.where(counts, _OPEN, _CLOSE)).all()
        and data[1:][closing_quotes].tobytes() == after_strings
        and (data[quotes[::width] - 1] == _OPEN).all()
    ):
        return None
    # Slices between successive quotes: every other one is the text of a field.
    cuts = np.concatenate((quotes, [len(data)]), dtype=np.int32)
    cuts[:-1:2] += 1
    buffers = [pa.py_buffer(cuts.data), pa.py_buffer(joined)]
    found = _floats(buffers, array_count, fields, floats)
    texts = pa.Array.from_buffers(pa.string(), len(quotes), [None, *buffers])
    for at, name in enumerate(fields):
        if name and name not in found:
            places = np.arange(2 * at, len(quotes), width, dtype=np.int32)
            found[name] = pc.take(texts, pa.array(places, pa.int32()), boundscheck=False)
    return counts, found


def _floats(
    buffers: list[pa.Buffer], count: int, fields: Sequence[str], floats: Collection[str]
) -> dict[str, Array]:
    """Parse the `floats` in place, with all other text masked as null. Empty if any is not a number."""
    width = 2 * len(fields)
    places = {name: 2 * at for at, name in enumerate(fields) if name in floats}
    if not (places and count):
        return {}
    eight_rows = np.packbits([at in places.values() for at in range(width)] * 8, bitorder="little").tobytes()
    valid = pa.py_buffer(eight_rows * (count // 8 + 1))
    texts = pa.Array.from_buffers(
        pa.string(), count * width, [valid, *buffers], count * (width - len(places))
    )
    try:
        parsed = texts.cast(pa.float64()).buffers()[1]
    except pa.ArrowInvalid:
        return {}
    assert parsed is not None
    numbers = np.frombuffer(memoryview(parsed), np.float64, count * width)
    return {name: pa.array(numbers[at::width].copy()) for name, at in places.items()}


def _any_levels(sides: Sequence[msgspec.Raw], fields: Sequence[str]) -> tuple[Indices, dict[str, Array]]:
    parsed: list[Collection[Sequence[object]]] = [
        side.items() if isinstance(side, dict) else side or () for side in _decode_loose(json_array(sides))
    ]
    levels = list(chain.from_iterable(parsed))
    return lengths(parsed), {
        name: as_text([level[at] if at < len(level) else None for level in levels])
        for at, name in enumerate(fields)
        if name
    }


@cache
def _object_decoder(keys: tuple[str, ...]) -> Callable[[bytes], list[list[object] | None]]:
    level = msgspec.defstruct("Level", [(key, object, None) for key in keys], gc=False)
    return msgspec.json.Decoder(GenericAlias(list, GenericAlias(list, level) | None), float_hook=str).decode


def object_levels(sides: Sequence[msgspec.Raw], keys: Mapping[str, str]) -> tuple[Indices, dict[str, Array]]:
    """Sides that are lists of objects. `keys` maps a column to its key."""
    parsed = [side or () for side in _object_decoder(tuple(keys.values()))(json_array(sides))]
    levels = list(chain.from_iterable(parsed))
    return lengths(parsed), {name: as_text(list(map(attrgetter(key), levels))) for name, key in keys.items()}


def best_first(
    prices: npt.NDArray[np.float64], counts: Indices, is_snapshot: npt.NDArray[np.bool_]
) -> Indices | None:
    """The order that sorts the levels of snapshots, or None if they are sorted.

    `counts` alternates between a frame's bids and its asks.
    """
    sides = is_snapshot.repeat(2).nonzero()[0]
    if not len(sides):
        return None
    chosen = counts[sides]
    side = np.repeat(sides, chosen)
    at = np.arange(len(side)) + np.repeat(offsets(counts)[sides] - offsets(chosen)[:-1], chosen)
    is_ask = side % 2 == 1
    rank = np.where(is_ask, prices[at], -prices[at])
    if not ((rank[1:] < rank[:-1]) & (side[1:] == side[:-1])).any():
        return None
    order = np.arange(len(prices))
    order[at] = at[np.lexsort((rank, side))]
    return order
