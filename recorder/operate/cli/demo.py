"""`demo`: the real daemon, against the simulator."""

import shlex
import tempfile
from pathlib import Path

import click

from recorder.base.errors import RecorderError, UsageError
from recorder.operate.cli.options import DURATION, local_folder
from recorder.operate.cli.output import print_table


@click.command("demo")
@click.option("--data", metavar="DIR", help="Where to record [default: a new temporary folder].")
@click.option("--duration", type=DURATION, default="10s", show_default=True)
def demo_command(data: str | None, duration: int) -> None:
    """Record simulated exchanges on loopback, and show what landed."""
    import logging

    import trio

    from recorder.base.demo_mark import is_demo, mark_demo
    from recorder.base.logs import start_logging
    from recorder.catalog.checkpoint import list_checkpoints, read_checkpoint
    from recorder.venues import EXCHANGES

    folder = local_folder(data or tempfile.mkdtemp(prefix="recorder-demo-"))
    if {"journal", "parquet"} & set(folder.names("")) and not is_demo(folder):
        raise UsageError(f"{folder.location} holds real data, which the demo must not mix with its own")
    folder.root.mkdir(parents=True, exist_ok=True)
    mark_demo(folder)

    first = EXCHANGES[0]
    click.echo(f"Recording {len(EXCHANGES)} simulated exchanges on loopback for {duration / 1e9:g} s.")
    click.echo(f"The data is simulated; the daemon is the real one. Halfway, {first}'s socket is cut.\n")
    start_logging(logging.WARNING)
    trio.run(_record, folder.root, duration / 1e9)

    tables = ("trades", "books", "tickers", "candles", "gaps")
    rows = []
    for journal in folder.names("checkpoints"):
        paths = [path for paths in list_checkpoints(folder, journal).values() for path in paths]
        files = [file for path in paths for file in read_checkpoint(folder, path).files]
        rows.append((journal, *(sum(file.rows for file in files if file.table == table) for table in tables)))
    if not rows:
        raise RecorderError("nothing landed; try a longer --duration")
    click.echo(f"\nRows of simulated data in {folder.location} (not every venue streams candles):\n")
    print_table(("exchange", *tables), rows)
    where = shlex.quote(folder.location)
    click.echo(f'\nLoad it:    import pandas as pd; pd.read_parquet("{folder.root}/parquet/{first}/trades")')
    click.echo(f"Replay it:  recorder replay --data {where} --symbol BTC/USDT | head")
    click.echo(f"Verify it:  recorder verify --data {where}")
    click.echo(f"Look at it: recorder report --data {where} --serve")


async def _record(root: Path, seconds: float) -> None:
    import secrets

    import trio

    from recorder.capture.config.file import read_config
    from recorder.capture.config.model import Shard
    from recorder.operate.daemon.daemon import Daemon
    from recorder.venues import venue_of
    from recorder.venues.protocol import Endpoint, Venue
    from recorder.venues.simulator import open_simulator

    def channels_of(venue: Venue) -> list[str]:
        channels = ["trades", "books", "tickers"]
        if venue.candle_channels(Endpoint(venue.markets[0], venue.apis[0])):
            channels.append("candles:1m")
        return channels

    async with open_simulator(seed=secrets.randbits(32), rate=10, keep_trades=False) as simulator:
        feeds = [
            {
                "exchange": venue.name,
                "url": venue.url(),
                "rest_url": venue.rest_url,
                "symbols": ["BTC/USDT", "ETH/USDT"],
                "channels": channels_of(venue_of(venue.name)),
            }
            for venue in simulator
        ]

        async def script() -> None:
            await trio.sleep(seconds / 2)
            next(iter(simulator)).cut_all()
            await trio.sleep(seconds / 2)

        config = read_config({"data_dir": str(root.absolute()), "roll_every": "5s", "feed": feeds}, root)
        await Daemon(config, Shard()).run(script)
