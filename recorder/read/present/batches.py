"""The tables of `replay_batches`."""

from collections import defaultdict
from itertools import chain

import pyarrow as pa

from recorder.base.errors import choose
from recorder.read.order.time_merge import Slice
from recorder.read.present.tables import conformed
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection


class BatchLayout:
    """Each table has those of `columns` that it knows, and is left out if it knows none."""

    def __init__(
        self, index: ArchiveIndex, tables: list[str], selection: Selection, columns: list[str] | None
    ) -> None:
        schemas = {name: index.schema(name, selection, coded=True) for name in tables}
        if columns is not None:
            known = list(chain.from_iterable(schema.names for schema in schemas.values()))
            columns = [choose("column", word, known) for word in columns]
        self.columns = columns
        self._shown: dict[str, list[str]] = {}
        self._schemas: dict[str, pa.Schema] = {}  # with `ts_recv`, by which exchanges' rows are merged
        for name, schema in schemas.items():
            shown = schema.names if columns is None else [word for word in columns if word in schema.names]
            if shown:
                self._shown[name] = shown
                self._schemas[name] = pa.schema(
                    field for field in schema if field.name in ("ts_recv", *shown)
                )
        self.tables = list(self._shown)

    def batch(self, piece: Slice) -> dict[str, pa.Table]:
        parts = defaultdict(list)
        for (_, name), rows in piece.tables.items():
            parts[name].append(rows)
        return {
            name: conformed(own, self._schemas[name]).select(self._shown[name]) for name, own in parts.items()
        }
