"""Counts what each table holds of each stream."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.levels import row_counts
from recorder.arrays.types import Indices
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import Extent

_UNSEEN = np.array([[0], [FOREVER], [0]])


class Extents:
    def __init__(self, known: Iterable[Extent] = ()) -> None:
        self._extents: dict[tuple[str, Stream], Extent] = {}
        self._added: dict[str, Indices] = {}  # per table: the rows, first and last time of each stream
        self._streams: Sequence[Stream] = ()
        for extent in known:
            self.include(extent)

    def listed(self) -> list[Extent]:
        for name, figures in self._added.items():
            seen = np.flatnonzero(figures[0])
            for at, rows, first, last in zip(seen.tolist(), *figures[:, seen].tolist(), strict=True):
                self.include(Extent(name, self._streams[at], rows, first, last))
        self._added = {}
        return sorted(self._extents.values())

    def include(self, new: Extent) -> None:
        if old := self._extents.get(new[:2]):
            new = Extent(*new[:2], old.rows + new.rows, min(old.first, new.first), max(old.last, new.last))
        self._extents[new[:2]] = new

    def add(self, name: str, working: pa.Table, streams: Sequence[Stream]) -> tuple[int, int] | None:
        """Count a table in working layout. Returns the times of its rows, or None if it makes none.

        From one call to the next, `streams` may only grow.
        """
        counted = np.flatnonzero(weights := row_counts(working))
        if not len(counted):
            return None
        figures = self._added.get(name, _UNSEEN[:, :0])
        figures = np.hstack((figures, _UNSEEN.repeat(len(streams) - figures.shape[1], axis=1)))
        self._added[name] = figures
        self._streams = streams
        ids = integers(working, "stream")[counted]
        ts = integers(working, "ts_recv")[counted]
        np.add.at(figures[0], ids, weights[counted])
        np.minimum.at(figures[1], ids, ts)
        np.maximum.at(figures[2], ids, ts)
        return int(ts.min()), int(ts.max())
