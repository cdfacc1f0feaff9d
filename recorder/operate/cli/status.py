"""`status`: what the daemon last reported."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.base.sizes import show_size
from recorder.base.times import SECOND, show_duration
from recorder.operate.cli.options import data_option, local_folder
from recorder.operate.cli.output import print_table, printable

if TYPE_CHECKING:
    from recorder.base.storage.folder import LocalFolder
    from recorder.capture.status import FeedStatus
    from recorder.operate.daemon.status import Status
    from recorder.operate.daemon.symbol_status import StreamStatus, SymbolStatus

_WATCH_SECONDS = 1
_HEADINGS = (
    "feed",
    "state",
    "sockets",
    "streams",
    "frames/s",
    "last data",
    "reconnects",
    "open gaps",
    "delay",
)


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
    notes = [f"{field.channel} has a field that Parquet lacks: {field.key}" for field in feed.unknown_fields]
    if feed.undecodable:
        notes.append(f"{feed.undecodable:,} frames could not be decoded")
    notes += feed.notes
    for line in (*lines, *(f"note: {feed.name}: {note}" for note in notes)):
        click.echo(printable(line))


@click.command("status")
@data_option
@click.option("-c", "--config", "path", type=click.Path(path_type=Path), help="Use this config's data_dir.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--symbol", help="Show each stream of this symbol, on every exchange.")
@click.option("--watch", is_flag=True, help="Show it anew every second, until Ctrl-C.")
def status_command(data: str, path: Path | None, as_json: bool, symbol: str | None, watch: bool) -> None:
    """Show each feed's state, the roll's lag and the free disk. Exits 1 if anything is wrong."""
    from recorder.capture.config.file import load_data_dir

    folder = local_folder(str(load_data_dir(path)) if path else data)
    streams = None
    if symbol:
        from recorder.operate.daemon.symbol_status import SymbolStatus

        streams = SymbolStatus(folder, symbol)
    if not watch:
        sys.exit(0 if _show(folder, streams, as_json=as_json, clears=False) else 1)
    with suppress(KeyboardInterrupt):
        while True:
            _show(folder, streams, as_json=as_json, clears=not as_json)
            time.sleep(_WATCH_SECONDS)


def _show(folder: "LocalFolder", symbol: "SymbolStatus | None", *, as_json: bool, clears: bool) -> bool:
    """Returns whether all is well."""
    from recorder.operate.daemon.status import read_statuses

    daemons = read_statuses(folder)
    problems = [] if daemons else [f"the daemon is not running, and none has run on {folder.location}"]
    for daemon in daemons:
        shard = daemon.role.removeprefix("run").replace("of", "/")
        label = f"shard {shard}: " if shard else ""
        problems += [label + problem for problem in daemon.problems]
        for feed in daemon.feeds:
            feed.name = label + feed.name
            if not daemon.running:
                _mark_not_running(feed)
    streams = symbol.streams(daemons) if symbol else None
    if clears:
        click.clear()
    if as_json:
        _print_json(daemons, problems, streams)
    elif streams is None:
        _print_text(daemons, problems)
    else:
        _print_streams(streams, problems)
    return not problems


def _print_streams(streams: list["StreamStatus"], problems: list[str]) -> None:
    rows = [
        (
            stream.exchange,
            stream.market,
            stream.symbol,
            stream.channel,
            stream.state,
            _show_age(stream.last_row),
            stream.rows,
        )
        for stream in streams
    ]
    print_table(("exchange", "market", "symbol", "channel", "state", "last row", "rows today"), rows)
    for stream in streams:
        if stream.detail:
            click.echo(
                printable(
                    f"{stream.exchange} {stream.market} {stream.symbol} {stream.channel}: {stream.detail}"
                )
            )
    _print_verdict(problems)


def _print_verdict(problems: list[str]) -> None:
    click.echo("\n".join(printable(f"unhealthy: {problem}") for problem in problems) or "healthy")


def _show_age(ts: int) -> str:
    return f"{show_duration(max(0, time.time_ns() - ts))} ago" if ts else "never"


def _mark_not_running(feed: "FeedStatus") -> None:
    feed.state = "not running"
    feed.rate = feed.delay = feed.connections = 0
    feed.open_gaps = feed.streams
    feed.faults = []


def _data_age(feed: "FeedStatus") -> int | None:
    return max(0, time.time_ns() - feed.last_data) if feed.last_data else None


def _roll_lag(daemons: list["Status"]) -> float | None:
    return max((journal.roll_lag for daemon in daemons for journal in daemon.journals), default=None)


def _print_json(daemons: list["Status"], problems: list[str], streams: list["StreamStatus"] | None) -> None:
    import msgspec

    feeds = []
    for daemon in daemons:
        for feed in daemon.feeds:
            age = _data_age(feed)
            seconds = None if age is None else round(age / SECOND, 3)
            feeds.append(msgspec.structs.asdict(feed) | {"last_data_age": seconds})
    keys = ("role", "pid", "roll_pid", "started", "updated", "journals")
    summary = {
        "healthy": not problems,
        "running": any(daemon.running for daemon in daemons),
        "problems": problems,
        "feeds": feeds,
        "roll_lag": _roll_lag(daemons),
        "free_disk": min((daemon.free_disk for daemon in daemons), default=None),
        "daemons": [{key: getattr(daemon, key) for key in keys} for daemon in daemons],
    }
    click.echo(msgspec.json.encode(summary if streams is None else summary | {"streams": streams}))


def _print_text(daemons: list["Status"], problems: list[str]) -> None:
    feeds = [feed for daemon in daemons for feed in daemon.feeds]
    if feeds:
        print_table(_HEADINGS, map(_row, feeds))
        lag = show_duration((_roll_lag(daemons) or 0) * SECOND)
        free = show_size(min(daemon.free_disk for daemon in daemons))
        click.echo(f"\nroll lag {lag}, free disk {free}")
    for feed in feeds:
        print_faults(feed)
    for daemon in daemons:
        if daemon.config_error:
            click.echo(f"note: the last reload was refused: {daemon.config_error}")
    _print_verdict(problems)


def _row(feed: "FeedStatus") -> tuple[object, ...]:
    last_data = _show_age(feed.last_data)
    counts = (feed.connections, feed.streams, round(feed.rate))
    return (feed.name, feed.state, *counts, last_data, feed.reconnects, feed.open_gaps, f"{feed.delay:.1f} s")
