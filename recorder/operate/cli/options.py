"""Options that several commands take."""

from collections.abc import Callable
from typing import TypedDict, TypeVar

import click

from recorder.base.errors import UsageError, choose
from recorder.base.storage.folder import LocalFolder, is_url
from recorder.base.times import parse_duration, parse_time

Command = TypeVar("Command", bound=Callable[..., None])


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read by one of our parsers, whose message click then shows."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except UsageError as error:
            self.fail(str(error), param, ctx)


def one_of(what: str, *words: str) -> Parsed:
    return Parsed("|".join(words), lambda word: choose(what, word, words))


TIME = Parsed("time", parse_time)
DURATION = Parsed("duration", parse_duration)

data_option = click.option(
    "--data", default="data", show_default=True, metavar="DIR", help="The data directory."
)
from_option = click.option(
    "--from", "start", type=TIME, help="Inclusive: 2026-12-20, '2026-12-20 12:00', -1h..."
)
to_option = click.option("--to", "end", type=TIME, help="Exclusive. A time without a zone is UTC.")


class Filters(TypedDict):
    """What `filter_options` gives a command."""

    exchange: list[str] | None
    market: list[str] | None
    symbol: list[str] | None
    channel: list[str] | None
    kind: list[str] | None
    start: int | None
    end: int | None


def filter_options(command: Command) -> Command:
    """Each may be repeated, or hold several values with commas between."""
    for name, meaning in (
        ("kind", "Only this kind of instrument: spot, perpetual or future."),
        ("channel", "Only this channel, in the config's words or the venue's."),
        ("symbol", "Only this symbol: BTC/USDT, btcusdt, BTC* or, for a perpetual, BTC/USDT:USDT."),
        ("market", "Only this market."),
        ("exchange", "Only this exchange."),
    ):
        command = click.option(f"--{name}", multiple=True, callback=split_commas, help=meaning)(command)
    return from_option(to_option(command))


def split_commas(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return [part.strip() for value in values for part in value.split(",") if part.strip()] or None


def local_folder(data: str) -> LocalFolder:
    """For commands that write."""
    if is_url(data):
        raise UsageError(f"this command needs a local data directory, not {data}")
    folder = LocalFolder(data)
    if folder.root.exists() and not folder.root.is_dir():
        raise UsageError(f"{data} is a file; --data takes a directory")
    return folder
