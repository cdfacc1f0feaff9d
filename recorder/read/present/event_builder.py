"""From a slice's columns to events, a few thousand at a time and with no Python work per field."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, repeat

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from recorder.arrays.columns import columns_by_name, integers
from recorder.arrays.levels import taken
from recorder.arrays.types import Column, Flags, Indices
from recorder.base.collector import collector_paused
from recorder.base.text import unpadded
from recorder.read.order.time_merge import Slice
from recorder.read.present.events import Event, event_class
from recorder.read.present.working_events import working_events
from recorder.read.scan.columns import codes, flags, frame_bounds, is_word, whole

_ROWS_AT_ONCE = 2**12  # so that the events stay in the processor's cache


def events_of(piece: Slice) -> Iterator[list[Event]]:
    if not piece.tables:
        yield working_events(piece.working)
        return
    sources = [_EventSource(exchange, name, table) for (exchange, name), table in piece.tables.items()]
    cuts = _batch_starts(sources)
    spans_by_source = [
        pairwise([*np.searchsorted(source.ts, cuts).tolist(), len(source.ts)]) for source in sources
    ]
    for spans in zip(*spans_by_source, strict=True):
        due = [
            (source, start, stop)
            for source, (start, stop) in zip(sources, spans, strict=True)
            if start < stop
        ]
        with collector_paused():
            events = list(chain.from_iterable(source.events(start, stop) for source, start, stop in due))
        if len(due) > 1:
            times = np.concatenate([source.ts[start:stop] for source, start, stop in due])
            events = list(map(events.__getitem__, np.argsort(times, kind="stable").tolist()))
        yield events


def _batch_starts(sources: list["_EventSource"]) -> Indices:
    """The times that divide the events into batches of about equally many rows."""
    ts = np.concatenate([source.ts for source in sources])
    rows_at_once = _ROWS_AT_ONCE * len(sources)  # each source has a cost for each batch
    order = np.argsort(ts, kind="stable")
    rows_through = np.cumsum(np.concatenate([np.diff(source.bounds) for source in sources])[order])
    first_events = np.searchsorted(rows_through, np.arange(0, rows_through[-1], rows_at_once), "right")
    return np.unique(ts[order[first_events]])


class _PythonValues:
    """Python values for any stretch of an Arrow column."""

    def __init__(self, column: Column) -> None:
        self._array = array = whole(column)
        self._values: npt.NDArray[np.generic] | None = None
        self._nulls: Flags | None = None
        self._words: npt.NDArray[np.object_] | None = None
        self._is_null = array.null_count == len(array)
        if self._is_null or pa.types.is_decimal(array.type) or pa.types.is_string(array.type):
            return
        if pa.types.is_dictionary(array.type):
            self._codes, words = codes(array)
            self._words = np.array(words, object)
            return
        array = array.view(pa.int64()) if pa.types.is_timestamp(array.type) else array
        if array.null_count:
            self._nulls = flags(array.is_null())
            array = array.fill_null(pa.scalar(0).cast(array.type))
        self._values = array.to_numpy(zero_copy_only=False)

    def between(self, start: int, stop: int) -> Iterable[object]:
        if self._is_null:
            return repeat(None, stop - start)
        values: npt.NDArray[np.generic]
        if self._words is not None:
            values = self._words.take(self._codes[start:stop])
        elif self._values is None:
            array = self._array[start:stop]
            if pa.types.is_decimal(array.type):
                return unpadded(array.to_pylist())
            values = array.to_numpy(zero_copy_only=False)
        elif self._nulls is not None:
            values = np.where(
                self._nulls[start:stop], np.array(None), self._values[start:stop].astype(object)
            )
        else:
            values = self._values[start:stop]
        objects: list[object] = values.tolist()
        return objects


class _EventSource:
    """One table of a slice. An event is a row, or for books a frame."""

    def __init__(self, exchange: str, name: str, table: pa.Table) -> None:
        self._class = event_class(exchange, name)
        fields = self._class.__struct_fields__
        self.bounds: Indices = np.arange(table.num_rows + 1)
        if "bids" in fields:
            self.bounds = frame_bounds(table)
            self._levels = _PythonValues(table["price"]), _PythonValues(table["size"])
            starts = self.bounds[:-1]
            bids, asks = (
                np.add.reduceat(is_word(table["side"], side), starts, dtype=np.int64)
                for side in ("bid", "ask")
            )
            self._sides = np.stack((starts, starts + bids, starts + bids + asks))
            table = taken(table.drop_columns(["side", "price", "size"]), starts)
        self.ts = integers(table, "ts_recv")
        columns = columns_by_name(table)
        self._columns = {name: _PythonValues(columns[name]) for name in fields if name in columns}

    def events(self, start: int, stop: int) -> Iterable[Event]:
        values = {name: column.between(start, stop) for name, column in self._columns.items()}
        if "bids" in self._class.__struct_fields__:
            first = int(self.bounds[start])
            last = int(self.bounds[stop])
            levels = list(zip(*(column.between(first, last) for column in self._levels), strict=True))
            bids, asks, ends = (self._sides[:, start:stop] - first).tolist()
            values["bids"] = map(levels.__getitem__, map(slice, bids, asks))
            values["asks"] = map(levels.__getitem__, map(slice, asks, ends))
        return map(self._class, *(values[name] for name in self._class.__struct_fields__ if name in values))
