"""Tables on stdout, and progress bars on stderr when that is a terminal."""

import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

_GUTTER = "   "


def printable(text: str) -> str:
    """Venue text must not be able to forge a line or move the cursor."""
    return "".join(c if c.isprintable() else "?" for c in text)


def warn(*messages: str) -> None:
    """Empty ones are left out."""
    for message in filter(None, messages):
        print(f"warning: {printable(message)}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Integers are right-aligned. Nothing is cut off or wrapped when the output is piped."""
    rows = list(rows)
    is_number = [bool(rows) and isinstance(rows[0][at], int) for at in range(len(headings))]
    cells = [[f"{cell:,}" if isinstance(cell, int) else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(headings, *cells, strict=True)]
    total_width = sum(widths) + len(_GUTTER) * (len(widths) - 1)
    if sys.stdout.isatty() and total_width > shutil.get_terminal_size().columns:
        _print_folded(headings, cells, is_number)
        return

    def line(texts: Sequence[str]) -> str:
        padded = []
        for text, width, is_right in zip(texts, widths, is_number, strict=True):
            padding = " " * (width - _width(text))
            padded.append(padding + text if is_right else text + padding)
        return _GUTTER.join(padded).rstrip()

    rule = "\u2500" if (sys.stdout.encoding or "").lower().startswith("utf") else "-"
    print("\n".join([line(headings), rule * total_width, *map(line, cells)]))


def _width(text: str) -> int:
    """On a terminal, where a Chinese character takes two cells."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _print_folded(headings: Sequence[str], cells: list[list[str]], is_number: list[bool]) -> None:
    """For a terminal that is too narrow. It takes milliseconds a row."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = [
        Column(name, justify="right" if is_right else "left", overflow="fold")
        for name, is_right in zip(headings, is_number, strict=True)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in cells:
        table.add_row(*map(Text, row))
    Console().print(table)


@contextmanager
def progress_bar(title: str, total: Callable[[], float | None]) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar. `total` is only worked out if there is a bar to show."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False) as progress:
        task = progress.add_task(title, total=total())
        yield lambda amount: progress.advance(task, amount)
