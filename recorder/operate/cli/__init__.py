"""The `recorder` command. Each module holds related commands, and imports what is heavy only when it runs."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, NoReturn

import click

from recorder import __version__
from recorder.base.errors import RecorderError, UsageError, unknown, unwrapped
from recorder.base.imports import start_lean
from recorder.base.ownership import become_owner
from recorder.operate.cli.output import warn

_MODULES = {
    "demo": "demo",
    "init": "setup",
    "check": "check",
    "symbols": "setup",
    "run": "run",
    "status": "status",
    "backfill": "backfill",
    "import": "importing",
    "merge": "importing",
    "roll": "roll",
    "compact": "roll",
    "upload": "upload",
    "verify": "verify",
    "audit": "audit",
    "ls": "ls",
    "replay": "replay",
    "export": "export",
    "report": "report",
    "schemas": "schemas",
    "help": "help",
}
_WRITING = ("run", "backfill", "import", "merge", "roll", "compact", "upload")


class _BareArgument(NamedTuple):
    """An option that may also be given without its flag."""

    option: str
    flag: str
    shown: str
    kind: Callable[[str], object]


_BARE_ARGUMENTS = {
    "check": _BareArgument("path", "-c", "FILE", Path),
    "ls": _BareArgument("data", "--data", "DIR", str),
}


def _prepared(command: click.Command) -> click.Command:
    """The command with what all have in common. If it writes, it runs as the archive's owner."""
    prepared = copy(command)
    names = {parameter.name for parameter in command.params}
    adds_config = "data" in names and "path" not in names and command.name != "demo"
    if adds_config:
        config = click.Option(
            ["-c", "--config", "path"], type=click.Path(path_type=Path), help="Use this config's data_dir."
        )
        prepared.params = [*prepared.params, config]
    if bare := _BARE_ARGUMENTS.get(str(command.name)):
        prepared.params = [
            *prepared.params,
            click.Argument(["bare"], required=False, metavar=f"[{bare.shown}]"),
        ]

    def callback(**options: object) -> None:
        given = {name for name in options if _is_given(name)}
        if bare and (value := options.pop("bare")) is not None:
            if bare.option in given:
                raise UsageError(f"give the {bare.shown} once, with or without {bare.flag}")
            options[bare.option] = bare.kind(str(value))
            given.add(bare.option)
        options = {name: _expanded(value) for name, value in options.items()}
        if adds_config and (path := options.pop("path")):
            from recorder.capture.config.file import load_data_dir

            if "data" in given:
                raise UsageError("give either a data directory or a config that names one")
            options["data"] = str(load_data_dir(Path(str(path))))
        if command.name in _WRITING or options.get("repair"):
            if sys.platform == "win32":
                raise RecorderError(f"`{command.name}` writes to the archive, which needs Linux")
            become_owner(_data_directory(str(command.name), options).expanduser())
        assert command.callback is not None
        with _library_warnings_printed():
            command.callback(**options)

    prepared.callback = callback
    return prepared


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


@contextmanager
def _library_warnings_printed() -> Iterator[None]:
    """What a Python call would warn of is shown as the commands' own warnings are."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *place: warn(str(message))
        yield


def _expanded(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_expanded, value))
    return value.expanduser() if isinstance(value, Path) else value


def _data_directory(command: str, options: dict[str, object]) -> Path:
    config = Path(str(options.get("path") or "recorder.toml"))
    uses_config = options.get("path") or (command == "run" and not options.get("exchange"))
    if uses_config and not options.get("data") and config.is_file():
        from recorder.capture.config.file import load_data_dir

        return load_data_dir(config)
    return Path(str(options.get("data") or "data"))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, name: str) -> click.Command:
        if name not in _MODULES:
            raise unknown("command", name, _MODULES)
        command: click.Command = getattr(import_module(f"{__name__}.{_MODULES[name]}"), f"{name}_command")
        return _prepared(command)

    def invoke(self, ctx: click.Context) -> object:
        try:
            try:
                return super().invoke(ctx)
            except BaseExceptionGroup as group:
                error = unwrapped(group)
                raise error from error.__cause__
            finally:
                sys.stdout.flush()
        except BrokenPipeError:  # `recorder replay | head` is not a failure
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(0)
        except KeyboardInterrupt:
            sys.exit(130)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="recorder")
def cli() -> None:
    """Record tick data from crypto exchanges; archive it as Parquet; replay it.

    Start with `recorder demo`.
    """


def _fail(message: object, code: int) -> NoReturn:
    click.echo(f"error: {message}", err=True)
    sys.exit(code)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        sys.stdout.reconfigure(errors="backslashreplace")  # names and symbols need not be ASCII
    if not any(word.startswith("--scheduler") for word in sys.argv):  # Dask does use it
        start_lean()
    try:
        cli(prog_name="recorder")
    except RecorderError as error:
        _fail(error, 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error, 1)
    finally:
        gc.freeze()  # or leaving takes a tenth of a second, spent on collecting
