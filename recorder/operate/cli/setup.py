"""`init`, `check` and `symbols`: getting a config right before recording."""

from importlib.resources import files
from pathlib import Path

import click

from recorder.base.errors import UsageError
from recorder.operate.cli.output import print_table

DEFAULT_CONFIG = "recorder.toml"
config_option = click.option(
    "-c",
    "--config",
    "path",
    type=click.Path(path_type=Path),
    help=f"The config file [default: {DEFAULT_CONFIG}].",
)
shard_option = click.option(
    "--shard", default="1/1", metavar="N/M", help="Only the Nth of M shares of the symbols."
)


@click.command("init")
@click.argument("file", required=False, type=click.Path(path_type=Path))
@config_option
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def init_command(file: Path | None, path: Path | None, force: bool) -> None:
    """Write an example config."""
    target = file or path or Path(DEFAULT_CONFIG)
    target = target / DEFAULT_CONFIG if target.is_dir() else target
    if target.exists() and not force:
        raise UsageError(f"{target} exists; name another file, or replace it with --force")
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes((files("recorder.capture.config") / "template.toml").read_bytes())
    click.echo(f"Wrote {target}. Edit it, then: recorder check -c {target} && recorder run -c {target}")


@click.command("check")
@config_option
@shard_option
def check_command(path: Path | None, shard: str) -> None:
    """Validate a config and show the connection plan.

    It opens no socket, and calls a venue's REST API only to resolve "*" patterns.
    """
    import trio

    from recorder.base.settings import require_numbers
    from recorder.base.storage.folder import LocalFolder
    from recorder.capture.config.file import load_config
    from recorder.capture.config.model import Shard
    from recorder.capture.plan import matching, plan, start_up_seconds
    from recorder.capture.rest import Rest, RestError
    from recorder.venues import venue_of

    config, share = load_config(path or Path(DEFAULT_CONFIG)), Shard.parse(shard)
    require_numbers(LocalFolder(config.data_dir), config.numbers)
    symbols = {feed: list(feed.symbols) for feed in config.feeds}
    for feed in (feed for feed in config.feeds if feed.patterns):
        try:
            listed = trio.run(Rest(venue_of(feed.exchange)).symbols, feed.endpoint)
        except RestError as error:
            click.echo(f"warning: {feed.name}: its patterns are left out of this plan: {error}", err=True)
            continue
        for pattern in (pattern for pattern in feed.patterns if not matching([pattern], listed)):
            click.echo(f"warning: {feed.name}: no listed symbol matches {pattern!r}", err=True)
        symbols[feed] = list(dict.fromkeys([*feed.symbols, *matching(feed.patterns, listed)]))

    rows, totals = [], []
    for venue in map(venue_of, dict.fromkeys(feed.exchange for feed in config.feeds)):
        planned = plan(venue, {feed: symbols[feed] for feed in symbols if feed.exchange == venue.name}, share)
        for feed, groups in planned.items():
            names = list(dict.fromkeys(stream.symbol for group in groups for stream in group))
            shown = " ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
            url = venue.url(feed.endpoint, groups[0]).partition("/v1/pub/")[0] if groups else ""
            counts = sum(map(len, groups)), len(groups) * feed.redundancy, max(map(len, groups), default=0)
            rows.append((feed.name, shown, " ".join(feed.channels), *counts, url))
        sockets = sum(len(groups) * feed.redundancy for feed, groups in planned.items())
        cap = f" of the {venue.limits.connections} allowed" if venue.limits.connections else ""
        totals.append(
            f"{venue.name}: {sockets} connection{'s' * (sockets != 1)}{cap}; "
            f"subscribing takes about {start_up_seconds(venue, planned):.0f} s"
        )
    print_table(("feed", "symbols", "channels", "streams", "connections", "largest", "address"), rows)
    click.echo("\n" + "\n".join(totals) + f"\nThe config is valid. Data goes to {config.data_dir}.")


@click.command("symbols")
@click.argument("exchange")
@click.argument("pattern", default="*")
@click.option("--market", help="The market [default: spot; for BingX, swap].")
@click.option("--api", help="Bitget: v2 or v3.")
@click.option("--rest-url", metavar="URL", help="Replaces the venue's REST address.")
@click.option(
    "-c", "--config", "path", type=click.Path(path_type=Path), help="Use the addresses in this config."
)
def symbols_command(exchange: str, pattern: str, path: Path | None, **given: str | None) -> None:
    """List the symbols that an exchange is trading, or those that match PATTERN."""
    import trio

    from recorder.base.streams import fold_symbol
    from recorder.capture.config.file import choose_endpoint, load_config
    from recorder.capture.plan import matching
    from recorder.capture.rest import Rest

    venue, endpoint = choose_endpoint(load_config(path) if path else None, exchange, given)
    for symbol in matching([fold_symbol(pattern)], trio.run(Rest(venue).symbols, endpoint)):
        click.echo(symbol)
