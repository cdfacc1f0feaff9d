"""`schemas`: each table's columns, with their types, units and meanings."""

import json
from pathlib import Path

import click


@click.command("schemas")
@click.argument("exchange", required=False)
@click.argument("table", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON array, with an object per table.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write EXCHANGE.md and EXCHANGE/TABLE.json here.",
)
def schemas_command(exchange: str | None, table: str | None, as_json: bool, out: Path | None) -> None:
    """Describe the tables' columns, as Markdown or JSON."""
    from recorder.read.present.schemas import describe_tables, table_documents
    from recorder.venues import EXCHANGES, venue_of

    names = [venue_of(exchange).name] if exchange else EXCHANGES
    if out:
        for name in names:
            (out / name).mkdir(parents=True, exist_ok=True)
            (out / f"{name}.md").write_text(describe_tables(name, table), "utf-8")
            for table_name, document in table_documents(name, table).items():
                (out / name / f"{table_name}.json").write_text(_as_text(document), "utf-8")
    elif as_json:
        documents = [document for name in names for document in table_documents(name, table).values()]
        click.echo(json.dumps(documents))
    else:
        click.echo("\n".join(describe_tables(name, table) for name in names))


def _as_text(document: dict[str, object]) -> str:
    """A line for each column, so that a change to one is a change to one line."""
    return json.dumps(document).replace('{"name"', '\n  {"name"').replace(", \n", ",\n") + "\n"
