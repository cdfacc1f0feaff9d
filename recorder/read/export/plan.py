"""Plans an export as jobs, each of which writes one file, or for a catalog one instrument."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from recorder.base.errors import UsageError
from recorder.catalog.parquet import pandas_hints
from recorder.read.export import hftbacktest, nautilus, tardis
from recorder.read.export.csv import header, with_points, write_rows
from recorder.read.export.files import open_output
from recorder.read.export.reach_share import reach_warnings
from recorder.read.present.outliers import outlier_warning
from recorder.read.present.symbol_days import SymbolDay, symbol_days
from recorder.read.present.tables import table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.unmatched import mixed_sides
from recorder.read.select import Selection, choose_tables
from recorder.venues import decoder_of
from recorder.venues.schema import LIQUIDATIONS

# The formats that a file with each ending can hold, the default first.
_ENDINGS = {
    **dict.fromkeys((".csv", ".gz", ".zst"), ("csv", "tardis")),
    **dict.fromkeys((".parquet", ".pq"), ("parquet",)),
    ".npz": ("hftbacktest",),
    **dict.fromkeys(
        (".json", ".jsonl", ".tsv", ".txt", ".xlsx", ".feather", ".arrow", ".zip", ".bz2", ".xz"), ()
    ),
}


class Job(NamedTuple):
    name: Path  # under the output folder
    write: Callable[[Path | None], int]  # returns the rows; None is standard output


class Export:
    """`out` is a folder, a file, or None or `-` for standard output."""

    def __init__(
        self, index: ArchiveIndex, selection: Selection, layout: str | None, out: str | None
    ) -> None:
        self._index = index
        self._selection = selection
        self._out = None if out in (None, "-") else Path(str(out)).expanduser()
        self._outliers: dict[tuple[str, ...], Counter[str]] = {}
        self._notes: list[str] = []
        self._shown_levels = 0  # how many a side it presents as a book's best
        may_be_file = self._out and not self._out.is_dir() and not str(out).endswith(("/", "\\"))
        formats = _ENDINGS.get(self._out.suffix.lower()) if self._out and may_be_file else None
        self._is_folder = self._out is not None and formats is None
        self._layout = layout or (formats[0] if formats else "csv")
        if formats is not None and self._layout not in formats:
            raise UsageError(
                f"{out} is no name for a {self._layout} file; to make a folder of it, end it with /"
            )
        if self._out is None and self._layout not in ("csv", "tardis"):
            raise UsageError(f"{self._layout} is not text; say where to write it with --out")

    def tables(self, words: Sequence[str] | None) -> list[str]:
        if self._layout == "tardis":
            return [tardis.source_table(tardis.choose_type(word)) for word in words or tardis.TYPES]
        if self._layout in ("csv", "parquet"):
            return choose_tables(words)
        if tables := [table for table in choose_tables(words) if table in ("trades", "books")]:
            return tables
        raise UsageError(f"{self._layout} holds only trades and books")

    def steps(self, words: Sequence[str] | None) -> list[Callable[[], int]]:
        """Each returns the number of rows that it wrote."""
        jobs = self._jobs(words)
        if self._out and self._is_folder:
            return [partial(job.write, self._out / job.name) for job in jobs]
        if len(jobs) > 1:
            names = ", ".join(str(job.name) for job in jobs[:3])
            raise UsageError(
                f"that makes {len(jobs)} files ({names}...); name a folder with --out, or select less"
            )
        return [partial(job.write, self._out) for job in jobs]

    def warnings(self) -> list[str]:
        """Of what has been written."""
        warnings = list(self._notes)
        if count := sum(counts.total() for counts in self._outliers.values()):
            warnings.append(outlier_warning(count))
        if self._shown_levels:
            warnings += reach_warnings(self._index, self._selection, self._shown_levels)
        return warnings

    def _jobs(self, words: Sequence[str] | None) -> list[Job]:
        tables = self.tables(words)
        if "books" in tables:
            self._shown_levels = 1
        if self._layout == "tardis":
            return self._tardis_jobs(words)
        if self._layout == "hftbacktest":
            return [
                Job(hftbacktest.file_path(day), partial(_write_events, day)) for day in self._days(tables)
            ]
        if self._layout == "nautilus":
            instruments: dict[str, list[SymbolDay]] = {}
            for day in self._days(tables):
                instruments.setdefault(nautilus.instrument_id(day), []).append(day)
            return [
                Job(Path(), partial(self._write_nautilus, name, days)) for name, days in instruments.items()
            ]
        self._notes += filter(None, [mixed_sides(self._index, tables, self._selection)])
        present = {extent.table for _, extent in self._index.extents(self._selection, tables)}
        write = self._write_csv if self._layout == "csv" else self._write_parquet
        wanted = [table for table in tables if table in present or tables == ["gaps"]]
        return [Job(Path(f"{table}.{self._layout}"), partial(write, table)) for table in wanted]

    def _tardis_jobs(self, words: Sequence[str] | None) -> list[Job]:
        jobs = []
        for kind in dict.fromkeys(map(tardis.choose_type, words or tardis.TYPES)):
            table = tardis.source_table(kind)
            if table == "books":
                self._shown_levels = max(self._shown_levels, tardis.shown_levels(kind))
            for day in self._days([table]):
                schema = decoder_of(day.exchange).tables[table]
                if table == LIQUIDATIONS.name and not schema.extends(LIQUIDATIONS):
                    note = f"{day.exchange}'s liquidations are left out: they lack the order's side and size"
                    if note not in self._notes:
                        self._notes.append(note)
                elif kind != "derivative_ticker" or day.kind != "spot":
                    jobs.append(Job(tardis.file_path(day, kind), partial(_write_tardis, day, kind)))
        return jobs

    def _days(self, tables: Sequence[str]) -> list[SymbolDay]:
        days = symbol_days(self._index, tables, self._selection)
        for day in days:
            day.outliers = self._outliers.setdefault(
                (day.exchange, day.market, day.symbol, day.day), Counter()
            )
        return days

    def _write_csv(self, table: str, path: Path | None) -> int:
        schema = self._index.schema(table, self._selection, coded=True)
        count = 0
        with open_output(path) as output:
            output.write(header(schema.names))
            for rows in table_pieces(self._index, table, self._selection, schema):
                write_rows(output, with_points(rows))
                count += len(rows)
        return count

    def _write_parquet(self, table: str, path: Path | None) -> int:
        schema = self._index.schema(table, self._selection)
        integers = [field.name for field in schema if field.type == pa.int64()]
        schema = schema.with_metadata({**pandas_hints(schema, integers)})
        count = 0
        with open_output(path) as output, pq.ParquetWriter(output, schema, compression="zstd") as writer:
            for rows in table_pieces(self._index, table, self._selection, schema):
                writer.write_table(rows)
                count += len(rows)
        return count

    def _write_nautilus(self, name: str, days: list[SymbolDay], catalog: Path | None) -> int:
        assert catalog is not None
        try:
            terms = nautilus.find_terms(days)
        except nautilus.Unsupported as why:
            self._notes.append(f"{name} is left out: {why}")
            return 0
        if terms.is_assumed:
            self._notes.append(
                f"no instrument list describes {name}; it is taken as linear, with sizes in {terms.base}"
            )
        return nautilus.write_instrument(days, terms, catalog)


def _write_events(day: SymbolDay, path: Path | None) -> int:
    assert path is not None
    return hftbacktest.write_events(day, path)


def _write_tardis(day: SymbolDay, kind: str, path: Path | None) -> int:
    tables = tardis.tardis_rows(day, kind)
    rows = 0
    if (first := next(tables, None)) is not None:
        with open_output(path) as output:
            output.write(header(first.column_names))
            for table in chain([first], tables):
                write_rows(output, table)
                rows += table.num_rows
    return rows
