"""Tables on stdout, and progress bars on stderr when that is a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager


def printable(text: str) -> str:
    """Venue text must not be able to forge a line or move the cursor."""
    return "".join(c if c.isprintable() else "?" for c in text)


def warn(*messages: str) -> None:
    """Empty ones are left out."""
    for message in filter(None, messages):
        print(f"warning: {printable(message)}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Integers are right-aligned. Nothing is cut off or wrapped when the output is piped."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    rows = list(rows)
    columns = [
        Column(name, justify="right" if rows and isinstance(rows[0][at], int) else "left", overflow="fold")
        for at, name in enumerate(headings)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        cells = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row)
        table.add_row(*(Text(printable(cell)) for cell in cells))
    console = Console(width=None if sys.stdout.isatty() else 1000)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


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
