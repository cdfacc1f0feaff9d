"""`audit`: whether the market is all there."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import click

from recorder.base.errors import RecorderError, UsageError, choose
from recorder.base.streams import Stream
from recorder.base.times import show_time
from recorder.operate.cli.backfill import address_options
from recorder.operate.cli.options import Filters, filter_options, local_folder, split_commas
from recorder.operate.cli.output import print_table, progress_bar, warn
from recorder.operate.cli.roll import roll_and_report

if TYPE_CHECKING:
    from recorder.capture.config.model import Config
    from recorder.read.audit.verdicts import Verdict

_MOST_LINES = 20  # of one stream


@click.command("audit")
@click.option("--data", metavar="DIR", help="The data directory [default: the config's, or data].")
@filter_options
@click.option(
    "--table", "words", multiple=True, callback=split_commas, help="Only the streams of this table."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with times in nanoseconds.")
@click.option(
    "--repair", is_flag=True, help="Fetch what is missing, by REST or in daily files, and audit again."
)
@click.option(
    "-c", "--config", "path", type=click.Path(path_type=Path), help="Use its data_dir and addresses."
)
@address_options
def audit_command(
    data: str | None,
    words: list[str] | None,
    as_json: bool,
    repair: bool,
    path: Path | None,
    proxy: str | None,
    url: str | None,
    rest_url: str | None,
    files_url: str | None,
    **filters: Unpack[Filters],
) -> None:
    """Check the archive against the venue's own ids, candles, best quotes and daily files.

    Each stream and stretch is complete, incomplete or unproven. It exits 1 if any is incomplete.
    `verify` checks that the files are sound.
    """
    from recorder.base.storage.locations import open_folder
    from recorder.read.audit.streams import audit
    from recorder.read.audit.verdicts import Completeness
    from recorder.read.scan.archive_index import ArchiveIndex
    from recorder.read.scan.unmatched import no_match, unmatched_words
    from recorder.read.select import Selection, choose_tables, stream_tables

    asked = Selection.parse(**filters)
    tables = (
        [choose("table", name, stream_tables()) for name in choose_tables(words)]
        if words
        else stream_tables()
    )
    addresses = {"proxy": proxy, "url": url, "rest_url": rest_url, "files_url": files_url}
    if any(addresses.values()) and not repair:
        raise UsageError("only --repair connects to a venue, so only that takes an address or a proxy")
    if path and data:
        raise UsageError("give either a data directory or a config that names one")
    selection = asked
    config = None
    if path:
        from recorder.capture.config.file import load_config, load_data_dir

        config = load_config(path, need_keys=False) if repair else None
        data = str(config.data_dir if config else load_data_dir(path))
    if config and not filters["exchange"]:  # the archive may also hold exchanges that were only imported
        recorded = {feed.exchange for feed in config.feeds}
        selection = replace(asked, exchanges=tuple(name for name in asked.exchanges if name in recorded))
    data = data or "data"
    index = ArchiveIndex(open_folder(data))
    verdicts = audit(index, selection, tables)
    if repair:
        verdicts = _repaired(
            verdicts, lambda: audit(ArchiveIndex(index.folder), selection, tables), data, config, addresses
        )
        if verdicts and not (selection.is_filtered or filters["exchange"]):
            _note_for_metrics(data, verdicts)
    if not verdicts:
        raise RecorderError(no_match(index, tables, selection))
    warn(unmatched_words(index, tables, asked.during(0, selection.end)))
    if as_json:
        _print_json(verdicts)
    else:
        _print_verdicts(verdicts)
    if any(verdict.stretch.status is Completeness.INCOMPLETE for verdict in verdicts):
        sys.exit(1)


def _repaired(
    verdicts: list["Verdict"],
    audit_again: Callable[[], list["Verdict"]],
    data: str,
    config: "Config | None",
    addresses: dict[str, str | None],
) -> list["Verdict"]:
    from recorder.base.demo_mark import is_demo
    from recorder.base.logs import start_logging
    from recorder.capture.config.file import choose_endpoint
    from recorder.operate.fetch.repair import Repair
    from recorder.venues.protocol import Endpoint

    folder = local_folder(data)
    if is_demo(folder) and not (config or addresses["rest_url"] or addresses["files_url"]):
        raise UsageError(f"{data} holds made-up data from `recorder demo`, which no real venue can repair")

    def endpoint_of(exchange: str, market: str) -> Endpoint:
        return choose_endpoint(config, exchange, addresses | {"market": market})[1]

    start_logging()
    repair = Repair(folder, endpoint_of)
    for step in (repair.by_rest, repair.from_files):
        with progress_bar("repairing", lambda: None) as advance:
            has_fetched = step(verdicts, advance)
        if has_fetched:
            roll_and_report(folder, numbers=None)
            verdicts = audit_again()
    for exchange, table, stream in sorted(_incomplete_streams(verdicts)):
        for failure in repair.why_incomplete(exchange, table, stream):
            warn(f"{exchange} {stream} is not repaired: {failure}")
    return verdicts


def _incomplete_streams(verdicts: list["Verdict"]) -> set[tuple[str, str, Stream]]:
    """Each with its exchange and table."""
    from recorder.read.audit.verdicts import Completeness

    return {
        (verdict.exchange, verdict.table or "", verdict.stream)
        for verdict in verdicts
        if verdict.stretch.status is Completeness.INCOMPLETE
    }


def _note_for_metrics(data: str, verdicts: list["Verdict"]) -> None:
    from recorder.operate.daemon.last_audit import Incomplete, LastAudit, write_last_audit

    counts = Counter((exchange, table) for exchange, table, _ in _incomplete_streams(verdicts))
    audited = sorted({(verdict.exchange, verdict.table or "") for verdict in verdicts})
    incomplete = [Incomplete(*key, counts[key]) for key in audited]
    write_last_audit(local_folder(data), LastAudit(time.time_ns(), incomplete))


def _print_json(verdicts: list["Verdict"]) -> None:
    import msgspec

    from recorder.read.audit.streams import verdict_row

    click.echo(msgspec.json.encode({**_totals(verdicts), "stretches": list(map(verdict_row, verdicts))}))


def _totals(verdicts: list["Verdict"]) -> dict[str, int]:
    from recorder.read.audit.verdicts import Completeness

    counts = Counter(verdict.stretch.status for verdict in verdicts)
    return {str(status): counts[status] for status in Completeness}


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
