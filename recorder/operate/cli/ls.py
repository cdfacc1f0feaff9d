"""`ls`: what the archive holds."""

from typing import Unpack

import click

from recorder.base.sizes import show_size
from recorder.base.text import count_of
from recorder.base.times import show_time
from recorder.operate.cli.options import Filters, data_option, filter_options
from recorder.operate.cli.output import print_table, warn


@click.command("ls")
@data_option
@filter_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with times in nanoseconds.")
def ls_command(data: str, as_json: bool, **filters: Unpack[Filters]) -> None:
    """List the public streams, each with its span, rows, size and coverage."""
    import msgspec

    from recorder.base.storage.locations import open_folder
    from recorder.read.present.listing import list_archive
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.scan.unmatched import no_match, unmatched_words
    from recorder.read.select import Selection, stream_tables

    selection = Selection.parse(**filters)
    index = ArchiveIndex(open_folder(data))
    listing = list_archive(index, selection)
    warn((unmatched_words if listing.streams else no_match)(index, stream_tables(), selection))
    if as_json:
        click.echo(msgspec.json.encode(listing))
    elif listing.streams:
        headings = "exchange market symbol channel first last rows size gaps coverage"
        rows = [
            (
                *(stream.exchange, stream.market, stream.symbol, stream.channel),
                *(show_time(ts)[:-4] if ts else "" for ts in (stream.first, stream.last)),
                *(stream.rows, show_size(stream.bytes), stream.gaps, _percent(stream.coverage)),
            )
            for stream in listing.streams
        ]
        row_count = sum(stream.rows for stream in listing.streams)
        print_table(headings.split(), rows)
        click.echo(
            f"\n{count_of(len(rows), 'stream')}, {count_of(row_count, 'row')}; times are UTC. "
            f"Those exchanges and days take {show_size(listing.parquet_bytes)} of Parquet "
            f"and {show_size(listing.journal_bytes)} of journal."
        )


def _percent(share: float) -> str:
    """Never rounded up to 100%."""
    return f"{min(share, 0.99999) if share < 1 else share:.3%}"
