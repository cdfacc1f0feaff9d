"""Plans an export as jobs, each of which writes one file, or for a catalog one instrument."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from recorder.base.errors import UsageError
from recorder.base.times import DurationLike
from recorder.catalog.parquet import pandas_hints
from recorder.read.export import hftbacktest, nautilus, tardis
from recorder.read.export.csv import header, with_points, write_rows
from recorder.read.export.derived import DERIVED, require_interval
from recorder.read.export.files import open_output
from recorder.read.export.history_stretches import history_warnings
from recorder.read.export.reach_share import reach_warnings
from recorder.read.present.outliers import outlier_warning
from recorder.read.present.symbol_days import SymbolDay, symbol_days
from recorder.read.present.tables import table_pieces
from recorder.read.scan.archive_index import ArchiveIndex, rows_within
from recorder.read.scan.unmatched import no_match, selection_caveat
from recorder.read.select import Selection, all_tables, choose_table, choose_tables
from recorder.venues import decoder_of
from recorder.venues.schema import LIQUIDATIONS

_PLAIN = ("csv", "parquet")  # the formats that take any table
# The formats that a file with each ending can hold, the default first.
_ENDINGS = {
    **dict.fromkeys((".csv", ".gz", ".zst"), ("csv", "tardis")),
    **dict.fromkeys((".parquet", ".pq"), ("parquet",)),
    ".npz": ("hftbacktest",),
    **dict.fromkeys(
        (".json", ".jsonl", ".tsv", ".txt", ".xlsx", ".feather", ".arrow", ".zip", ".bz2", ".xz"), ()
    ),
}


class ExportJob(NamedTuple):
    name: Path  # under the output folder
    write: Callable[[Path | None], int]  # returns the rows; None is standard output
    reads: int  # about how many rows of the archive


class ExportStep(NamedTuple):
    run: Callable[[], int]  # returns the rows that it wrote
    reads: int


class Export:
    """`out` is a folder, a file, or None or `-` for standard output."""

    def __init__(
        self,
        index: ArchiveIndex,
        selection: Selection,
        layout: str | None,
        out: str | None,
        every: DurationLike | None = None,
    ) -> None:
        self._index = index
        self._selection = selection
        self._every = every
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
        """Those of the archive that it reads."""
        if self._layout == "tardis":
            return [tardis.source_table(tardis.choose_type(word)) for word in words or tardis.TYPES]
        if self._layout in _PLAIN:
            names = self._plain_tables(words)
            return [
                source for name in names for source in (DERIVED[name].sources if name in DERIVED else [name])
            ]
        if tables := [table for table in choose_tables(words) if table in ("trades", "books")]:
            return tables
        raise UsageError(f"{self._layout} holds only trades and books")

    def why_empty(self, words: Sequence[str] | None) -> str:
        for name in self._plain_tables(words):
            if name in DERIVED and DERIVED[name].lack:
                return no_match(self._index, DERIVED[name].sources, self._selection, DERIVED[name].lack)
        return no_match(self._index, [], self._selection)

    def _plain_tables(self, words: Sequence[str] | None) -> list[str]:
        if self._layout not in _PLAIN:
            return []
        if words is None:
            return choose_tables(None)
        return list(dict.fromkeys(choose_table(word, [*all_tables(), *DERIVED]) for word in words))

    def steps(self, words: Sequence[str] | None) -> list[ExportStep]:
        require_interval(self._plain_tables(words), self._every)
        jobs = self._jobs(words)
        if self._out and self._is_folder:
            return [ExportStep(partial(job.write, self._out / job.name), job.reads) for job in jobs]
        if len(jobs) > 1:
            names = ", ".join(str(job.name) for job in jobs[:3])
            raise UsageError(
                f"that makes {len(jobs)} files ({names}...); name a folder with --out, or select less"
            )
        return [ExportStep(partial(job.write, self._out), job.reads) for job in jobs]

    def warnings(self) -> list[str]:
        """Of what has been written."""
        warnings = list(self._notes)
        if count := sum(counts.total() for counts in self._outliers.values()):
            warnings.append(outlier_warning(count))
        if self._shown_levels:
            warnings += reach_warnings(self._index, self._selection, self._shown_levels)
        return warnings

    def _jobs(self, words: Sequence[str] | None) -> list[ExportJob]:
        tables = self.tables(words)
        self._notes += history_warnings(self._index, self._selection, tables)
        if self._layout in _PLAIN:
            return self._plain_jobs(self._plain_tables(words))
        if "books" in tables:
            self._shown_levels = 1
        if self._layout == "tardis":
            return self._tardis_jobs(words)
        if self._layout == "hftbacktest":
            return [
                ExportJob(hftbacktest.file_path(day), partial(_write_events, day), day.rows_held)
                for day in self._days(tables)
            ]
        instruments: dict[str, list[SymbolDay]] = {}
        for day in self._days(tables):
            instruments.setdefault(nautilus.instrument_id(day), []).append(day)
        return [
            # It reads all twice, the first time for the precision.
            ExportJob(
                Path(), partial(self._write_nautilus, name, days), 2 * sum(day.rows_held for day in days)
            )
            for name, days in instruments.items()
        ]

    def _plain_jobs(self, names: list[str]) -> list[ExportJob]:
        if note := selection_caveat(self._index, names, self._selection):
            self._notes.append(note)
        if "books" in names:
            self._shown_levels = 1
        jobs = []
        for name in names:
            extents = self._index.extents(self._selection, self.tables([name]))
            if extents or names == ["gaps"]:
                reads = sum(rows_within(extent, self._selection) for _, extent in extents)
                jobs.append(
                    ExportJob(Path(f"{name}.{self._layout}"), partial(self._write_plain, name), reads)
                )
        return jobs

    def _tardis_jobs(self, words: Sequence[str] | None) -> list[ExportJob]:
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
                    write = partial(_write_tardis, day, kind)
                    jobs.append(ExportJob(tardis.file_path(day, kind), write, day.rows_held))
        return jobs

    def _days(self, tables: Sequence[str]) -> list[SymbolDay]:
        days = symbol_days(self._index, tables, self._selection)
        for day in days:
            day.outliers = self._outliers.setdefault(
                (day.exchange, day.market, day.symbol, day.day), Counter()
            )
        return days

    def _write_plain(self, name: str, path: Path | None) -> int:
        if name in DERIVED:
            pieces = DERIVED[name].pieces(self._index, self._selection, self._every)
            first = next(pieces)
            schema = first.schema
            pieces = filter(len, chain([first], pieces))
            if (first_rows := next(pieces, None)) is None:
                return 0
            pieces = chain([first_rows], pieces)
        else:
            schema = self._index.schema(name, self._selection, coded=self._layout == "csv")
            pieces = table_pieces(self._index, name, self._selection, schema)
        write = _write_csv if self._layout == "csv" else _write_parquet
        return write(schema, pieces, path)

    def _write_nautilus(self, name: str, days: list[SymbolDay], catalog: Path | None) -> int:
        assert catalog is not None
        try:
            terms = nautilus.find_terms(days)
        except nautilus.Unsupported as why:
            self._notes.append(f"{name} is left out: {why}")
            return 0
        if terms.is_assumed and days[0].kind == "spot":
            pair = f"{terms.base}/{terms.quote}"
            self._notes.append(f"no instrument list describes {name}; its name is read as {pair}")
        elif terms.is_assumed:
            contract = (
                f"inverse, of {terms.multiplier} {terms.quote}"
                if terms.is_inverse
                else f"linear, with sizes in {terms.base}"
            )
            self._notes.append(f"no instrument list describes {name}; by the venue's rules it is {contract}")
        return nautilus.write_instrument(days, terms, catalog)


def _write_csv(schema: pa.Schema, pieces: Iterator[pa.Table], path: Path | None) -> int:
    count = 0
    with open_output(path) as output:
        output.write(header(schema.names))
        for rows in pieces:
            write_rows(output, with_points(rows))
            count += len(rows)
    return count


def _write_parquet(schema: pa.Schema, pieces: Iterator[pa.Table], path: Path | None) -> int:
    integers = [field.name for field in schema if field.type == pa.int64()]
    schema = schema.with_metadata({**pandas_hints(schema, integers)})
    count = 0
    with open_output(path) as output, pq.ParquetWriter(output, schema, compression="zstd") as writer:
        for rows in pieces:
            writer.write_table(rows)
            count += len(rows)
    return count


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
