"""Parses rows that are flat JSON objects straight into columns, with no Python object for each value."""

from collections.abc import Sequence

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import json

from recorder.arrays.types import Array, Indices
from recorder.venues.client import UNREADABLE
from recorder.venues.levels import Text

# A bare fraction is left out: Arrow would not keep its text.
_TYPES: dict[type, pa.DataType] = {
    str: pa.string(),
    type(None): pa.string(),
    int: pa.int64(),
    bool: pa.bool_(),
}


def flat_rows(data: Sequence[Text]) -> tuple[Indices, dict[str, Array]] | None:
    """The rows in each text, and their values by key.

    None unless all are laid out as the first: one row or a list of rows, with no other key or type of value.
    Each text must be valid JSON.
    """
    try:
        first = msgspec.json.decode(data[0])
    except UNREADABLE:  # perhaps in a value that no column takes
        return None
    example = first[0] if isinstance(first, list) and first else first
    if not (example and isinstance(example, dict)):
        return None
    if not all(type(value) in _TYPES for value in example.values()):
        return None
    row = pa.struct([(key, _TYPES[type(value)]) for key, value in example.items()])
    # Arrow reads one object a line, so each text becomes the value of a nameless key.
    lines = b'{"":%b}' % b'}\n{"":'.join(data)
    layout = pa.schema([("", pa.list_(row) if isinstance(first, list) else row)])
    try:
        table = json.read_json(
            pa.BufferReader(lines),  # type: ignore[arg-type]
            json.ReadOptions(use_threads=False, block_size=len(lines) + 1),
            json.ParseOptions(layout, newlines_in_values=True, unexpected_field_behavior="error"),
        )
    except pa.ArrowInvalid:
        return None
    found: Array = table[0].combine_chunks()
    counts = np.ones(len(data), np.int64)
    if isinstance(found, pa.ListArray) and not found.null_count:
        counts = np.diff(found.offsets.to_numpy()).astype(np.int64)
        found = found.flatten()
    if found.null_count or not isinstance(found, pa.StructArray):
        return None
    return counts, {key: found.field(key) for key in example}
