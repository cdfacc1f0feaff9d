"""`export`: the archive in other tools' formats."""

from typing import Any

import click

from recorder.operate.cli.options import data_option, filter_options, one_of, split_commas
from recorder.operate.cli.output import progress_bar


@click.command("export")
@data_option
@click.option("--format", "layout", default="csv", type=one_of("format", "csv", "tardis", "hftbacktest"))
@click.option(
    "--table",
    "--type",
    "words",
    multiple=True,
    callback=split_commas,
    help="A table, or for Tardis: trades, incremental_book_L2, book_snapshot_N, quotes, derivative_ticker.",
)
@click.option("-o", "--out", metavar="PATH", help="A folder; for one file, its name [default: stdout].")
@filter_options
def export_command(data: str, layout: str, words: list[str] | None, out: str | None, **filters: Any) -> None:
    """Write CSV, Tardis CSV or hftbacktest arrays. The last two have a file per symbol and day."""
    from recorder.base.errors import RecorderError
    from recorder.base.storage.locations import open_folder
    from recorder.read.export.plan import destinations, plan_export
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.select import Selection

    selection, index = Selection.parse(**filters), ArchiveIndex(open_folder(data))
    jobs = plan_export(index, layout, words, selection)
    counts = []
    with progress_bar("exporting", lambda: len(jobs) if len(jobs) > 1 else None) as advance:
        for job, path in zip(jobs, destinations(jobs, out), strict=True):
            counts.append(job.write(path))
            advance(1)
    if not any(counts) and words != ["gaps"]:
        raise RecorderError(index.hint([], selection))
    if out not in (None, "-"):
        files = sum(map(bool, counts))
        click.echo(f"wrote {sum(counts):,} rows to {out}" + f", in {files:,} files" * (files > 1), err=True)
