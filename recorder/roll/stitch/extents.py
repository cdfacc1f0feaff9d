"""Counts what each table holds of each stream."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from recorder.base.streams import Stream
from recorder.roll.catalog.checkpoint import Extent
from recorder.roll.stitch.groups import groups, integers


class Extents:
    def __init__(self, known: Iterable[Extent] = ()) -> None:
        self._extents: dict[tuple[str, Stream], Extent] = {}
        for extent in known:
            self.include(extent)

    def listed(self) -> list[Extent]:
        return sorted(self._extents.values())

    def include(self, new: Extent) -> None:
        if old := self._extents.get(new[:2]):
            new = Extent(*new[:2], old.rows + new.rows, min(old.first, new.first), max(old.last, new.last))
        self._extents[new[:2]] = new

    def add(self, name: str, working: Any, streams: Sequence[Stream]) -> tuple[int, int] | None:
        """Count a table in working layout. Returns the times of its rows, or None if it makes none."""
        weights = np.ones(working.num_rows, np.int64)
        if "levels" in working.column_names:
            levels = pc.list_value_length(working["levels"]).to_numpy()
            weights = np.maximum(levels, integers(working, "is_snapshot"))
        ts, counted = integers(working, "ts_recv"), np.flatnonzero(weights)
        for at, rows in groups(integers(working, "stream"), counted):
            times = ts[rows]
            self.include(
                Extent(name, streams[at], int(weights[rows].sum()), int(times.min()), int(times.max()))
            )
        return (int(ts[counted].min()), int(ts[counted].max())) if len(counted) else None
