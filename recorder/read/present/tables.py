"""Whole selections as one Arrow table or DataFrame, with the same columns for every exchange."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import with_schema
from recorder.base.errors import choose
from recorder.catalog.row_groups import Where
from recorder.read.order.time_merge import by_time, slices
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts
from recorder.read.scan.columns import INSTRUMENT, by_instrument, differs
from recorder.read.scan.indexed_days import WORTH_THE_INDEX, IndexedDays
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.scan.lasting_gaps import lasting_gaps
from recorder.read.scan.parts import Part, read_chunks
from recorder.read.scan.venue_time import chunks_by_venue_time
from recorder.read.select import Selection

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
# Files that go through one step together. With small files, a step's code then stays in the
# processor's cache, which saves about a third of the time.
_AT_ONCE = 32


def schema_of(*runs: tuple[pa.DataType, Sequence[str]]) -> pa.Schema:
    return pa.schema([(name, kind) for kind, names in runs for name in names])


def conformed(tables: Iterable[pa.Table], schema: pa.Schema) -> pa.Table:
    """As one table, in time order if there are several."""
    parts = [with_schema(table, schema) for table in tables] or [schema.empty_table()]
    return by_time(pa.concat_tables(parts))[1] if len(parts) > 1 else parts[0]


def changed_rows(pieces: Iterable[pa.Table], schema: pa.Schema, watched: Sequence[str]) -> pa.Table:
    """Of successive tables, the first row of each instrument and those that change a watched column."""
    latest = schema.empty_table()
    kept = [schema.empty_table()]
    for piece in filter(len, pieces):
        table = pa.concat_tables([latest, with_schema(piece, schema)])
        instruments = [rows for _, rows in by_instrument(table)]
        order = np.concatenate(instruments)
        changed = order[differs(table.take(order), [*INSTRUMENT, *watched])]
        kept.append(table.take(np.sort(changed[changed >= len(latest)])))
        latest = table.take([rows[-1] for rows in instruments])
    return pa.concat_tables(kept)


def table_pieces(
    index: ArchiveIndex, table: str, selection: Selection, schema: pa.Schema
) -> Iterator[pa.Table]:
    """What `load_table` gives, in bounded memory."""
    for piece in slices(index, [table], selection, schema.names):
        yield conformed(piece.tables.values(), schema)
    if lasting := lasting_gaps(index, table, selection):
        yield conformed(lasting.values(), schema)


def table_chunks(
    index: ArchiveIndex, table: str, selection: Selection, columns: Sequence[str], time: str = "ts_recv"
) -> Iterator[pa.Table]:
    """The rows of `load_table`, in no order. Reading may raise FileNotFoundError."""
    if time != "ts_recv":
        yield from (chunk.read() for chunk in chunks_by_venue_time(index, table, selection, columns, time))
        return
    for journal in sorted(index.journals(selection, [table]), key=lambda journal: journal.name):
        for parts in _in_runs(_parts_of(index, journal, table, selection), _AT_ONCE):
            chunks = [chunk for part, where in parts for chunk in part.chunks(where, columns)]
            yield from read_chunks(chunks)
    yield from lasting_gaps(index, table, selection).values()


def _parts_of(
    index: ArchiveIndex, journal: JournalIndex, table: str, selection: Selection
) -> Iterator[tuple[Part, Where]]:
    days = days_of(journal, selection)
    indexed = IndexedDays(index.folder, journal, table, selection) if len(days) >= WORTH_THE_INDEX else None
    for day in days:
        parts = indexed.parts(day) if indexed else None
        if parts is None:
            contents = journal.contents(day, selection.end, selection.filter)
            parts = list(matching_parts(contents, [table], selection))
        yield from parts


def _in_runs(items: Iterable[T], length: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while run := list(islice(remaining, length)):
        yield run


def load_table(
    index: ArchiveIndex,
    table: str,
    selection: Selection,
    columns: Sequence[str] | None = None,
    time: str = "ts_recv",
    *,
    coded: bool = False,
) -> pa.Table:
    """In order of `ts_recv`. The selection's span applies to the column `time`."""
    schema = index.schema(table, selection, coded=coded)
    names = schema.names if columns is None else [choose(f"{table} column", c, schema.names) for c in columns]
    needed = list(dict.fromkeys(["ts_recv", *names]))
    chunks = index.retrying(lambda: list(table_chunks(index, table, selection, needed, time)))
    return by_time(conformed(chunks, pa.schema(map(schema.field, needed))))[1].select(names)


def to_pandas(table: pa.Table) -> "pd.DataFrame":
    """Integers stay exact beside nulls: sequences exceed what a float holds."""
    import pandas as pd

    frame: pd.DataFrame = table.to_pandas(
        types_mapper=lambda kind: pd.Int64Dtype() if kind == pa.int64() else None
    )
    for field in table.schema:
        if field.type == pa.bool_() and table[field.name].null_count:
            frame[field.name] = frame[field.name].astype("boolean")
    return frame
