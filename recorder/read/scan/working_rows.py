"""A table's newest rows, still in the stitcher's working layout."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import pyarrow as pa

from recorder.arrays.columns import with_schema
from recorder.base.settings import Numbers
from recorder.base.streams import Stream
from recorder.catalog.row_groups import as_read
from recorder.roll.stitch.layout import published_by_time
from recorder.venues.schema import Table


class WorkingRows(NamedTuple):
    exchange: str
    table: Table
    numbers: Numbers
    rows: pa.Table
    streams: Sequence[Stream]  # by the numbers in the column `stream`

    @property
    def key(self) -> tuple[str, str]:
        return self.exchange, self.table.name

    def published(self) -> pa.Table:
        """As they will be read from Parquet, in order of time."""
        rows = published_by_time(self.rows, self.table, self.exchange, self.streams)
        return with_schema(rows, _read_schema(self.table, self.numbers))


@cache
def _read_schema(table: Table, numbers: Numbers) -> pa.Schema:
    return as_read(table.arrow(numbers))
