"""`import` and `merge`: frames recorded elsewhere."""

from pathlib import Path

import click

from recorder.base.demo_mark import is_demo, warn_if_demo
from recorder.base.errors import RecorderError, UsageError
from recorder.base.logs import start_logging
from recorder.base.settings import Numbers, read_settings
from recorder.base.sizes import show_size
from recorder.base.storage.folder import Folder
from recorder.operate.cli.options import data_option, local_folder, one_of
from recorder.operate.cli.output import printable, progress_bar
from recorder.operate.cli.roll import roll_and_report


@click.command("import")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True, path_type=Path)
)
@click.option(
    "--format", "file_format", required=True, type=one_of("format", "cryptofeed", "tardis", "hftbacktest")
)
@click.option("--exchange", help="Needed only if the files do not show it.")
@click.option("--market", help="For a venue whose frames do not name it.")
@data_option
def import_command(
    files: list[Path], file_format: str, exchange: str | None, market: str | None, data: str
) -> None:
    """Add other tools' raw captures to the journal.

    Reads cryptofeed 2.x text, Tardis raw lines and the files of hftbacktest's collector, plain or as gzip,
    zstd, bzip2 or xz: from files, folders, zip and tar archives, or stdin (-).
    Importing a file twice adds nothing.
    """
    from recorder.operate.importer.captures import import_captures

    folder = local_folder(data)
    start_logging()
    warn_if_demo(folder)
    paths = [Path("/dev/stdin") if str(file) == "-" else file for file in files]
    with progress_bar("importing", lambda: 1) as advance:
        results = import_captures(folder, paths, file_format, exchange, market, advance)
    for result in results:
        outcome = f"{result.frames:,} {result.exchange} frames "
        if result.snapshots:
            outcome = f"{result.snapshots:,} book snapshots, which go in with the .ws. files beside it"
        elif not result.frames:
            outcome = "no WebSocket frames; skipped"
        elif result.is_new:
            outcome += "imported" + f", {result.frames - result.known:,} of them new" * bool(result.known)
        else:
            outcome += "already there"
        for line in (outcome, *(f"warning: {each}" for each in result.warnings)):
            click.echo(printable(f"{result.path}: {line}"), err=True)
    if not any(result.frames for result in results):
        hint = "; cryptofeed keeps frames in the files named like NAME.ws.1.0" * (file_format == "cryptofeed")
        raise RecorderError(f"nothing to import{hint}")
    if any(result.is_new for result in results):
        click.echo(f"Next: recorder roll --data {data}", err=True)


@click.command("merge")
@click.argument("origins", nargs=-1, required=True, metavar="DIR...")
@data_option
def merge_command(origins: list[str], data: str) -> None:
    """Join the journals of several hosts into one archive.

    Each event lands once, and a gap remains only where no host had the stream. Run it again to add what
    is new. The DIRs are only read.
    """
    from recorder.base.storage.locations import open_folder
    from recorder.operate.importer.merge import copy_journals

    folder, sources = local_folder(data), list(map(open_folder, origins))
    for source in sources:
        if not source.names("journal"):
            raise UsageError(f"{source.location} has no journal to merge")
        if Path(source.location).resolve() == folder.root.resolve():
            raise UsageError(f"{source.location} is also the output; name a separate --data, or leave it out")
    start_logging()
    if not all(map(is_demo, sources)):
        warn_if_demo(folder)
    for source in sources:
        if is_demo(source) and not is_demo(folder):
            click.echo(
                f"{source.location} holds made-up data from `recorder demo`, so {data} is marked as such too",
                err=True,
            )
        with progress_bar(f"copying {source.location}", lambda: None) as advance:
            copied = copy_journals(source, folder, advance)
        click.echo(
            f"{source.location}: {copied.segments:,} new segments ({show_size(copied.size)})", err=True
        )
    roll_and_report(folder, numbers=None if read_settings(folder) else _numbers_of(sources))


def _numbers_of(sources: list[Folder]) -> Numbers | None:
    kinds = {settings.numbers for settings in map(read_settings, sources) if settings}
    return kinds.pop() if len(kinds) == 1 else None
