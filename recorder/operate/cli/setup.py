"""`init` and `symbols`: getting a config right before recording."""

from importlib.resources import files
from pathlib import Path

import click

from recorder.base.errors import UsageError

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
proxy_option = click.option(
    "--proxy", metavar="URL", help="http://user:password@host:port, socks5://host:port, or env."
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


@click.command("symbols")
@click.argument("exchange")
@click.argument("pattern", default="*")
@click.option("--market", help="The market [default: spot; for BingX, swap].")
@click.option("--api", help="Bitget: v2 or v3.")
@proxy_option
@click.option("--rest-url", metavar="URL", help="Replaces the venue's REST address.")
@click.option(
    "-c", "--config", "path", type=click.Path(path_type=Path), help="Use the addresses in this config."
)
def symbols_command(exchange: str, pattern: str, path: Path | None, **given: str | None) -> None:
    """List the symbols that an exchange is trading, or those that match PATTERN."""
    import trio

    from recorder.capture.config.file import choose_endpoint, load_config
    from recorder.capture.rest import Rest
    from recorder.venues.words import SymbolWords

    venue, endpoint = choose_endpoint(load_config(path, need_keys=False) if path else None, exchange, given)
    words = SymbolWords(venue, endpoint.market, [pattern])
    for symbol in trio.run(Rest(venue, endpoint).symbols):
        if words.meaning(symbol):
            click.echo(symbol)
