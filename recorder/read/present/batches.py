"""The tables of `replay_batches`."""

from collections import defaultdict
from itertools import chain

import pyarrow as pa

from recorder.base.errors import choose
from recorder.read.order.time_merge import Slice
from recorder.read.present.tables import conformed
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import EXCHANGES


class BatchLayout:
    """Each table has those of `columns` that it knows, and is left out if it knows none."""

    def __init__(
        self, index: ArchiveIndex, tables: list[str], selection: Selection, columns: list[str] | None
    ) -> None:
        self._index = index
        self._selection = selection
        self._exchanges = set(index.exchanges(selection))  # those whose columns it has
        schemas = {name: index.schema(name, selection, coded=True) for name in tables}
        if columns is not None:
            known = list(chain.from_iterable(schema.names for schema in schemas.values()))
            columns = [choose("column", word, known) for word in columns]
        self.columns = columns
        self._shown: dict[str, list[str]] = {}
        self._schemas: dict[str, pa.Schema] = {}  # with `ts_recv`, by which exchanges' rows are merged
        for name, schema in schemas.items():
            self._lay_out(name, schema)
        self.tables = list(self._shown)

    def _lay_out(self, table: str, schema: pa.Schema) -> None:
        shown = schema.names
        if self.columns is not None:
            shown = [word for word in self.columns if word in schema.names]
        if shown:
            self._shown[table] = shown
            self._schemas[table] = pa.schema(field for field in schema if field.name in ("ts_recv", *shown))

    def _take_in(self, exchanges: set[str]) -> None:
        """A follower can meet an exchange that had no data when it began."""
        self._exchanges |= exchanges
        known = [exchange for exchange in EXCHANGES if exchange in self._exchanges]
        for table in self.tables:
            self._lay_out(table, self._index.schema(table, self._selection, coded=True, present=known))

    def batch(self, piece: Slice) -> dict[str, pa.Table]:
        if new := {exchange for exchange, _ in piece.tables} - self._exchanges:
            self._take_in(new)
        parts = defaultdict(list)
        for (_, name), rows in piece.tables.items():
            parts[name].append(rows)
        return {
            name: conformed(own, self._schemas[name]).select(self._shown[name]) for name, own in parts.items()
        }
