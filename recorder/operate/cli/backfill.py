"""`backfill`: history from a venue, through the journal."""

import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.base.errors import RecorderError, UsageError
from recorder.base.times import DAY
from recorder.operate.cli.options import Command, from_option, local_folder, split_commas, to_option
from recorder.operate.cli.output import progress_bar
from recorder.operate.cli.roll import roll_and_report
from recorder.operate.cli.setup import proxy_option

if TYPE_CHECKING:
    from recorder.operate.fetch.past import Wanted
    from recorder.venues.protocol import Endpoint, Venue


def address_options(command: Command) -> Command:
    for name, what in (("files-url", "daily files'"), ("rest-url", "REST"), ("url", "WebSocket")):
        command = click.option(f"--{name}", help=f"Replaces the venue's {what} address.")(command)
    return proxy_option(command)


@click.command("backfill")
@click.option("--exchange", required=True, help="Its page under docs/venues says what history it offers.")
@click.option("--symbol", "symbols", multiple=True, required=True, callback=split_commas, help="Repeatable.")
@click.option("--channel", "channels", multiple=True, callback=split_commas, help="trades, candles:1m...")
@click.option("--market", help="The market [default: the venue's first].")
@from_option
@to_option
@click.option("--data", metavar="DIR", help="The data directory [default: the config's, or data].")
@click.option("-c", "--config", "path", type=click.Path(path_type=Path), help="Use this config's addresses.")
@address_options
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

    Whole past days come from the venue's daily files where it has them, and the rest by REST. Run it again
    to go on where it stopped. Rows carry is_history, and a trade that is already in the archive is not
    added again. It can run beside the daemon.
    """
    from recorder.base.demo_mark import warn_if_demo
    from recorder.base.logs import start_logging
    from recorder.base.spans import Span
    from recorder.base.symbols import parse_perpetual
    from recorder.capture.config.file import choose_endpoint, load_config
    from recorder.operate.fetch.past import PastFetcher
    from recorder.venues import venue_of

    config = load_config(path, need_keys=False) if path else None
    named = {
        venue_of(exchange).locate(symbol, given["market"])[0]
        for symbol in symbols or ()
        if parse_perpetual(symbol)
    }
    venue, endpoint = choose_endpoint(
        config, exchange, given | {"market": given["market"] or min(named, default=None)}
    )
    wanted = _wanted(venue, endpoint, symbols or [], channels)
    end = min(end or time.time_ns(), time.time_ns())
    start = end - DAY if start is None else start
    if start >= end:
        raise UsageError("--from must be before --to, and in the past")
    folder = local_folder(data or str(config.data_dir if config else "data"))

    start_logging()
    warn_if_demo(folder)
    with progress_bar("backfilling", lambda: len(wanted) * (end - start) / DAY) as advance:
        fetcher = PastFetcher(folder, venue, endpoint, advance)
        fetcher.backfill(wanted, Span(start, end))
    roll_and_report(folder, numbers=config.numbers if config else None)
    if fetcher.failures:
        raise RecorderError("; ".join(dict.fromkeys(fetcher.failures)))


def _wanted(
    venue: "Venue", endpoint: "Endpoint", symbols: list[str], words: list[str] | None
) -> list["Wanted"]:
    from recorder.base.streams import Stream
    from recorder.operate.fetch.daily_files import files_url
    from recorder.operate.fetch.past import Wanted
    from recorder.venues import import_rules_of
    from recorder.venues.names import choose_channel

    in_files = (
        import_rules_of(venue.name).file_channels(endpoint.market) if files_url(venue, endpoint) else {}
    )
    by_rest = venue.history_channels(endpoint)
    offered = in_files | by_rest
    if not offered:
        raise UsageError(f"{venue.name} {endpoint.market} has no history to fetch")
    for word in words or ():
        if word.lower().startswith("candles") and "candles:1m" not in offered:
            raise UsageError(f"of {venue.name}, only {', '.join(offered)} can be backfilled")

    def stream_in(source: dict[str, str], symbol: str, word: str) -> Stream | None:
        with suppress(UsageError):
            return Stream(endpoint.market, symbol, choose_channel(word, source, venue.name))
        return None

    wanted = []
    for written in symbols:
        _, symbol = venue.locate(written, endpoint.market)
        for word in words or ["trades" if "trades" in offered else "candles:1m"]:
            found = Wanted(stream_in(in_files, symbol, word), stream_in(by_rest, symbol, word))
            if not any(found):
                choose_channel(word, offered, venue.name)  # which raises, and names the choices
            wanted.append(found)
    return wanted
