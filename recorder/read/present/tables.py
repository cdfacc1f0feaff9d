"""Whole selections as one Arrow table or DataFrame, with the same columns for every exchange."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from recorder.base.errors import choose
from recorder.base.times import FOREVER, MINUTE
from recorder.read.order.time_merge import by_time
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts
from recorder.read.select import Selection

if TYPE_CHECKING:
    import pandas as pd


def conformed(tables: Iterable[Any], schema: Any) -> Any:
    """In time order if there are several, with null for the columns that an exchange lacks."""
    parts = [
        pa.table(
            [
                t[f.name].cast(f.type) if f.name in t.column_names else pa.nulls(len(t), f.type)
                for f in schema
            ],
            schema=schema,
        )
        for t in tables
    ]
    return (
        by_time(pa.concat_tables(parts))[1] if len(parts) > 1 else parts[0] if parts else schema.empty_table()
    )


def load_table(
    index: ArchiveIndex,
    table: str,
    selection: Selection,
    columns: Sequence[str] | None = None,
    time: str = "ts_recv",
) -> Any:
    """In order of `ts_recv`. The selection's span applies to the column `time`."""
    schema = index.schema(table, selection)
    names = schema.names if columns is None else [choose(f"{table} column", c, schema.names) for c in columns]
    needed = list(dict.fromkeys(["ts_recv", *names]))
    # What is backfilled can arrive any time later, and a venue's clock can be ahead of ours.
    received = selection if time == "ts_recv" else selection.during(selection.start - MINUTE, FOREVER)

    def read() -> list[Any]:
        return [
            by_time(chunk.read())[1]
            for journal in sorted(index.journals(selection, [table]), key=lambda journal: journal.name)
            for day in days_of(journal, received)
            for part, where in matching_parts(journal.contents(day, received.end), [table], received)
            for chunk in part.chunks(
                replace(where, start=selection.start, end=selection.end, time=time), needed
            )
        ]

    return conformed(index.retrying(read), pa.schema(map(schema.field, needed))).select(names)


def to_pandas(table: Any) -> "pd.DataFrame":
    """Integers stay exact beside nulls: sequences exceed what a float holds."""
    import pandas as pd

    frame: pd.DataFrame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    for field in table.schema:
        if field.type == pa.bool_() and table[field.name].null_count:
            frame[field.name] = frame[field.name].astype("boolean")
    return frame
