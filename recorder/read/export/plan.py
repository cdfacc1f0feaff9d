"""Plans an export as jobs of one file each."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from recorder.base.errors import UsageError
from recorder.read.export import hftbacktest, tardis
from recorder.read.export.csv import export_table, header, write_rows
from recorder.read.export.files import open_output
from recorder.read.export.symbol_days import SymbolDay, is_derivative, symbol_days
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection, choose_tables

_FILE_ENDINGS = (".csv", ".gz", ".zst", ".npz")


class Job(NamedTuple):
    name: Path  # under the output folder
    write: Callable[[Path | None], int]  # returns the rows; None is standard output


def plan_export(
    index: ArchiveIndex, layout: str, words: Sequence[str] | None, selection: Selection
) -> list[Job]:
    if layout == "csv":
        tables = choose_tables(words)
        present = {extent.table for _, extent in index.extents(selection, tables)}
        wanted = [table for table in tables if table in present or words == ["gaps"]]
        return [Job(Path(f"{table}.csv"), partial(_write_table, index, table, selection)) for table in wanted]
    if layout == "hftbacktest":
        tables = [table for table in choose_tables(words) if table in ("trades", "books")]
        found = symbol_days(index, tables, selection)
        return [Job(hftbacktest.file_path(each), partial(_write_events, each)) for each in found]
    return [
        Job(tardis.file_path(each, kind), partial(_write_tardis, each, kind))
        for kind in dict.fromkeys(map(tardis.choose_type, words or tardis.TYPES))
        for each in symbol_days(index, [tardis.source_table(kind)], selection)
        if kind != "derivative_ticker" or is_derivative(each)
    ]


def destinations(jobs: list[Job], out: str | None) -> list[Path | None]:
    """`out` is a folder, or for a single job a file or standard output."""
    if out not in (None, "-") and (Path(str(out)).is_dir() or not str(out).endswith(_FILE_ENDINGS)):
        return [Path(str(out), job.name) for job in jobs]
    if len(jobs) > 1:
        names = ", ".join(str(job.name) for job in jobs[:3])
        raise UsageError(
            f"that makes {len(jobs)} files ({names}...); name a folder with --out, or select less"
        )
    return [None if out in (None, "-") else Path(str(out))] * len(jobs)


def _write_table(index: ArchiveIndex, table: str, selection: Selection, path: Path | None) -> int:
    with open_output(path) as output:
        return sum(export_table(index, table, selection, output))


def _write_events(symbol_day: SymbolDay, path: Path | None) -> int:
    if path is None:
        raise UsageError("hftbacktest arrays are not text; name a file or a folder with --out")
    return hftbacktest.write_events(symbol_day, path)


def _write_tardis(symbol_day: SymbolDay, kind: str, path: Path | None) -> int:
    tables, rows = tardis.tardis_rows(symbol_day, kind), 0
    if (first := next(tables, None)) is not None:
        with open_output(path) as output:
            output.write(header(first.column_names))
            for table in chain([first], tables):
                write_rows(output, table)
                rows += table.num_rows
    return rows
