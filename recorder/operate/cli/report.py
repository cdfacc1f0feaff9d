"""`report`: one HTML page about the archive, or a site over it."""

from pathlib import Path
from typing import Unpack

import click
from click.core import ParameterSource

from recorder.base.errors import UsageError
from recorder.operate.cli.options import Filters, data_option, filter_options
from recorder.operate.cli.output import progress_bar, warn


@click.command("report")
@data_option
@click.option("-o", "--out", default="report.html", show_default=True, type=click.Path(path_type=Path))
@click.option("--charts", default=12, show_default=True, type=click.IntRange(0), help="Symbols to chart.")
@click.option(
    "--serve",
    metavar="[[HOST:]PORT]",
    is_flag=False,
    flag_value="8050",
    help="Serve a read-only site in place of the file [default: 127.0.0.1:8050].",
)
@click.option(
    "--allow-host", multiple=True, metavar="NAME", help="With --serve: a name that the site goes by."
)
@filter_options
def report_command(
    data: str,
    out: Path,
    charts: int,
    serve: str | None,
    allow_host: tuple[str, ...],
    **filters: Unpack[Filters],
) -> None:
    """Write a self-contained page of coverage, gaps, rates, latency, prices and depth; or serve a site."""
    if serve is not None:
        _refuse_options_of_the_file("out", "charts", *filters)
        _serve(data, serve, allow_host)
    elif allow_host:
        raise UsageError("--allow-host goes with --serve")
    else:
        _write(data, out, charts, filters)


def _refuse_options_of_the_file(*names: str) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            raise UsageError(
                f"{option.opts[-1]} is for the file; the site has the whole archive, and a search"
            )


def _serve(data: str, address: str, names: tuple[str, ...]) -> None:
    import logging

    from recorder.base.logs import start_logging
    from recorder.base.storage.locations import open_folder
    from recorder.operate.site.server import serve_site
    from recorder.read.scan.archive_index import ArchiveIndex

    start_logging(logging.INFO)
    serve_site(address, ArchiveIndex(open_folder(data)), names)


def _write(data: str, out: Path, charts: int, filters: Filters) -> None:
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
