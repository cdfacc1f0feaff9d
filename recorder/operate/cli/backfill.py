"""`backfill`: history from a venue, through the journal."""

import time
from pathlib import Path

import click

from recorder.base.errors import RecorderError, UsageError
from recorder.base.times import DAY
from recorder.operate.cli.options import from_option, local_folder, split_commas, to_option
from recorder.operate.cli.output import progress_bar
from recorder.operate.cli.roll import roll_and_report
from recorder.operate.cli.setup import proxy_option


@click.command("backfill")
@click.option("--exchange", required=True, help="Its page under docs/venues says what history it offers.")
@click.option("--symbol", "symbols", multiple=True, required=True, callback=split_commas, help="Repeatable.")
@click.option("--channel", "channels", multiple=True, callback=split_commas, help="trades, candles:1m...")
@click.option("--market", help="The market [default: the venue's first].")
@from_option
@to_option
@click.option("--data", metavar="DIR", help="The data directory [default: the config's, or data].")
@click.option("-c", "--config", "path", type=click.Path(path_type=Path), help="Use this config's addresses.")
@proxy_option
@click.option("--url", help="Replaces the venue's WebSocket address.")
@click.option("--rest-url", help="Replaces the venue's REST address.")
def backfill_command(
    exchange: str,
    symbols: list[str] | None,
    channels: list[str] | None,
    start: int | None,
    end: int | None,
    data: str | None,
    path: Path | None,
    **given: str | None,
) -> None:
    """Fetch past trades or candles; by default the last day's.

    Rows carry is_history, and a trade that is already in the archive is not added again. It can run
    beside the daemon.
    """
    import trio

    from recorder.base.demo_mark import warn_if_demo
    from recorder.base.logs import start_logging
    from recorder.base.streams import Stream
    from recorder.base.symbols import parse_perpetual
    from recorder.capture.config.file import choose_endpoint, load_config
    from recorder.capture.history import fetch_history
    from recorder.venues import venue_of
    from recorder.venues.names import choose_channel

    config = load_config(path, need_keys=False) if path else None
    named = {
        venue_of(exchange).locate(symbol, given["market"])[0]
        for symbol in symbols or ()
        if parse_perpetual(symbol)
    }
    venue, endpoint = choose_endpoint(
        config, exchange, given | {"market": given["market"] or min(named, default=None)}
    )
    offered = venue.history_channels(endpoint)
    if not offered:
        raise UsageError(f"{venue.name} {endpoint.market} has no history to fetch")
    for word in channels or ():
        if word.lower().startswith("candles") and "candles:1m" not in offered:
            raise UsageError(f"of {venue.name}, only {', '.join(offered)} can be backfilled")
    usual = ["trades" if "trades" in offered else "candles:1m"]
    streams = [
        Stream(
            endpoint.market,
            venue.locate(symbol, endpoint.market)[1],
            choose_channel(word, offered, venue.name),
        )
        for symbol in symbols or ()
        for word in channels or usual
    ]
    end = min(end or time.time_ns(), time.time_ns())
    start = end - DAY if start is None else start
    if start >= end:
        raise UsageError("--from must be before --to, and in the past")
    folder = local_folder(data or str(config.data_dir if config else "data"))

    start_logging()
    warn_if_demo(folder)
    with progress_bar("backfilling", lambda: len(streams)) as advance:
        failures = trio.run(fetch_history, folder.root, venue, endpoint, streams, start, end, advance)
    roll_and_report(folder, numbers=config.numbers if config else None)
    if failures:
        raise RecorderError("; ".join(failures))
