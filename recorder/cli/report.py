"""`report`: one HTML page about the archive."""

from pathlib import Path
from typing import Any

import click

from recorder.cli.options import data_option, filter_options
from recorder.cli.output import progress_bar


@click.command("report")
@data_option
@click.option("-o", "--out", default="report.html", show_default=True, type=click.Path(path_type=Path))
@click.option("--charts", default=12, show_default=True, type=click.IntRange(0), help="Symbols to chart.")
@filter_options
def report_command(data: str, out: Path, charts: int, **filters: Any) -> None:
    """Write a self-contained page: coverage and gaps, message rates, latency, prices and depth."""
    from recorder.archive.holdings import Holdings
    from recorder.archive.selection import Selection
    from recorder.export.files import replacing
    from recorder.report.page import report_page
    from recorder.store.opening import open_folder

    selection, holdings = Selection.parse(**filters), Holdings(open_folder(data))
    with progress_bar("reporting", lambda: 1) as advance:
        page = report_page(holdings, selection, charts, advance)
    out = out / "report.html" if out.is_dir() else out
    with replacing(out) as temporary:
        temporary.write_text(page, "utf-8")
    click.echo(f"wrote {out}", err=True)
