"""`audit`: whether the market is all there."""

import sys
from collections import Counter
from itertools import groupby
from typing import TYPE_CHECKING, Unpack

import click

from recorder.base.errors import RecorderError, choose
from recorder.base.times import show_time
from recorder.operate.cli.options import Filters, data_option, filter_options, split_commas
from recorder.operate.cli.output import print_table, warn

if TYPE_CHECKING:
    from recorder.read.audit.verdicts import Verdict

_MOST_LINES = 20  # of one stream


@click.command("audit")
@data_option
@filter_options
@click.option(
    "--table", "words", multiple=True, callback=split_commas, help="Only the streams of this table."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with times in nanoseconds.")
def audit_command(data: str, words: list[str] | None, as_json: bool, **filters: Unpack[Filters]) -> None:
    """Check the archive against the venue's own ids, candles, best quotes and daily files.

    Each stream and stretch is complete, incomplete or unproven. It exits 1 if any is incomplete.
    `verify` checks that the files are sound.
    """
    from recorder.base.storage.locations import open_folder
    from recorder.read.audit.streams import audit
    from recorder.read.audit.verdicts import Status
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.scan.unmatched import no_match, unmatched_words
    from recorder.read.select import Selection, choose_tables, stream_tables

    selection = Selection.parse(**filters)
    tables = (
        [choose("table", name, stream_tables()) for name in choose_tables(words)]
        if words
        else stream_tables()
    )
    index = ArchiveIndex(open_folder(data))
    verdicts = audit(index, selection, tables)
    if not verdicts:
        raise RecorderError(no_match(index, tables, selection))
    warn(unmatched_words(index, tables, selection.during(0, selection.end)))
    if as_json:
        _print_json(verdicts)
    else:
        _print_verdicts(verdicts)
    if any(verdict.stretch.status is Status.INCOMPLETE for verdict in verdicts):
        sys.exit(1)


def _print_json(verdicts: list["Verdict"]) -> None:
    import msgspec

    from recorder.read.audit.streams import verdict_row

    click.echo(msgspec.json.encode({**_totals(verdicts), "stretches": list(map(verdict_row, verdicts))}))


def _totals(verdicts: list["Verdict"]) -> dict[str, int]:
    from recorder.read.audit.verdicts import Status

    counts = Counter(verdict.stretch.status for verdict in verdicts)
    return {str(status): counts[status] for status in Status}


def _print_verdicts(verdicts: list["Verdict"]) -> None:
    rows: list[tuple[str, ...]] = []
    for (exchange, stream), own in groupby(verdicts, lambda verdict: (verdict.exchange, verdict.stream)):
        stretches = [verdict.stretch for verdict in own]
        worst_first = sorted(stretches, key=lambda stretch: stretch.status != "incomplete")
        for stretch in sorted(worst_first[:_MOST_LINES], key=lambda stretch: stretch.span):
            span = show_time(stretch.start), show_time(stretch.end)
            rows.append(
                (exchange, *stream, *span, stretch.status, ",".join(stretch.accounts), stretch.detail)
            )
        if len(stretches) > _MOST_LINES:
            more = f"and {len(stretches) - _MOST_LINES:,} more stretches, which --json lists"
            rows.append((exchange, *stream, "", "", "", "", more))
    print_table(["exchange", "market", "symbol", "channel", "from", "to", "status", "by", "detail"], rows)
    totals = ", ".join(f"{count:,} {status}" for status, count in _totals(verdicts).items())
    click.echo(f"\nStretches: {totals}. Times are UTC.")
