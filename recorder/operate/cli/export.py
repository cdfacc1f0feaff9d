"""`export`: the archive in other tools' formats."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Unpack

import click

from recorder.operate.cli.options import Filters, data_option, filter_options, one_of, split_commas
from recorder.operate.cli.output import progress_bar, warn

if TYPE_CHECKING:
    from recorder.read.export.plan import ExportStep
    from recorder.read.scan.archive_index import ArchiveIndex


@click.command("export")
@data_option
@click.option(
    "--format",
    "layout",
    type=one_of("format", "csv", "parquet", "tardis", "hftbacktest", "nautilus"),
    help="[default: by the ending of --out, else csv]",
)
@click.option(
    "--table",
    "--type",
    "words",
    multiple=True,
    callback=split_commas,
    help="A table, or bars, quotes, funding, settled_funding or open_interest. For Tardis: trades, "
    "incremental_book_L2, book_snapshot_N, quotes, derivative_ticker, liquidations.",
)
@click.option("--every", metavar="LENGTH", help="With --table bars: their length, such as 1m, 4h or 1M.")
@click.option("-o", "--out", metavar="PATH", help="A folder; for one file, its name [default: stdout].")
@filter_options
def export_command(
    data: str,
    layout: str | None,
    words: list[str] | None,
    every: str | None,
    out: str | None,
    **filters: Unpack[Filters],
) -> None:
    """Write tables as CSV or Parquet, or write Tardis CSV, hftbacktest arrays or a NautilusTrader catalog."""
    from recorder.base.errors import RecorderError
    from recorder.base.storage.locations import open_folder
    from recorder.read.export.plan import Export
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.scan.unmatched import unmatched_words
    from recorder.read.select import Selection

    selection = Selection.parse(**filters)
    index = ArchiveIndex(open_folder(data))
    export = Export(index, selection, layout, out, every)
    tables = export.tables(words)
    steps = export.steps(words)
    with progress_bar("exporting", lambda: sum(step.reads + 1 for step in steps)) as advance:
        counts = [_run(step, index, advance) for step in steps]
    unmatched = unmatched_words(index, tables, selection)
    warnings = export.warnings()
    warn(*warnings)
    if not any(counts) and tables != ["gaps"]:
        raise RecorderError("nothing was written" if warnings else export.why_empty(words))
    warn(unmatched)
    if out not in (None, "-"):
        parts = sum(map(bool, counts))
        several = f", for {parts:,} instruments" if layout == "nautilus" else f", in {parts:,} files"
        click.echo(f"wrote {sum(counts):,} rows to {out}{several if parts > 1 else ''}", err=True)


def _run(step: "ExportStep", index: "ArchiveIndex", advance: Callable[[float], None]) -> int:
    """The bar moves with the rows that are read, up to the step's own share of it."""
    left = step.reads

    def note(rows: int) -> None:
        nonlocal left
        advance(min(rows, left))
        left -= min(rows, left)

    index.on_rows_read = note
    written = step.run()
    advance(left + 1)
    left = 0
    return written
