"""Options that several commands take."""

from collections.abc import Callable
from typing import Any

import click

from recorder.base.errors import UsageError, choose
from recorder.base.storage.folder import LocalFolder, is_url
from recorder.base.times import parse_duration, parse_time


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read by one of our parsers, whose message click then shows."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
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


def filter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Each may be repeated, or hold several values with commas between."""
    for name, meaning in (
        ("channel", "Only this channel, in the venue's spelling."),
        ("symbol", "Only this symbol; case and separators do not matter."),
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
