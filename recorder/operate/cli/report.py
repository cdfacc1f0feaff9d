"""`report`: one HTML page about the archive."""

from pathlib import Path
from typing import Unpack

import click

from recorder.operate.cli.options import Filters, data_option, filter_options
from recorder.operate.cli.output import progress_bar, warn


@click.command("report")
@data_option
@click.option("-o", "--out", default="report.html", show_default=True, type=click.Path(path_type=Path))
@click.option("--charts", default=12, show_default=True, type=click.IntRange(0), help="Symbols to chart.")
@filter_options
def report_command(data: str, out: Path, charts: int, **filters: Unpack[Filters]) -> None:
    """Write a self-contained page: coverage and gaps, message rates, latency, prices and depth."""
    from recorder.base.storage.locations import open_folder
    from recorder.read.export.files import replacing
    from recorder.read.report.page import report_page
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.select import Selection

    selection = Selection.parse(**filters)
    index = ArchiveIndex(open_folder(data))
    with progress_bar("reporting", lambda: 1) as advance:
        page, warnings = report_page(index, selection, charts, advance)
    warn(*warnings)
    out = out / "report.html" if out.is_dir() else out
    with replacing(out) as temporary:
        temporary.write_text(page, "utf-8")
    click.echo(f"wrote {out}", err=True)
