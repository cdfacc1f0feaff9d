"""`import` and `merge`: frames recorded elsewhere."""

from pathlib import Path
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from recorder.operate.importer.request import Imported


@click.command("import")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True, path_type=Path)
)
@click.option(
    "--format",
    "file_format",
    type=one_of("format", "cryptofeed", "tardis", "hftbacktest", "history"),
    help="[default: as the content shows]",
)
@click.option("--exchange", help="Needed only if the files do not show it. Tardis's ids work too.")
@click.option("--market", help="Likewise. Importing a file again with another market corrects its import.")
@click.option("--symbol", help="For a history file whose rows and name do not tell it.")
@click.option("--undo", is_flag=True, help="Take the files' import back, and roll their days again.")
@data_option
def import_command(
    files: list[Path],
    file_format: str | None,
    exchange: str | None,
    market: str | None,
    symbol: str | None,
    undo: bool,
    data: str,
) -> None:
    """Add the venues' history files, or other tools' raw captures, to the journal.

    Reads the trade, candle and book downloads of Binance, Bybit and OKX; cryptofeed 2.x text; Tardis raw
    lines; and the files of hftbacktest's collector. They may be plain or gzip, zstd, bzip2 or xz, and come
    from files, folders, zip and tar archives, or stdin (-). Importing a file twice adds nothing.
    """
    from recorder.operate.importer.importing import import_files
    from recorder.operate.importer.request import ImportRequest

    request = ImportRequest.parse(file_format, exchange, market, symbol, is_undo=undo)
    folder = local_folder(data)
    start_logging()
    if undo and not folder.names("journal"):
        raise RecorderError(f"{folder.location} has no journal, so there is nothing to undo")
    if not undo:
        warn_if_demo(folder)
    paths = [Path("/dev/stdin") if str(file) == "-" else file for file in files]
    with progress_bar("undoing" if undo else "importing", lambda: 1) as advance:
        results = import_files(folder, paths, request, advance)
    for result in results:
        for line in (_outcome(result, undo), *(f"warning: {warning}" for warning in result.warnings)):
            click.echo(printable(f"{result.path}: {line}"), err=True)
    counted = [result for result in results if not result.remark]
    if undo:
        if any(result.count for result in counted):
            roll_and_report(folder, numbers=None)
        if not (counted and all(result.count for result in counted)):
            raise RecorderError("not everything was undone")
    elif not counted:
        raise RecorderError("nothing to import; cryptofeed keeps frames in the files named like NAME.ws.1.0")
    elif not any(result.is_decodable for result in counted):
        raise RecorderError("the frames are in the journal, but none will make a row; `--undo` removes them")
    elif any(result.is_new for result in counted):
        click.echo(f"Next: recorder roll --data {data}", err=True)


def _outcome(result: "Imported", undo: bool) -> str:
    if result.remark:
        return result.remark
    counted = f"{result.count:,} {result.exchange} {result.what}"
    if undo and not result.count:
        return "not in the journal: it was never imported, is undone already, or retention has deleted it"
    if undo:
        return f"{counted} taken out"
    if not result.is_new:
        return f"{counted} already there"
    partly = f", {result.count - result.known:,} of them new" if result.known else ""
    return f"{counted} imported{partly}"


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

    folder = local_folder(data)
    sources = list(map(open_folder, origins))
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
