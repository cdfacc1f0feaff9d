"""`roll` and `compact`: journal to Parquet, on request."""

import click

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.sizes import show_size
from recorder.base.storage.folder import Folder
from recorder.operate.cli.options import data_option, local_folder, one_of
from recorder.operate.cli.output import progress_bar, warn


@click.command("roll")
@data_option
@click.option("--rebuild", is_flag=True, help="Derive all Parquet again from the journal.")
@click.option("--numbers", type=one_of("kind", "float", "decimal"), help="[default: as the archive has]")
@click.option("--jobs", type=click.IntRange(1), help="Worker processes [default: the cores, up to 4].")
@click.option("--scheduler", metavar="ADDRESS", help="Roll on this Dask cluster.")
def roll_command(
    data: str, rebuild: bool, numbers: Numbers | None, jobs: int | None, scheduler: str | None
) -> None:
    """Turn the journal into Parquet. It is safe beside a running daemon, and safe to interrupt."""
    from recorder.base.storage.locations import open_folder

    roll_and_report(open_folder(data), numbers=numbers, rebuild=rebuild, jobs=scheduler or jobs)


def roll_and_report(
    folder: Folder, *, numbers: Numbers | None, rebuild: bool = False, jobs: int | str | None = None
) -> None:
    from recorder.base.logs import start_logging
    from recorder.roll.jobs import backlog, roll_all

    start_logging()
    with progress_bar(
        "rolling", lambda: None if folder.is_shared else backlog(folder, rebuild=rebuild)
    ) as advance:
        outcomes = roll_all(folder, numbers=numbers, rebuild=rebuild, jobs=jobs, progress=advance)
    for outcome in outcomes:
        rows = ", ".join(f"{count:,} {table}" for table, count in sorted(outcome.rows.items()))
        idle = "the rest waits until the daemon seals its segment" if outcome.waiting else "nothing new"
        click.echo(f"{outcome.journal}: " + (f"rows rolled: {rows}" if rows else idle), err=True)
        if outcome.kept:
            days = f"{len(outcome.kept)} days up to {max(outcome.kept)}"
            click.echo(f"{outcome.journal}: kept the Parquet of {days}, whose journal is gone", err=True)
        for stream, cause in sorted(outcome.undecoded.causes().items()):
            name = stream if stream.symbol else "its frames"
            warn(f"{outcome.journal}: nothing of {name} could be decoded: {cause}")
        if outcome.undecoded.is_everything:
            outcome.problems.append(f"no frame of {outcome.journal} made a row; they stay in the journal")
    if not outcomes:
        click.echo(f"{folder.location} has no journal yet", err=True)
    if problems := [problem for outcome in outcomes for problem in outcome.problems]:
        raise RecorderError("; ".join(problems))


@click.command("compact")
@data_option
def compact_command(data: str) -> None:
    """Merge closed hours' Parquet files and repack their journal. The daemon does this by itself."""
    from recorder.base.storage.locations import open_folder
    from recorder.roll.jobs import journals_in
    from recorder.roll.maintenance import maintain

    folder = local_folder(data)
    open_folder(data)
    journals = journals_in(folder)
    with progress_bar("compacting", lambda: len(journals)) as advance:
        for journal in journals:
            savings = maintain(folder, journal)
            saved = show_size(savings.bytes_saved)
            click.echo(
                f"{journal}: {savings.files_fewer:,} Parquet files fewer, {saved} of journal saved", err=True
            )
            advance(1)
