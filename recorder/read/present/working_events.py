"""Events straight from the stitcher's working layout, as a follower gets it many times a second.

They equal what `event_builder` makes of the same rows once published. That way has a cost for each column
which would take longer than decoding and stitching a few frames.
"""

from collections.abc import Iterable
from functools import cache
from itertools import compress, pairwise, repeat
from operator import attrgetter
from typing import Any

import pyarrow as pa

from recorder.arrays.columns import column, plain_values, python_values
from recorder.arrays.levels import levels_of
from recorder.arrays.types import Array
from recorder.base.streams import Stream
from recorder.base.text import unpadded
from recorder.read.present.events import Event, event_class
from recorder.read.scan.working_rows import WorkingRows
from recorder.venues.schema import IDENTITY, Table

_time = attrgetter("ts_recv")


def working_events(tables: Iterable[WorkingRows]) -> list[Event]:
    """In order of time. Those of one instant keep the order of `tables`."""
    events = [event for working in tables for event in _table_events(working)]
    events.sort(key=_time)
    return events


def _table_events(working: WorkingRows) -> list[Event]:
    """In the published order: by time, market, symbol and stream."""
    rows = working.rows
    kind = event_class(working.exchange, working.table.name)
    numbers = python_values(rows, "stream")
    streams = [working.streams[number] for number in numbers]
    values: dict[str, Iterable[Any]] = {
        name: _event_values(column(rows, name)) for name in _frame_columns(working.table)
    }
    values["exchange"] = repeat(working.exchange)
    for name, words in zip(Stream._fields, zip(*streams, strict=True), strict=True):
        values[name] = [word or None for word in words]
    if working.table.has_levels:
        values["bids"], values["asks"] = _sides(rows)
    events = list(map(kind, *(values[name] for name in kind.__struct_fields__ if name in values)))

    def place(row: int) -> tuple[int, str, str, int]:
        return events[row].ts_recv, streams[row].market, streams[row].symbol, numbers[row]

    published: Iterable[int] = range(len(events))
    if working.table.has_levels:  # an update without levels makes no row
        contents = zip(values["bids"], values["asks"], values["is_snapshot"], strict=True)
        published = compress(published, map(any, contents))
    return [events[row] for row in sorted(published, key=place)]


@cache
def _frame_columns(table: Table) -> list[str]:
    """Those that the working layout has under their own names."""
    return [own.name for own in table.columns if own.name not in IDENTITY and not own.per_level]


def _sides(books: pa.Table) -> tuple[list[object], list[object]]:
    """The bids and the asks of each frame."""
    bounds, fields = levels_of(books)
    levels = list(zip(_event_values(fields["price"]), _event_values(fields["size"]), strict=True))
    bid_counts = python_values(books, "bid_count")
    bids: list[object] = []
    asks: list[object] = []
    for (start, end), bid_count in zip(pairwise(bounds.tolist()), bid_counts, strict=True):
        bids.append(levels[start : start + bid_count])
        asks.append(levels[start + bid_count : end])
    return bids, asks


def _event_values(array: Array) -> list[Any]:
    values = plain_values(array)
    if isinstance(array.type, pa.Decimal128Type):
        return unpadded(values)
    return values
