"""`run`: the daemon."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.base.errors import RecorderError, UsageError
from recorder.operate.cli.options import DURATION, split_commas
from recorder.operate.cli.output import print_table, printable
from recorder.operate.cli.setup import DEFAULT_CONFIG, config_option, proxy_option, shard_option
from recorder.operate.cli.status import print_faults

if TYPE_CHECKING:
    from recorder.operate.daemon.summary import Recording


@click.command("run")
@config_option
@click.option("--duration", type=DURATION, help="Stop after this long, as in 30s or 2h.")
@click.option("--data", metavar="DIR", help="Replaces data_dir [default without a config: data].")
@shard_option
@proxy_option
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
def run_command(
    path: Path | None, duration: int | None, data: str | None, shard: str, proxy: str | None, **feed: object
) -> None:
    """Record until stopped. SIGHUP reloads the config; a clean stop rolls what is left.

    With --duration it ends with what landed, and exits 1 if a feed was never subscribed, if a channel
    that owed data sent none, or if none of a channel's data became rows.
    """
    import math
    from dataclasses import replace

    import trio

    from recorder.base.demo_mark import warn_if_demo
    from recorder.base.logs import start_logging
    from recorder.base.storage.folder import LocalFolder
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
        if feed:
            config = read_config({"feed": feed}, Path.cwd(), proxy)
        else:
            config = load_config(path or Path(DEFAULT_CONFIG), need_keys=False, proxy=proxy)
        return replace(config, data_dir=local_folder(data).root.absolute()) if data else config

    start_logging()
    config = load()
    warn_if_demo(LocalFolder(config.data_dir))
    daemon = Daemon(config, Shard.parse(shard), None if feed else load)
    recording = trio.run(daemon.run, lambda: trio.sleep(math.inf if duration is None else duration / 1e9))
    if duration is not None:
        _report(recording)


def _report(recording: "Recording") -> None:
    from recorder.operate.daemon.summary import summarise

    feeds = list(summarise(recording))
    rows = [
        (summary.status.name, summary.status.state, summary.frames, summary.rows, summary.gaps)
        for summary in feeds
    ]
    print_table(("feed", "state", "frames", "rows", "gaps"), rows)
    for summary in feeds:
        print_faults(summary.status)
    failures = [f"{summary.status.name} {failure}" for summary in feeds for failure in summary.failures]
    if failures := failures + recording.roll_problems:
        raise RecorderError("\nerror: ".join(map(printable, failures)))
