"""`status`: what the daemon last reported."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.base.sizes import show_size
from recorder.base.times import SECOND, show_duration
from recorder.operate.cli.options import data_option, local_folder
from recorder.operate.cli.output import print_table, printable

if TYPE_CHECKING:
    from recorder.capture.status import FeedStatus


def print_faults(feed: "FeedStatus") -> None:
    """Names every stream that yields no rows, unless that is all of them for one cause."""
    lines = []
    for fault in feed.faults:
        by_channel: dict[str, list[str]] = {}
        for stream in fault.streams:
            by_channel.setdefault(stream.channel, []).append(stream.symbol)
        names = "; ".join(f"{' '.join(symbols)} {channel}".strip() for channel, symbols in by_channel.items())
        if fault.condition == "disconnected" and len(fault.streams) == feed.streams > 1:
            names = f"all {feed.streams:,} streams"
        line = f"{feed.name}: {fault.condition}: {names or 'frames that name no stream'} ({fault.detail})"
        lines.append(line if fault.failing else f"note: {line}")
    notes = [f"{each.channel} has a field that Parquet lacks: {each.key}" for each in feed.unknown_fields]
    notes += [f"{feed.undecodable:,} frames could not be decoded"] * bool(feed.undecodable) + feed.notes
    for line in (*lines, *(f"note: {feed.name}: {note}" for note in notes)):
        click.echo(printable(line))


@click.command("status")
@data_option
@click.option("-c", "--config", "path", type=click.Path(path_type=Path), help="Use this config's data_dir.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status_command(data: str, path: Path | None, as_json: bool) -> None:
    """Show each feed's state, the roll's lag and the free disk. Exits 1 if anything is wrong."""
    import msgspec

    from recorder.capture.config.file import load_data_dir
    from recorder.operate.daemon.status import read_statuses

    folder, now = local_folder(str(load_data_dir(path)) if path else data), time.time_ns()
    daemons = read_statuses(folder)
    sharded = any(daemon.role != "run" for daemon in daemons)
    label = {daemon.role: f"shard {daemon.role[3:].replace('of', '/')}: " * sharded for daemon in daemons}
    problems = [label[daemon.role] + problem for daemon in daemons for problem in daemon.problems]
    if not daemons:
        problems = [f"the daemon is not running, and none has run on {folder.location}"]
    for daemon in daemons:
        for feed in daemon.feeds:
            feed.name = label[daemon.role] + feed.name
            if not daemon.running:
                feed.state, feed.rate, feed.connections, feed.open_gaps = "not running", 0, 0, feed.streams
                feed.faults = []
    feeds = [feed for daemon in daemons for feed in daemon.feeds]
    ages = [max(0, now - feed.last_data) if feed.last_data else None for feed in feeds]
    lag = max((journal.roll_lag for daemon in daemons for journal in daemon.journals), default=None)
    free = min((daemon.free_disk for daemon in daemons), default=None)

    if as_json:
        summary = {
            "healthy": not problems,
            "running": any(daemon.running for daemon in daemons),
            "problems": problems,
            "feeds": [
                msgspec.structs.asdict(feed) | {"last_data_age": age and round(age / SECOND, 3)}
                for feed, age in zip(feeds, ages, strict=True)
            ],
            "roll_lag": lag,
            "free_disk": free,
            "daemons": [
                {
                    key: getattr(daemon, key)
                    for key in ("role", "pid", "roll_pid", "started", "updated", "journals")
                }
                for daemon in daemons
            ],
        }
        click.echo(msgspec.json.encode(summary))
    else:
        if feeds:
            rows = [
                (f.name, f.state, f.connections, f.streams, round(f.rate),
                 show_duration(age) + " ago" if age else "never", f.reconnects, f.open_gaps)
                for f, age in zip(feeds, ages, strict=True)
            ]  # fmt: skip
            print_table(
                ("feed", "state", "sockets", "streams", "frames/s", "last data", "reconnects", "open gaps"),
                rows,
            )
            click.echo(f"\nroll lag {show_duration((lag or 0) * SECOND)}, free disk {show_size(free or 0)}")
        for feed in feeds:
            print_faults(feed)
        for daemon in (daemon for daemon in daemons if daemon.config_error):
            click.echo(f"note: the last reload was refused: {daemon.config_error}")
        click.echo("\n".join(printable(f"unhealthy: {problem}") for problem in problems) or "healthy")
    sys.exit(1 if problems else 0)
