"""`schemas`: each table's columns, with their types, units and meanings."""

from pathlib import Path

import click


@click.command("schemas")
@click.argument("exchange", required=False)
@click.argument("table", required=False)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write a file per exchange here."
)
def schemas_command(exchange: str | None, table: str | None, out: Path | None) -> None:
    """Describe the tables' columns, as Markdown."""
    from recorder.read.present.schemas import describe_tables
    from recorder.venues import EXCHANGES, venue_of

    for name in [venue_of(exchange).name] if exchange else EXCHANGES:
        if out:
            out.mkdir(parents=True, exist_ok=True)
            (out / f"{name}.md").write_text(describe_tables(name, table), "utf-8")
        else:
            click.echo(describe_tables(name, table))
