"""`verify`: whether the archive's files are sound."""

import sys

import click

from recorder.base.times import show_time
from recorder.operate.cli.options import data_option, from_option, split_commas, to_option
from recorder.operate.cli.output import printable, progress_bar


@click.command("verify")
@data_option
@click.option("--exchange", multiple=True, callback=split_commas, help="Only this exchange.")
@from_option
@to_option
def verify_command(data: str, exchange: list[str] | None, start: int | None, end: int | None) -> None:
    """Check the journal, the Parquet, and one against the other, a whole UTC day at a time.

    It names each damaged file and time range, and then exits 1. A recorded gap is not damage. It changes
    nothing, and is safe beside a running daemon.
    """
    from recorder.base.errors import RecorderError
    from recorder.base.storage.locations import open_folder
    from recorder.journal.segments import Segment, all_segments
    from recorder.operate.verify.checks import journals_of, verify_archive
    from recorder.read.select import Selection

    folder = open_folder(data)
    selection = Selection.parse(exchange, None, start, end)

    def total() -> int:
        segments: list[Segment] = []
        for journal in journals_of(folder, selection):
            segments += all_segments(folder, journal, selection.start, selection.end)
        return 2 * sum(folder.size(segment.path) for segment in segments if not segment.is_open)

    with progress_bar("verifying", total) as advance:
        result = verify_archive(folder, selection, advance)
    for what, checked in result.checked.items():
        if checked:
            click.echo(f"{what}: {result.passed[what]:,} of {checked:,} ok")
    for note in result.notes:
        click.echo(f"note: {note}")
    for path, first, last, problem in dict.fromkeys(result.findings):
        click.echo(f"DAMAGED {path}, {show_time(first)} to {show_time(last)}: {printable(problem)}")
    if result.findings:
        if any(not finding.path.startswith("journal/") for finding in result.findings):
            click.echo(
                f"Where the journal is sound, `recorder roll --rebuild --data {data}` repairs the rest."
            )
        sys.exit(1)
    if not any(result.checked.values()):
        raise RecorderError(f"there is nothing to verify in {folder.location}")
    click.echo("no damage found")
