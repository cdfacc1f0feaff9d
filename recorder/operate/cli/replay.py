"""`replay`: the archive as JSON Lines, or as a WebSocket server."""

import sys
from collections.abc import Iterable, Sequence
from typing import Unpack

import click

from recorder.base.errors import UsageError
from recorder.base.times import FOREVER
from recorder.operate.cli.options import Filters, data_option, filter_options, split_commas
from recorder.operate.cli.output import warn


@click.command("replay")
@data_option
@filter_options
@click.option(
    "--table", multiple=True, callback=split_commas, help="[default: trades,books,tickers,candles,gaps]"
)
@click.option("--speed", default="max", help="1 is real time, 10 ten times as fast [default: flat out].")
@click.option("--follow", is_flag=True, help="Then wait for a running daemon's data; see also --from now.")
@click.option("--losses", is_flag=True, help="Also a line when a gap begins, as soon as that was known.")
@click.option("--depth", type=int, metavar="N", help="Each book as its best N levels, whenever they change.")
@click.option("--beyond-reach", is_flag=True, help="With --depth: keep levels that no snapshot vouches for.")
@click.option("--raw", is_flag=True, help="The frames as they were received.")
@click.option("--serve", metavar="[HOST:]PORT", help="Act as the venues on a WebSocket [host: 127.0.0.1].")
@click.option("--shared-clock", is_flag=True, help="With --serve: all connections play on one clock.")
def replay_command(
    data: str,
    table: list[str] | None,
    speed: str,
    follow: bool,
    losses: bool,
    depth: int | None,
    beyond_reach: bool,
    raw: bool,
    serve: str | None,
    shared_clock: bool,
    **filters: Unpack[Filters],
) -> None:
    """Print the archive as JSON Lines, in the order in which it was received."""
    from itertools import chain

    import msgspec

    from recorder.base.logs import start_logging
    from recorder.base.storage.locations import open_folder
    from recorder.read.present.best_frames import BestFrames
    from recorder.read.present.event_builder import events_of
    from recorder.read.present.events import Event
    from recorder.read.present.raw_frames import RawFrame, raw_frames
    from recorder.read.present.replay import replay_slices
    from recorder.read.present.speed import paced, parse_speed
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.scan.unmatched import no_match, selection_caveat, unmatched_words
    from recorder.read.select import Selection, choose_tables

    if depth is not None and (raw or serve):
        raise UsageError("--depth makes books of its own, and --raw and --serve play the venue's frames")
    if losses and (raw or serve):
        raise UsageError("--losses is for lines of events, and --raw and --serve play the venue's frames")
    if serve and follow:
        raise UsageError("--serve cannot --follow")
    if shared_clock and not serve:
        raise UsageError("--shared-clock goes with --serve")
    selection = Selection.parse(**filters)
    tables = choose_tables(table, losses=losses)
    named_tables = tables if table else None
    pace = parse_speed(speed)
    index = ArchiveIndex(open_folder(data), needed_from=selection.start if follow else 0)
    start_logging()
    if not raw:
        warn(unmatched_words(index, tables, selection.during(0, FOREVER) if follow else selection))
    if not (raw or serve):
        warn(selection_caveat(index, tables, selection))
    if serve:
        from recorder.operate.serve.server import serve_archive

        serve_archive(serve, index, named_tables, selection, pace, shared_clock=shared_clock)
        return

    batches: Iterable[Sequence[Event | RawFrame]]
    if raw:
        batches = raw_frames(index.folder, selection, named_tables, follow=follow)
    else:
        best = None if depth is None else BestFrames(depth, beyond_reach=beyond_reach)
        pieces = replay_slices(index, tables, selection, follow=follow, best=best, as_events=True)
        batches = chain.from_iterable(map(events_of, pieces))
    encode = msgspec.json.Encoder(decimal_format="number").encode_lines
    printed = False
    for batch in filter(None, paced(batches, pace)):
        sys.stdout.buffer.write(encode(batch))
        sys.stdout.buffer.flush()
        printed = True
    if not printed and tables != ["gaps"]:
        gone = raw and not index.folder.names("journal")
        click.echo(
            "there is no journal to take frames from" if gone else no_match(index, tables, selection),
            err=True,
        )
