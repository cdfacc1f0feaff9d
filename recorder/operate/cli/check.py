"""`check`: a config's connection plan and retention, and on request a trial of each feed."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.base.errors import RecorderError, UsageError
from recorder.operate.cli.output import print_table, printable
from recorder.operate.cli.setup import DEFAULT_CONFIG, config_option, proxy_option, shard_option

if TYPE_CHECKING:
    from recorder.capture.config.model import Config, Feed, Shard


@click.command("check")
@config_option
@shard_option
@click.option("--connect", is_flag=True, help="Try each feed for up to 15 s. Nothing goes to the archive.")
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="With --connect: keep the public frames here.",
)
@proxy_option
def check_command(path: Path | None, shard: str, connect: bool, save: Path | None, proxy: str | None) -> None:
    """Validate a config, and show the connection plan and what retention would delete.

    Without --connect it opens no socket, and calls a venue's REST API only to resolve "*" patterns.
    """
    from recorder.base.settings import require_numbers
    from recorder.base.storage.folder import LocalFolder
    from recorder.capture.config.file import load_config
    from recorder.capture.config.model import Shard
    from recorder.roll.retention import describe_retention

    if save and not connect:
        raise UsageError("--save keeps the frames of --connect; give both")
    config = load_config(path or Path(DEFAULT_CONFIG), proxy=proxy)
    share = Shard.parse(shard)
    require_numbers(LocalFolder(config.data_dir), config.numbers)
    if connect:
        _try_feeds(config, save and save.expanduser())
        return
    _print_plan({feed: _symbols(feed) for feed in config.feeds}, share)
    for rule in describe_retention(LocalFolder(config.data_dir), config.retention):
        click.echo(f"retention: {rule}")
    click.echo(f"The config is valid. Data goes to {config.data_dir}.")


def _symbols(feed: "Feed") -> list[str]:
    import trio

    from recorder.capture.rest import Rest, RestError
    from recorder.venues import venue_of

    try:
        listed = trio.run(Rest(venue_of(feed.exchange), feed.endpoint).symbols) if feed.patterns else []
    except RestError as error:
        click.echo(f"warning: {feed.name}: its patterns are left out of this plan: {error}", err=True)
        return list(feed.symbols)
    for pattern in (pattern for pattern in feed.patterns if not feed.matching(listed, [pattern])):
        click.echo(f"warning: {feed.name}: no listed symbol matches {pattern!r}", err=True)
    return list(dict.fromkeys([*feed.symbols, *feed.matching(listed)]))


def _print_plan(symbols: dict["Feed", list[str]], shard: "Shard") -> None:
    from recorder.base.egress import Egress
    from recorder.capture.plan import count_sockets, plan, require_few_enough, socket_groups, start_up_seconds
    from recorder.venues import venue_of

    rows = []
    totals = []
    streams = 0
    for venue in map(venue_of, dict.fromkeys(feed.exchange for feed in symbols)):
        planned = plan(venue, {feed: symbols[feed] for feed in symbols if feed.exchange == venue.name}, shard)
        for feed, groups in planned.items():
            names = list(dict.fromkeys(stream.symbol for group in groups for stream in group))
            shown = " ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
            connections = len(socket_groups(venue, groups)) * feed.redundancy
            counts = sum(map(len, groups)), connections, max(map(len, groups), default=0)
            streams += sum(map(len, groups))
            rows.append((feed.name, shown, " ".join(feed.channels), *counts, venue.address(feed.endpoint)))
        for egress in dict.fromkeys(feed.endpoint.egress for feed in planned):
            own = {feed: groups for feed, groups in planned.items() if feed.endpoint.egress == egress}
            sockets = count_sockets(venue, own)
            cap = venue.limits.connections
            route = f" {egress}" if egress != Egress() else ""
            counted = "1 connection" if sockets == 1 else f"{sockets} connections"
            allowed = f" of the {cap} allowed" if cap else ""
            seconds = start_up_seconds(venue, own)
            totals.append(f"{venue.name}{route}: {counted}{allowed}; subscribing takes about {seconds:.0f} s")
            if cap and sockets * shard.count > cap:
                totals.append(f"{venue.name}: one address cannot hold {shard.count} such shards; use several")
    require_few_enough(streams)
    print_table(("feed", "symbols", "channels", "streams", "connections", "largest", "address"), rows)
    click.echo("\n" + "\n".join(totals))


def _try_feeds(config: "Config", save: Path | None) -> None:
    from recorder.operate.trial import try_feeds

    failures = []
    for name, results in try_feeds(config.feeds, save).items():
        click.echo(name)
        for result in results:
            click.echo(printable(f"  {result.verdict:7} {result.step:24} {result.detail}".rstrip()))
        failures += [
            f"{name}: {result.step}: {result.advice}" for result in results if result.verdict == "FAILED"
        ]
    if save:
        click.echo(f"The public frames are in {save}.")
    sys.stdout.flush()
    if failures:
        raise RecorderError("\nerror: ".join(map(printable, failures)))
    click.echo("Every feed works.")
