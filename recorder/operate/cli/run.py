"""`run`: the daemon."""

from pathlib import Path
from typing import Any

import click

from recorder.base.errors import UsageError
from recorder.operate.cli.options import DURATION, split_commas
from recorder.operate.cli.setup import DEFAULT_CONFIG, config_option, shard_option


@click.command("run")
@config_option
@click.option("--duration", type=DURATION, help="Stop after this long, as in 30s or 2h.")
@click.option("--data", metavar="DIR", help="Replaces data_dir [default without a config: data].")
@shard_option
@click.option("--exchange", help="Record one feed, with no config file.")
@click.option(
    "--symbol", "symbols", multiple=True, callback=split_commas, help="With --exchange; repeatable."
)
@click.option(
    "--channel", "channels", multiple=True, callback=split_commas, help="[default: trades,books,tickers]"
)
@click.option("--market", help="With --exchange.")
@click.option("--url", help="With --exchange: replaces the venue's address.")
@click.option("--rest-url", help="With --exchange: replaces the venue's REST address.")
def run_command(path: Path | None, duration: int | None, data: str | None, shard: str, **feed: Any) -> None:
    """Record until stopped. SIGHUP reloads the config; a clean stop rolls what is left."""
    import math
    from dataclasses import replace

    import trio

    from recorder.base.logs import start_logging
    from recorder.capture.config.file import load_config, read_config
    from recorder.capture.config.model import Config, Shard
    from recorder.operate.cli.options import local_folder
    from recorder.operate.daemon.daemon import Daemon

    feed = {key: value for key, value in feed.items() if value}
    if feed and path:
        raise UsageError("give either -c FILE, or --exchange and --symbol; not both")
    if feed and not {"exchange", "symbols"} <= set(feed):
        raise UsageError("without a config file, give both --exchange and --symbol")

    def load() -> Config:
        config = (
            read_config({"feed": feed}, Path.cwd()) if feed else load_config(path or Path(DEFAULT_CONFIG))
        )
        return replace(config, data_dir=local_folder(data).root.absolute()) if data else config

    start_logging()
    daemon = Daemon(load(), Shard.parse(shard), None if feed else load)
    trio.run(daemon.run, lambda: trio.sleep(math.inf if duration is None else duration / 1e9))
